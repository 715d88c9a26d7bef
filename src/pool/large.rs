//! Transactions that outgrow a journal. They mark their records in place, and so need no room.
//!
//! | Step | Durable before the next | After a crash |
//! |---|---|---|
//! | 1 | The new records, marked as unborn, beyond their segments' ends. The phase: undecided | Nothing has happened |
//! | 2 | The segments' ends. The old records, marked as dying | The unborn die, and the dying live |
//! | 3 | The phase: decided | The unborn live, and the dying die |
//! | 4 | The final marks | The same |
//! | 5 | The phase: idle | All has happened. A mark of either kind is damage |

use super::format::{CHECK, Field, Phase};
use super::journal::last_byte;
use super::records::{DEATH, check_at};
use super::{Barrier, Pools, Transaction};
use nibble_layout::Offset;
use nibble_layout::record::Record;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, Release};

/// What these states change in a live record's check. Both leave the bit that says it lives, so a
/// compactor asks under the key's lock.
const UNBORN: u32 = 0x6a09_e666;
const DYING: u32 = 0xbb67_ae84;

impl Pools {
    fn flip(&self, record: Offset, bits: u32) {
        let check = self.half_word(check_at(record));
        check.store(check.load(Relaxed) ^ bits, Release);
    }

    /// Changes the checks of `records`, and flushes them.
    #[cfg_attr(test, track_caller)]
    fn mark(
        &self,
        barrier: &mut Barrier,
        records: impl Iterator<Item = Offset> + Clone,
        bits: u32,
    ) {
        records.clone().for_each(|record| self.flip(record, bits));
        for record in records {
            self.flush(barrier, check_at(record), CHECK);
        }
    }

    /// The records of a range that this run has appended.
    fn records_in(&self, range: &Range<Offset>) -> impl Iterator<Item = Offset> + Clone {
        let end = range.end;
        std::iter::successors(Some(range.start + CHECK), move |&at| {
            let record = Record::read(self.log, at).expect("a segment holds records");
            Some(at + self.geometry.span(record.header.size())).filter(|&next| next < end)
        })
    }

    pub(super) fn commit_large(&self, transaction: &mut Transaction) {
        // Taken whole, so that a head does not keep lists of this length.
        let Transaction { mut barrier, appended, mut earlier, kills, .. } =
            std::mem::take(transaction);
        earlier.extend(appended);
        let (barrier, first) = (&mut barrier, &self.members[0]);
        let born = earlier.iter().flat_map(|range| self.records_in(range));
        born.clone().for_each(|record| self.flip(record, UNBORN));
        for range in &earlier {
            self.flush_between(barrier, range.start, range.end);
        }
        self.fence(barrier);

        let _alone = self.committing.lock().expect("no holder panics");
        self.set_field(first, Field::Phase, Phase::UNDECIDED);
        for range in &earlier {
            self.extend_fill(barrier, last_byte(range.end));
        }
        self.mark(barrier, kills.iter().copied(), DYING);
        self.fence(barrier);
        self.set_field(first, Field::Phase, Phase::DECIDED);
        self.mark(barrier, born, UNBORN);
        self.mark(barrier, kills.iter().copied(), DYING ^ DEATH);
        self.fence(barrier);
        self.set_field(first, Field::Phase, Phase::IDLE);
    }

    /// Gives each record that a crash left marked its final state.
    pub(super) fn settle_marks(&self, segments: impl Iterator<Item = Offset>, is_decided: bool) {
        let (barrier, dies) = (&mut Barrier::default(), if is_decided { DYING } else { UNBORN });
        for segment in segments {
            // The survey reports what is damaged or unreadable.
            let Some(fill) = self.fill_of(segment).filter(|fill| !fill.is_empty()) else {
                continue;
            };
            let (start, end) = (segment + fill.start, segment + fill.end);
            if self.mapping.prepare_to_read(start.0 as usize..end.0 as usize).is_err() {
                continue;
            }
            let mut at = start;
            while at < end {
                let is_sound = |(_, mark): &(Record, u32)| [0, DEATH, UNBORN, DYING].contains(mark);
                let found = self.marked(at, end).filter(is_sound);
                if let Some((_, mark @ (UNBORN | DYING))) = found {
                    self.flip(at, if mark == dies { mark ^ DEATH } else { mark });
                }
                let span = found.map(|(record, _)| self.geometry.span(record.header.size()));
                at = at + span.unwrap_or(self.geometry.align);
            }
            // All of it: a process that was killed may have left final marks in a cache.
            self.flush_between(barrier, check_at(start), end);
        }
        self.fence(barrier);
        self.set_field(&self.members[0], Field::Phase, Phase::IDLE);
    }
}
