//! Keeps the index about as large as its keys need.
//!
//! All tables have the same number of rows. Growth adds rows, and each partition then spreads over
//! them by itself: when the janitor comes to it, or sooner if a writer finds it crowded.

mod history;
mod pages;
mod slots;
mod standstill;

pub(super) use standstill::Standstill;

use super::Engine;
use super::counters::Count;
use super::space::Halt;
use history::{BULK_PERIOD, History};
use nibble_layout::bytes::MAX_PREFETCH;
use nibble_layout::error::Result;
use nibble_layout::index::{Frozen, MAX_ROWS, PartitionId, SLOTS};
use nibble_layout::record::Record;
use nibble_layout::stages::{AHEAD, GROUP};
use nibble_layout::sync::Backoff;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Mutex, MutexGuard};
use std::time::Instant;

const MIN_ROWS: usize = 2;
/// Above this load the index grows, if the memory is at hand.
const GROW_LOAD: f64 = 0.88;
/// During a bulk load it doubles at this load instead, which saves most rebuilds and displacements.
const BULK_LOAD: f64 = 0.8;
/// Doubling may take one part in this many of the memory that is free.
const BULK_SHARE: u64 = 16;
/// Below this load a key's share of the index nears 13 bytes, and the index shrinks,
const SHRINK_LOAD: f64 = 0.63;
/// to this load.
const SHRUNK_LOAD: f64 = 0.78;
/// Recovery sizes the index for this load, if the memory is at hand.
const RESTORED_LOAD: f64 = 0.8;
/// In a store that is full, the index is as loaded as this.
const TIGHT_LOAD: f64 = 0.92;

/// The size of the index.
#[derive(Default)]
pub(super) struct Growth {
    /// The rows that partitions may use.
    rows: AtomicUsize,
    /// The rows that are charged to the budget: more, until a shrink has ended.
    charged: AtomicUsize,
    /// Bytes beyond those rows that stay charged, because the kernel has not taken them back yet.
    stranded: AtomicUsize,
    /// Held while `rows` changes, and by `clear`.
    resizing: Mutex<History>,
    pub rebuilds: AtomicUsize,
    /// How many keys there were when the janitor last thought of shrinking.
    seen_keys: AtomicU64,
    /// Whether rows are kept for keys that are yet to come.
    is_reserved: AtomicBool,
}

/// Keeps the index from shrinking.
pub(super) struct Reservation<'a>(&'a Growth);

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.0.is_reserved.store(false, Relaxed);
    }
}

impl Engine {
    pub(super) fn rows(&self) -> usize {
        // Pairs with the release in `add_rows`.
        self.growth.rows.load(Acquire)
    }

    fn partitions(&self) -> impl Iterator<Item = PartitionId> + use<> {
        (0..self.image().index().directory().len()).map(PartitionId)
    }

    fn rows_of(&self, partition: PartitionId) -> usize {
        self.image().index().directory()[partition.0].rows()
    }

    pub(super) fn index_slots(&self) -> usize {
        self.rows() * self.logs.memory.shape.partitions() * SLOTS
    }

    fn max_rows(&self) -> usize {
        let grid = self.logs.plan.grid;
        MAX_ROWS.min(grid.table_buckets / grid.columns)
    }

    fn load(&self) -> f64 {
        self.total(Count::Keys) as f64 / self.index_slots() as f64
    }

    fn rows_for(&self, keys: f64, load: f64) -> usize {
        (keys / load / (self.logs.memory.shape.partitions() * SLOTS) as f64).ceil() as usize
    }

    /// Gives a new index its first rows: enough for the keys that have been counted.
    pub(super) fn open_index(&self) -> Result<()> {
        let (keys, dram) = (self.total(Count::Keys) as f64, &self.logs.dram);
        let [ample, least] =
            [RESTORED_LOAD, TIGHT_LOAD].map(|load| self.rows_for(keys, load).max(MIN_ROWS));
        let rows = if self.bytes_of(0..ample) as u64 <= dram.available() { ample } else { least };
        self.overdraw(self.bytes_of(0..rows))?;
        self.add_rows(0..rows)?;
        self.image().index().directory().iter().for_each(|partition| partition.open(rows));
        self.resizing().resized_at = keys as u64;
        Ok(())
    }

    /// Gives the index the rows for `more` keys, if the memory is at hand.
    pub(super) fn reserve_slots(&self, more: u64) -> Option<Reservation<'_>> {
        let mut history = self.resizing();
        let keys = self.total(Count::Keys) + more;
        let wanted = self.rows_for(keys as f64, RESTORED_LOAD).min(self.max_rows());
        let rows = self.rows()..wanted.max(self.rows());
        if !rows.is_empty() {
            self.logs.dram.charge(self.bytes_of(rows.clone()) as u64, None).then_some(())?;
            self.add_rows(rows).ok()?;
        }
        history.resized_at = history.resized_at.max(keys);
        self.growth.is_reserved.store(true, Relaxed);
        drop(history);
        self.tend_index(|| true);
        Some(Reservation(&self.growth))
    }

    /// Takes on an index that has its rows already.
    pub(super) fn inherit_index(&self, rows: usize) {
        self.logs.dram.overdraw(self.bytes_of(0..rows) as u64);
        self.growth.charged.store(rows, Release);
        self.growth.rows.store(rows, Release);
        let resized_at = self.total(Count::Keys);
        // The earlier daemon may have stopped in a bulk load.
        *self.resizing() = History { resized_at, has_doubled: true, ..History::default() };
    }

    /// The rows that the index needs if the budget fills up with records like those it holds.
    fn final_rows(&self) -> usize {
        let (keys, payload) =
            (self.total(Count::Keys).max(1) as f64, self.total(Count::Payload) as f64);
        let (record, slot) = (payload / keys + 3.0, 8.0 / TIGHT_LOAD);
        let most = match self.logs.separate_dram() {
            Some(dram) => {
                (self.logs.budget.limit() as f64 / record).min(dram.limit() as f64 / slot)
            }
            None => self.logs.budget.limit() as f64 / (record + slot),
        };
        self.rows_for(most, TIGHT_LOAD)
    }

    /// Whether the index should double from `rows`, once it is loaded enough.
    fn may_double(&self, history: &History, rows: usize) -> bool {
        // Once keys spill to the disk, spare rows would take memory from records.
        !self.is_partial()
            && history.trimmed_at.is_none()
            && history.is_bulk_load(self.total(Count::Keys))
            && self.bytes_of(0..rows) as u64 * BULK_SHARE <= self.logs.dram.available()
            && 2 * rows <= self.final_rows()
    }

    /// Adds a quarter to the rows, or less if the budget will be full before they are. A bulk load
    /// doubles them.
    fn grow(
        &self,
        seen: usize,
        mut pay: impl FnMut(usize) -> Result<bool, Halt>,
    ) -> Result<bool, Halt> {
        let mut history = self.growth.resizing.try_lock().map_err(|_| Halt::Busy)?;
        if self.rows() != seen {
            return Ok(true);
        }
        // In steps of a thirty-second, so that a waiter's need does not change with each key.
        let step = seen / 32 + 1;
        // Rows that a writer has just needed for records are not taken back in one go: there would be
        // no second trim.
        let was_trimmed = history.was_trimmed_near(self.total(Count::Keys));
        let has_doubled = self.may_double(&history, seen);
        let most = match (was_trimmed, has_doubled) {
            (true, _) => step,
            (_, true) => seen,
            _ => seen / 4,
        };
        let more =
            self.final_rows().saturating_sub(seen).next_multiple_of(step).min(most).max(step);
        let rows = seen..(seen + more).min(self.max_rows());
        if rows.is_empty() || !pay(self.bytes_of(rows.clone()))? {
            return Ok(false);
        }
        self.add_rows(rows)?;
        *history = History {
            resized_at: self.total(Count::Keys),
            trimmed_at: history.trimmed_at.filter(|_| was_trimmed),
            grown: Some(Instant::now()),
            has_doubled,
        };
        self.logs.budget.wake_janitor();
        Ok(true)
    }

    fn grow_if_worthwhile(&self, rows: usize) -> bool {
        let at_hand = |bytes| Ok(self.logs.dram.charge(bytes as u64, None));
        let load = self.load();
        let is_due = |history: MutexGuard<'_, History>| {
            load >= GROW_LOAD && !history.was_trimmed_near(self.total(Count::Keys))
                || self.may_double(&history, rows)
        };
        load >= BULK_LOAD
            && self.final_rows() > rows
            && self.growth.resizing.try_lock().is_ok_and(is_due)
            && matches!(self.grow(rows, at_hand), Ok(true))
    }

    /// Has a partition use all the rows. Returns whether its keys could be placed, which bad luck
    /// can prevent in a small one, or `None` if another thread is rebuilding it.
    fn spread(&self, partition: PartitionId) -> Option<bool> {
        let frozen = self.image().index().freeze(partition)?;
        // Read after freezing: a shrink lowers the rows before it freezes anything.
        let rows = self.rows();
        Some(frozen.rows() >= rows || self.rebuild(frozen, rows))
    }

    fn freeze(&self, partition: PartitionId) -> Frozen<'_> {
        let mut backoff = Backoff::default();
        loop {
            match self.image().index().freeze(partition) {
                Some(frozen) => return frozen,
                None => backoff.wait(),
            }
        }
    }

    fn rebuild(&self, frozen: Frozen<'_>, rows: usize) -> bool {
        let (image, log, offsets) = (self.image(), self.image().log(), frozen.offsets());
        let mut key_end = 0;
        let entries = offsets.iter().enumerate().map(|(nth, &at)| {
            if nth % GROUP == 0 {
                offsets[nth..].iter().take(GROUP).for_each(|&at| _ = log.byte(at));
            }
            // The last key's length is the guess for those that follow.
            offsets.get(nth + AHEAD).inspect(|&&later| log.prefetch_rest(later, key_end));
            let (key, len) = Record::read(log, at).expect("an entry points to a record").key();
            key_end = (key.0 - at.0) as usize + len.min(MAX_PREFETCH);
            // SAFETY: a key never changes, and no record of a frozen partition dies.
            (image.hash(unsafe { log.slice(key, len) }), at)
        });
        self.growth.rebuilds.fetch_add(1, Relaxed);
        frozen.rebuild(rows, entries)
    }

    /// Grows the index ahead of the writers. `go_on` is asked between partitions.
    pub(super) fn tend_index(&self, go_on: impl Fn() -> bool) {
        self.grow_if_worthwhile(self.rows());
        for partition in
            self.partitions().filter(|&id| self.rows_of(id) < self.rows()).take_while(|_| go_on())
        {
            self.spread(partition);
        }
    }

    fn resizing(&self) -> MutexGuard<'_, History> {
        self.growth.resizing.lock().expect("no holder panics")
    }

    /// Gives back the rows that deletes have made needless, or that a bulk load did not fill. Returns
    /// whether there were any. If a writer would otherwise be refused, it keeps no more than it must.
    pub(super) fn shrink_index(&self, for_a_writer: bool) -> bool {
        let (below, to) =
            if for_a_writer { (GROW_LOAD, TIGHT_LOAD) } else { (SHRINK_LOAD, SHRUNK_LOAD) };
        let mut history = self.resizing();
        let (keys, old) = (self.total(Count::Keys), self.rows());
        let mut rows = self.rows_for(keys as f64, to).max(MIN_ROWS);
        let has_changed = match for_a_writer {
            true => !history.was_trimmed_near(keys),
            false => {
                let last = self.growth.seen_keys.swap(keys, Relaxed);
                // The janitor comes here once a second.
                let is_loading = keys.saturating_sub(last) * BULK_PERIOD.as_secs() > keys;
                keys * 20 < history.resized_at * 19 || history.has_doubled && !is_loading
            }
        };
        if self.load() >= below
            || !has_changed
            || rows >= old
            || self.growth.is_reserved.load(Relaxed)
        {
            return false;
        }
        *history = History {
            resized_at: keys,
            trimmed_at: for_a_writer.then_some(keys),
            ..History::default()
        };
        self.growth.rows.store(rows, Release);
        for partition in self.partitions() {
            while let frozen = self.freeze(partition)
                && frozen.rows() > rows
                && !self.rebuild(frozen, rows)
            {
                rows = (rows + rows / 64 + 1).min(old);
                self.growth.rows.store(rows, Release);
            }
        }
        // A writer that saw the old size may still lock a row beyond the new one, for a moment.
        self.logs.epochs.synchronize();
        self.drop_rows(rows..old);
        rows < old
    }
}

#[cfg(test)]
mod tests {
    use super::Halt;
    use crate::{Options, Store};

    #[test]
    fn rows_that_were_given_up_for_a_writer_are_not_taken_back_at_once() {
        let store = Store::open(Options::new().memory(64 << 20)).unwrap();
        let (engine, mut keys) = (&store.engine, (0u32..).map(|nth| (nth.to_le_bytes(), "")));
        while engine.rows() < 500 || engine.load() > 0.8 {
            store.put_many(keys.by_ref().take(10_000)).unwrap();
        }
        let ample = engine.rows();
        assert!(engine.shrink_index(true));
        let trimmed = engine.rows();
        engine.tend_index(|| true);
        assert!(engine.load() > super::GROW_LOAD, "{} rows of {ample}", engine.rows());
        assert_eq!(engine.rows(), trimmed);

        // A writer that finds no slot gets the smallest step, and again the next time.
        for _ in 0..2 {
            let seen = engine.rows();
            let pay = |bytes| Ok(engine.logs.dram.charge(bytes as u64, None));
            while let Err(Halt::Busy) = engine.grow(seen, pay) {}
            assert_eq!(engine.rows(), seen + seen / 32 + 1);
        }
        store.put_many(keys.take(500_000)).unwrap();
        assert!(engine.rows() > ample);
    }
}
