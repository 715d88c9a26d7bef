//! Transactions: records appended and records killed, which a crash leaves all or none of.
//!
//! | Step | Flushed, and then fenced | After a crash |
//! |---|---|---|
//! | 1 | The new records, beyond their segment's end | Nothing has happened |
//! | 2 | The journal: the new end, and the records that die | All is redone, if the journal is whole |
//! | 3 | The segment's end, and the marks of death | All has happened |
//!
//! Where step 3 is a single word, step 2 needs no flush and no fence. Each head has a journal of its own.

use super::format::{self, HEADER, JOURNAL};
use super::records::check_at;
use super::{Barrier, Pool, Pools};
use nibble_layout::Offset;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, Release};

/// A journal is words: its check, the number of kills, the last byte appended, the last byte
/// drained, and the records to kill. All but the first two are addresses, or zero for none.
const KILLS_AT: usize = 4;
/// The most records that a journal can kill.
pub(crate) const MAX_KILLS: usize = JOURNAL / 8 - KILLS_AT;

/// Changes that are not durable yet. Its owner holds the lock of each key that they concern.
#[derive(Default)]
pub(crate) struct Transaction {
    pub(super) barrier: Barrier,
    /// From the check of the first new record to the end of the last.
    pub(super) appended: Option<Range<Offset>>,
    /// The same for each segment that it has filled before that one.
    pub(super) earlier: Vec<Range<Offset>>,
    /// The parts of that which need no flush, in order.
    pub(super) streamed: Vec<Range<Offset>>,
    pub(super) kills: Vec<Offset>,
    /// All records of a segment die up to here.
    drained: Option<Offset>,
}

impl Transaction {
    #[inline(always)]
    pub fn kill(&mut self, record: Offset) {
        self.kills.push(record);
    }

    /// Has all records die from the start of a segment to `end`, at the cost of one word. Those of
    /// them that are not this transaction's must be dead already.
    pub fn drain(&mut self, segment: Offset, end: Offset) {
        self.kills.retain(|&record| !(segment..end).contains(&record));
        self.drained = Some(end);
    }

    pub fn appended_bytes(&self) -> usize {
        self.appended.as_ref().map_or(0, |range| (range.end.0 - range.start.0) as usize)
    }
}

pub(super) fn last_byte(end: Offset) -> Offset {
    Offset(end.0 - 1)
}

impl Pools {
    /// Where journal number `nth` of a pool lies.
    pub fn journal(&self, pool: &Pool, nth: usize) -> Offset {
        assert!(nth < self.geometry.journals);
        pool.start() + HEADER + nth * JOURNAL
    }

    fn journals(&self) -> impl Iterator<Item = Offset> {
        let of = move |pool| (0..self.geometry.journals).map(move |nth| self.journal(pool, nth));
        self.members.iter().flat_map(of)
    }

    /// Makes `transaction` durable, and empties it. No other thread may use `journal` meanwhile.
    pub fn commit(&self, journal: Offset, transaction: &mut Transaction) {
        if transaction.kills.len() > MAX_KILLS || !transaction.earlier.is_empty() {
            return self.commit_large(transaction);
        }
        let Transaction { barrier, appended, streamed, kills, drained, .. } = transaction;
        let (appended, drained) = (appended.take(), drained.take());
        if let Some(Range { mut start, end }) = appended.clone() {
            for lines in streamed.drain(..) {
                self.flush_between(barrier, start, lines.start);
                start = lines.end;
            }
            self.flush_between(barrier, start, end);
            self.fence(barrier);
        }
        let ends = [appended.map(|range| range.end), drained].map(|end| end.map(last_byte));
        let words = kills.len() + ends.iter().flatten().count();
        if words == 0 {
            return;
        }
        // Even for one word: if the process is killed before it flushes that, its successor must.
        self.write_journal(journal, ends, kills);
        if words > 1 {
            self.flush(barrier, journal, 8 * (KILLS_AT + kills.len()));
            self.fence(barrier);
        }
        self.apply(barrier, ends, kills);
        // Redoing it is harmless until a segment is reused, so this need not be durable yet.
        self.word(journal).store(0, Release);
        kills.clear();
    }

    fn write_journal(&self, journal: Offset, ends: [Option<Offset>; 2], kills: &[Offset]) {
        assert!(kills.len() <= MAX_KILLS);
        let places = ends.into_iter().chain(kills.iter().copied().map(Some));
        let words = [kills.len() as u64]
            .into_iter()
            .chain(places.map(|at| at.map_or(0, |at| self.address(at))));
        words
            .enumerate()
            .for_each(|(nth, word)| self.word(journal + 8 * (nth + 1)).store(word, Relaxed));
        self.word(journal).store(self.journal_check(journal, kills.len()), Release);
    }

    fn journal_check(&self, journal: Offset, kills: usize) -> u64 {
        // SAFETY: only the caller uses the journal.
        let body = unsafe { self.log.slice(journal + 8, 8 * (KILLS_AT + kills - 1)) };
        (format::digest(body) ^ u64::from(format::salt(self.set, self.address(journal)))) | 1
    }

    fn apply(
        &self,
        barrier: &mut Barrier,
        [appended, drained]: [Option<Offset>; 2],
        kills: &[Offset],
    ) {
        if let Some(last) = appended {
            self.extend_fill(barrier, last);
        }
        if let Some(last) = drained {
            self.change_fill(barrier, self.segment_at(last), |fill| {
                fill.start = fill.start.max(self.bytes_through(last))
            });
        }
        // All stores come first: one to a line that was just flushed would have to fetch it again.
        kills.iter().for_each(|&record| self.mark_dead(record));
        for &record in kills {
            self.flush(barrier, check_at(record), 4);
        }
        self.fence(barrier);
    }

    /// How many bytes of its segment end with the one at `last`.
    fn bytes_through(&self, last: Offset) -> usize {
        (last.0 - self.segment_at(last).0) as usize + 1
    }

    /// Has the records of a segment reach as far as the byte at `last`.
    #[cfg_attr(test, track_caller)]
    pub(super) fn extend_fill(&self, barrier: &mut Barrier, last: Offset) {
        self.change_fill(barrier, self.segment_at(last), |fill| {
            fill.end = fill.end.max(self.bytes_through(last))
        });
    }

    /// Makes sure that no journal of an ended transaction can be redone.
    pub(super) fn retire_journals(&self, barrier: &mut Barrier) {
        for journal in self.journals() {
            self.flush(barrier, journal, 8);
        }
        self.fence(barrier);
    }

    /// Finishes the transactions that a crash interrupted. Returns how many journals were whole.
    pub(super) fn redo_journals(&self) -> usize {
        let (barrier, mut redone) = (&mut Barrier::default(), 0);
        for journal in self.journals().filter(|&at| self.word(at).load(Relaxed) != 0) {
            if let Some((ends, kills)) = self.read_journal(journal) {
                self.apply(barrier, ends, &kills);
                redone += 1;
            }
            self.word(journal).store(0, Release);
        }
        // A later transaction could write the very words that a torn journal lacks.
        self.retire_journals(barrier);
        redone
    }

    fn read_journal(&self, journal: Offset) -> Option<([Option<Offset>; 2], Vec<Offset>)> {
        let word = |nth: usize| self.word(journal + 8 * nth).load(Relaxed);
        let kills = Some(word(1) as usize).filter(|&kills| kills <= MAX_KILLS)?;
        (word(0) == self.journal_check(journal, kills)).then_some(())?;
        // What lies in a pool that is missing or cut short is reported as lost in any case.
        let place =
            |nth| Some(word(nth)).filter(|&address| address != 0).and_then(|at| self.locate(at, 1));
        let is_record = |at: &Offset| at.0.is_multiple_of(4) && *at != self.segment_at(*at);
        Some((
            [2, 3].map(place),
            (KILLS_AT..KILLS_AT + kills).filter_map(place).filter(is_record).collect(),
        ))
    }
}
