//! A count of bytes that all cores raise and lower, without each writing one line every time.
//!
//! The total also counts some credit that each core holds, and small changes draw on that. So it is
//! never too low, and exact after `settle`. It is known as a sloppy counter.

use crate::store::per_core::PerCore;
use crossbeam_utils::CachePadded;
use nibble_numa::current_core;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// All credit together is at most one part in this many of the limit.
const CREDIT_SHARE: u64 = 512;

#[derive(Default)]
pub(super) struct Gauge {
    total: CachePadded<AtomicU64>,
    credits: PerCore<AtomicU64>,
    /// The largest change that uses credit. A core takes this much at a time, and keeps up to twice it.
    lot: u64,
}

impl Gauge {
    /// A gauge that will stay at about `limit` or below.
    pub fn new(limit: u64) -> Self {
        let gauge = Self::default();
        Self { lot: limit / CREDIT_SHARE / 2 / gauge.credits.len() as u64, ..gauge }
    }

    /// The count, and the credit.
    pub fn get(&self) -> u64 {
        self.total.load(SeqCst)
    }

    /// Adds `bytes`, if the total then stays within `limit`. It neither uses credit nor makes any.
    pub fn add_exactly(&self, bytes: u64, limit: u64) -> bool {
        let add = |total: u64| Some(total + bytes).filter(|&total| total <= limit);
        self.total.fetch_update(SeqCst, SeqCst, add).is_ok()
    }

    /// The same, from this core's credit or else with a new lot. So it may fail short of `limit`.
    pub fn add(&self, bytes: u64, limit: u64) -> bool {
        if bytes > self.lot {
            return self.add_exactly(bytes, limit);
        }
        let credit = self.credits.of(current_core());
        credit.fetch_update(SeqCst, SeqCst, |credit| credit.checked_sub(bytes)).is_ok()
            || self.add_exactly(bytes + self.lot, limit) && {
                self.grant(credit, self.lot);
                true
            }
    }

    pub fn subtract_exactly(&self, bytes: u64) {
        self.total.fetch_sub(bytes, SeqCst);
    }

    pub fn subtract(&self, bytes: u64) {
        if bytes > self.lot {
            self.subtract_exactly(bytes);
        } else {
            self.grant(self.credits.of(current_core()), bytes);
        }
    }

    /// Makes credit of `bytes` that the total counts.
    fn grant(&self, credit: &AtomicU64, bytes: u64) {
        let kept = |sum: u64| if sum > 2 * self.lot { self.lot } else { sum };
        let (Ok(old) | Err(old)) =
            credit.fetch_update(SeqCst, SeqCst, |old| Some(kept(old + bytes)));
        let excess = old + bytes - kept(old + bytes);
        if excess > 0 {
            self.subtract_exactly(excess);
        }
    }

    /// Takes back the credit of all cores. Returns whether there was any.
    pub fn settle(&self) -> bool {
        let held = self.credits.iter().filter(|credit| credit.load(SeqCst) > 0);
        held.map(|credit| self.subtract_exactly(credit.swap(0, SeqCst))).count() > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: u64 = 1 << 30;

    #[test]
    fn small_changes_seldom_reach_the_total() {
        let (gauge, mut totals) = (Gauge::new(LIMIT), Vec::new());
        for bytes in (0..100_000).map(|nth| 1 + nth % gauge.lot) {
            assert!(gauge.add(bytes, LIMIT));
            totals.push(gauge.get());
            gauge.subtract(bytes);
            totals.push(gauge.get());
        }
        totals.dedup();
        // A move to another core may change it too.
        assert!(totals.len() < 2_000, "the total changed {} times", totals.len());
    }

    #[test]
    fn the_total_is_a_close_upper_bound_and_settles_on_the_count() {
        let gauge = Gauge::new(LIMIT);
        let churn = |seed: u64| {
            let sizes = (0..50_000).map(|nth| (nth + seed) * 7919 % (gauge.lot * 3 / 2));
            let mut held = std::collections::VecDeque::new();
            for bytes in sizes {
                held.extend(gauge.add(bytes, LIMIT).then_some(bytes));
                assert!((held.iter().sum()..=LIMIT).contains(&gauge.get()));
                if held.len() > 20 {
                    held.drain(..10).for_each(|bytes| gauge.subtract(bytes));
                }
                if bytes % 1000 == 0 {
                    gauge.settle();
                }
            }
            held.iter().sum::<u64>()
        };
        let count: u64 = std::thread::scope(|scope| {
            let threads = [1, 2, 3, 4].map(|seed| scope.spawn(move || churn(seed)));
            threads.map(|thread| thread.join().unwrap()).iter().sum()
        });
        assert!((count..=count + LIMIT / CREDIT_SHARE).contains(&gauge.get()));
        gauge.settle();
        assert_eq!(gauge.get(), count);
    }
}
