//! Finds a slot for a key whose buckets are full: by displacing, spreading, spilling or growing.

use super::{GROW_LOAD, SHRUNK_LOAD, TIGHT_LOAD};
use crate::store::Engine;
use crate::store::counters::Count;
use crate::store::space::{Halt, Need, Progress};
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::hash::Hash;
use nibble_layout::index::SLOTS;

/// Above this load a writer waits for the memory.
const WAIT_LOAD: f64 = 0.93;
/// How many buckets the first search for a displacement looks at, and how many the last.
const SHALLOW: usize = 2 * SLOTS;
const DEEP: usize = 1024;
/// With more rows than this, one crowded key in `SAMPLED` looks at the load.
const MANY_ROWS: usize = 256;
const SAMPLED: u64 = 64;

fn colliding() -> Halt {
    Error::new(ErrorKind::Full, "too many keys have the same hash; use --hash sip").into()
}

impl Engine {
    /// Frees a slot for a key whose buckets are both full.
    pub(in crate::store) fn make_slot(
        &self,
        hash: Hash,
        progress: &mut Progress,
    ) -> Result<(), Halt> {
        let index = self.image().index();
        let displace = |effort| {
            // The epoch keeps the rows from being given back while a stale search locks one.
            let _guard = self.logs.epochs.pin();
            index.make_room(hash, effort)
        };
        let (partition, rows) = (index.partition_of(hash), self.rows());
        // What looks at the load sums the counters of all threads, which takes each one's cache line
        // from it. A large index moves slowly, so it is enough that a few crowded keys do that.
        let is_sampled = (hash.0 >> 16).is_multiple_of(SAMPLED);
        if is_sampled && self.grow_if_worthwhile(rows) || displace(SHALLOW) {
            return Ok(());
        }
        if self.rows_of(partition) < rows && self.spread(partition).ok_or(Halt::Busy)? {
            return Ok(());
        }
        if rows > MANY_ROWS && !is_sampled && !self.is_partial() && displace(DEEP) {
            return Ok(());
        }
        let can_do_without = || self.load() < WAIT_LOAD || self.final_rows() <= rows;
        if self.grow_if_worthwhile(rows)
            || self.has_crowd(hash) && self.spill_beside(hash, 0)
            || can_do_without() && displace(DEEP)
        {
            return Ok(());
        }
        if (self.is_partial() && self.load() < GROW_LOAD && rows > 8 || self.is_sparse(0))
            && self.force_spill(hash)?
        {
            return Ok(());
        }
        if self.is_sparse(0) {
            // The keys may have been cleared since the last search.
            return displace(DEEP).then_some(()).ok_or_else(colliding);
        }
        match self.grow_or_wait(rows, progress) {
            Err(Halt::Failed(_)) if displace(DEEP) => Ok(()),
            grown => grown,
        }
    }

    /// Makes room for `count` keys that must go in together, of which the one with `hash` found none.
    pub(in crate::store) fn make_slots(
        &self,
        count: usize,
        hash: Hash,
        progress: &mut Progress,
    ) -> Result<(), Halt> {
        let partition = self.image().index().partition_of(hash);
        let lagged =
            self.rows_of(partition) < self.rows() && self.spread(partition).ok_or(Halt::Busy)?;
        if !lagged {
            let is_sparse = self.is_sparse(count);
            let is_local = self.is_partial()
                && self.load() + (count as f64 / self.index_slots() as f64) < SHRUNK_LOAD
                && self.rows() > 8;
            if (is_local || is_sparse) && self.force_spill(hash)? {
                return Ok(());
            } else if is_sparse {
                return Err(colliding());
            }
            self.grow_or_wait(self.rows(), progress)?;
        }
        if count > DEEP {
            // Or else it would start over for each step of growth, and for each partition.
            while self.rows()
                < self.rows_for((self.total(Count::Keys) + count as u64) as f64, TIGHT_LOAD)
            {
                self.grow_or_wait(self.rows(), progress)?;
            }
            self.tend_index(|| true);
        }
        Ok(())
    }

    /// Frees a slot during recovery, when there is no one to wait for.
    pub(in crate::store) fn force_slot(&self, hash: Hash) -> Result<()> {
        let (index, rows) = (self.image().index(), self.rows());
        let partition = index.partition_of(hash);
        if index.make_room(hash, DEEP)
            || self.rows_of(partition) < rows && self.spread(partition) == Some(true)
        {
            return Ok(());
        }
        match self.grow(rows, |bytes| Ok(self.overdraw(bytes).map(|()| true)?)) {
            Ok(true) => Ok(()),
            Err(Halt::Failed(error)) => Err(error),
            _ => Err(Error::new(ErrorKind::Full, "the index does not fit; raise --memory")),
        }
    }

    /// Only keys made to collide crowd an index that is mostly empty, with `more` keys too, and that
    /// is large enough for a full store. A smaller one is crowded by keys in the order of a scan too.
    pub(in crate::store) fn is_sparse(&self, more: usize) -> bool {
        self.load() + more as f64 / (self.index_slots() as f64) < 0.25
            && self.rows() > self.final_rows().max(64)
    }

    fn grow_or_wait(&self, seen: usize, progress: &mut Progress) -> Result<(), Halt> {
        let wait = |bytes| {
            progress.obtain(&self.logs.dram, Need::bytes(bytes), |charge| {
                Ok(charge(bytes as u64).then_some(true))
            })
        };
        let largest =
            || Error::new(ErrorKind::Full, "the index has reached its largest size").into();
        self.grow(seen, wait)?.then_some(()).ok_or_else(largest)
    }
}
