//! Moves an extent down over a gap, so that free pages come together.
//!
//! The two places may overlap, so the value moves in steps no longer than the gap, and the header
//! says how far it has got. A step overwrites only what an earlier one has made durable elsewhere.

use super::format::{self, Field};
use super::{Barrier, Pool, Pools};
use nibble_layout::Offset;
use nibble_layout::record::Record;
use std::sync::atomic::Ordering::Relaxed;

/// The terms are words: the addresses of the record and of the old and the new place, the length,
/// and a check.
const TERMS_AT: usize = Field::Slid as usize + 8;
const TERMS: usize = 4;

struct Slide {
    record: Record,
    from: Offset,
    to: Offset,
    len: usize,
}

impl Pools {
    /// Moves the value of `record` to `to`, which lies before it in the same pool.
    ///
    /// # Safety
    /// The caller must hold the key's lock and own the gap, and nothing may borrow the value.
    pub unsafe fn slide(&self, record: Record, to: Offset) {
        let extent = record.extent(self.log).expect("the record has an extent");
        let pool = self.holding(to, extent.len as usize).expect("an extent lies in a pool");
        let (_sliding, barrier) =
            (pool.sliding.lock().expect("no holder panics"), &mut Barrier::default());
        let [record_at, from_at, to_at] = [record.at, extent.at, to].map(|at| self.address(at));
        let terms = [record_at, from_at, to_at, extent.len.into()];
        for (nth, word) in terms.into_iter().chain([check(terms)]).enumerate() {
            self.word(pool.start() + TERMS_AT + 8 * nth).store(word, Relaxed);
        }
        self.flush(barrier, pool.start() + TERMS_AT, 8 * (TERMS + 1));
        self.fence(barrier);
        // SAFETY: as the caller says.
        unsafe {
            self.finish_slide(
                pool,
                Slide { record, from: extent.at, to, len: extent.len as usize },
                0,
            )
        };
    }

    /// Moves bytes that went through [`Pools::fill`], and that no record points to.
    ///
    /// # Safety
    /// The caller must own both places.
    pub unsafe fn shift(&self, from: Offset, to: Offset, len: usize) {
        let gap = (from.0 - to.0) as usize;
        for done in (0..len).step_by(gap) {
            // SAFETY: as the caller says, and a step is too short for the places to overlap.
            unsafe { self.fill(to + done, self.log.slice(from + done, gap.min(len - done))) };
        }
    }

    unsafe fn finish_slide(
        &self,
        pool: &Pool,
        Slide { record, from, to, len }: Slide,
        mut done: usize,
    ) {
        let barrier = &mut Barrier::default();
        // The first step fills the gap alone, so until it is noted the value is whole where it was.
        while done < len {
            let step = ((from.0 - to.0) as usize).min(len - done);
            // SAFETY: both places are the caller's, and a step is too short for them to overlap.
            unsafe { self.fill(to + done, self.log.slice(from + done, step)) };
            self.include(barrier, to + done, step);
            self.fence(barrier);
            done += step;
            self.set_field(pool, Field::Slid, done as u64 + 1);
        }
        // SAFETY: the record is the caller's.
        let (field, field_len) = unsafe { self.repoint(record, to) };
        self.flush(barrier, field, field_len);
        self.fence(barrier);
        self.set_field(pool, Field::Slid, 0);
    }

    /// Finishes a slide that a crash interrupted. Returns whether there was one, or `None` if its
    /// terms are damaged. No one else may use the pools.
    pub(super) fn redo_slide(&self, pool: &Pool) -> Option<bool> {
        let Some(done) = (self.field(pool, Field::Slid)? as usize).checked_sub(1) else {
            return Some(false);
        };
        let word = |nth: usize| self.word(pool.start() + TERMS_AT + 8 * nth).load(Relaxed);
        let terms: [u64; TERMS] = std::array::from_fn(word);
        let len = Some(terms[3] as u32 as usize).filter(|_| word(TERMS) == check(terms))?;
        let at = self.locate(terms[0], 8)?;
        let (record, _) = self.verified(at, self.segment_at(at) + self.geometry.segment)?;
        let (from, to) = (self.locate(terms[1], len)?, self.locate(terms[2], len)?);
        (record.is_indirect() && self.holding(at, record.header.size()).is_some() && to < from)
            .then_some(())?;
        // SAFETY: as the caller says.
        unsafe { self.finish_slide(pool, Slide { record, from, to, len }, done) };
        Some(true)
    }
}

fn check(terms: [u64; TERMS]) -> u64 {
    format::digest(terms.map(u64::to_le_bytes).as_flattened())
}
