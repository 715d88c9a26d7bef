//! Counters that each thread keeps for itself, so that no operation writes a shared cache line.

use nibble_compactor::Epochs;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// What is counted.
#[derive(Clone, Copy)]
pub(crate) enum Count {
    Keys,
    /// Bytes of live keys and values.
    Payload,
    Writes,
    InPlace,
    /// Bytes of records that writers have appended.
    Appended,
    Expired,
    Evicted,
}

/// One thread's share of each count. It may be negative.
#[derive(Default)]
pub(crate) struct Counters([AtomicI64; 7]);

impl Counters {
    #[inline(always)]
    pub fn add(&self, count: Count, amount: i64) {
        let share = &self.0[count as usize];
        share.store(share.load(Relaxed) + amount, Relaxed);
    }
}

/// The sum over all threads. It is exact only while none writes.
pub(crate) fn total(epochs: &Epochs<Counters>, count: Count) -> u64 {
    epochs.locals().map(|local| local.0[count as usize].load(Relaxed)).sum::<i64>().max(0) as u64
}
