//! What clients count for the daemon's metrics: the reads that never reach it, and how long it takes
//! to answer. Every client can write this memory, so it is advice and nothing more.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The number of buckets for round trips. The last has no upper bound.
pub const TRIP_BUCKETS: usize = 24;
/// CPUs with higher numbers share with lower ones.
pub const CPUS: usize = 512;

/// The counts of one CPU, so that no two write the same cache line.
#[repr(C, align(256))]
pub struct Counts {
    /// Direct reads.
    pub reads: AtomicU64,
    /// Those that found no key.
    pub misses: AtomicU64,
    /// The sum of the round trips that were timed, in nanoseconds.
    pub trip_nanos: AtomicU64,
    /// How many of those fell into each bucket.
    pub trips: [AtomicU64; TRIP_BUCKETS],
}

/// The counts of all CPUs.
#[repr(C)]
pub struct Tally(pub [Counts; CPUS]);

const _: () = assert!(size_of::<Tally>() == 128 << 10);

/// The longest round trip in a bucket, in nanoseconds.
pub fn trip_bound(bucket: usize) -> u64 {
    256 << bucket
}

/// Adds without a locked instruction. A thread that is preempted just here can lose counts.
#[inline(always)]
pub fn add(count: &AtomicU64, amount: u64) {
    count.store(count.load(Relaxed).wrapping_add(amount), Relaxed);
}

impl Tally {
    /// The counts of `cpu`.
    #[inline(always)]
    pub fn of(&self, cpu: u32) -> &Counts {
        &self.0[cpu as usize % CPUS]
    }
}

impl Counts {
    /// Notes a round trip.
    pub fn add_trip(&self, took: Duration) {
        let nanos = took.as_nanos() as u64;
        add(&self.trip_nanos, nanos);
        add(
            &self.trips
                [(0..TRIP_BUCKETS - 1).take_while(|&bucket| nanos > trip_bound(bucket)).count()],
            1,
        );
    }
}
