//! Lays out the counters that clients keep for the daemon's metrics: direct reads, which never
//! reach the daemon, and round-trip times. Every client can write this memory, so it is only
//! advisory.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The number of buckets for round trips. The last has no upper bound.
pub const TRIP_BUCKETS: usize = 24;
/// CPUs with higher numbers share with lower ones.
pub const CPUS: usize = 512;

/// The counts of one CPU, aligned so that no two CPUs write the same cache line.
#[repr(C, align(256))]
pub struct Counts {
    /// Direct reads.
    pub reads: AtomicU64,
    /// Direct reads that found no key.
    pub misses: AtomicU64,
    /// The sum of the round trips that were timed, in nanoseconds.
    pub trip_nanos: AtomicU64,
    /// How many timed round trips fell into each bucket.
    pub trips: [AtomicU64; TRIP_BUCKETS],
    /// Direct reads that a front cache has answered. They are not among `reads`.
    pub copy_reads: AtomicU64,
}

/// The counts of all CPUs.
#[repr(C)]
pub struct ClientCounters(pub [Counts; CPUS]);

const _: () = assert!(size_of::<ClientCounters>() == 128 << 10);

/// The longest round trip in a bucket, in nanoseconds.
pub fn trip_bound(bucket: usize) -> u64 {
    256 << bucket
}

/// Adds without a locked instruction, and returns the sum. A thread that is preempted just here can lose counts.
#[inline(always)]
pub fn add(count: &AtomicU64, amount: u64) -> u64 {
    let sum = count.load(Relaxed).wrapping_add(amount);
    count.store(sum, Relaxed);
    sum
}

impl ClientCounters {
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
        let bucket = (0..TRIP_BUCKETS - 1).take_while(|&bucket| nanos > trip_bound(bucket)).count();
        add(&self.trips[bucket], 1);
    }
}
