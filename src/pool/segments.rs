//! Which blocks of a pool are segments, and which bytes of a segment are records.
//!
//! A segment starts with one word that says so. Whatever lies outside that range is a torn tail or
//! is left from an earlier use, and is never looked at. All within it must be sound.

use super::format::{FIRST_RECORD, Field, Phase};
use super::{Barrier, Pool, Pools};
use nibble_layout::Offset;
use std::ops::Range;

const EMPTY: Range<usize> = FIRST_RECORD..FIRST_RECORD;

impl Pools {
    /// Where the records of a segment start and end, unless that word is damaged.
    pub fn fill_of(&self, segment: Offset) -> Option<Range<usize>> {
        let word = self.read_sealed(segment)? as usize;
        let (start, end) = ((word & 0xff_ffff) * 4, (word >> 24) * 4);
        (FIRST_RECORD <= start && start <= end && end <= self.geometry.segment)
            .then_some(start..end)
    }

    #[cfg_attr(test, track_caller)]
    fn set_fill(&self, barrier: &mut Barrier, segment: Offset, fill: Range<usize>) {
        self.write_sealed(barrier, segment, ((fill.start / 4) | (fill.end / 4) << 24) as u64);
    }

    /// Changes and flushes the word. A damaged one stays so, for recovery to report.
    #[cfg_attr(test, track_caller)]
    pub(super) fn change_fill(
        &self,
        barrier: &mut Barrier,
        segment: Offset,
        change: impl FnOnce(&mut Range<usize>),
    ) {
        if let Some(mut fill) = self.fill_of(segment) {
            change(&mut fill);
            self.set_fill(barrier, segment, fill);
        }
    }

    /// Readies a segment whose records are all dead for another use.
    pub fn wipe(&self, segment: Offset) {
        let barrier = &mut Barrier::default();
        self.retire_journals(barrier);
        self.set_fill(barrier, segment, EMPTY);
        self.fence(barrier);
    }

    /// The blocks of `pool` that are segments, as numbers within the pool.
    pub fn blocks(&self, pool: &Pool) -> Range<usize> {
        let field = |field| self.field(pool, field).expect("the header was checked") as usize;
        field(Field::Boundary)..field(Field::Blocks)
    }

    pub(super) fn block_at(&self, pool: &Pool, block: usize) -> Offset {
        pool.start() + block * self.geometry.segment
    }

    /// Changes the blocks that are segments. Those that are added must hold no extent, and those
    /// that are taken away must be empty.
    pub fn set_blocks(&self, pool: &Pool, new: Range<usize>) {
        let (barrier, old) = (&mut Barrier::default(), self.blocks(pool));
        if new.start < old.start || new.end > old.end {
            for block in (new.start..old.start).chain(old.end..new.end) {
                self.set_fill(barrier, self.block_at(pool, block), EMPTY);
            }
            self.fence(barrier);
        }
        if new.start != old.start {
            self.set_field(pool, Field::Boundary, new.start as u64);
        }
        if new.end != old.end {
            self.set_field(pool, Field::Blocks, new.end as u64);
        }
    }

    /// Kills all records, in one step. No transaction may be under way.
    pub fn clear(&self, segments: impl Iterator<Item = Offset>) {
        let (barrier, first) = (&mut Barrier::default(), &self.members[0]);
        self.set_field(first, Field::Phase, Phase::CLEARING);
        for segment in segments {
            self.change_fill(barrier, segment, |fill| fill.start = fill.end);
        }
        self.fence(barrier);
        self.set_field(first, Field::Phase, Phase::IDLE);
    }
}
