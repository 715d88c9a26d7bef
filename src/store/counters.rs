//! Counters that each thread keeps for itself, so that no operation writes a shared cache line.

use super::durable::Notebook;
use nibble_compactor::Epochs;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// What is counted.
#[derive(Clone, Copy)]
pub(crate) enum Count {
    /// Entries of the index, and those of them that are not tombstones.
    Keys,
    Live,
    /// Bytes of live keys and values.
    Payload,
    Writes,
    InPlace,
    /// Bytes of records that writers have appended.
    Appended,
    Expired,
    Evicted,
    /// Keys that have left memory for the disk.
    Spilled,
    /// Bytes in runs that deletes have made needless.
    Deleted,
    /// Lookups of keys that were not in memory, and the reads that they took.
    ColdLookups,
    ColdReads,
}

/// One thread's share of each count, which may be negative, and its writes that await a commit.
#[derive(Default)]
pub(crate) struct Counters {
    shares: [AtomicI64; Count::ColdReads as usize + 1],
    pub notebook: Notebook,
}

impl Counters {
    #[inline(always)]
    pub fn add(&self, count: Count, amount: i64) {
        let share = &self.shares[count as usize];
        share.store(share.load(Relaxed) + amount, Relaxed);
    }

    /// Counts keys that are new to the index. None of them is a tombstone.
    #[inline(always)]
    pub fn add_keys(&self, keys: i64, payload: i64) {
        self.add(Count::Keys, keys);
        self.add(Count::Live, keys);
        self.add(Count::Payload, payload);
    }
}

/// The sum over all threads. It is exact only while none writes.
pub(crate) fn total(epochs: &Epochs<Counters>, count: Count) -> u64 {
    epochs.locals().map(|local| local.shares[count as usize].load(Relaxed)).sum::<i64>().max(0)
        as u64
}
