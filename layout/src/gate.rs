//! Defines the gate: one word by which a replica or a shard suspends the reads of its memory.
//!
//! The word is 0 if reads are allowed without limit, and otherwise the time until which they are, on
//! the coarse monotonic clock. So a bound on staleness holds even while the daemon is stopped.
//!
//! A shard sets the top bit while it may hold keys that it does not serve. The gate is then open only
//! for a read that checks its key's [slot](crate::slots).
//!
//! A read checks the gate after it has noted its bucket's version, and before it validates that
//! version. What it returns was therefore the key's state at a moment when the gate was open.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// The coarse clock is behind the precise one by at most this much, which is one tick at 100 Hz.
pub const CLOCK_RESOLUTION: Duration = Duration::from_millis(10);

const CHECKS_SLOTS: u64 = 1 << 63;

/// A reading of the coarse monotonic clock, in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub(crate) u64);

impl Deadline {
    /// A deadline that has always passed.
    pub const PASSED: Self = Self(1);

    /// The present moment, or up to [`CLOCK_RESOLUTION`] earlier.
    #[inline]
    pub fn now() -> Self {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the pointer is valid, and Linux always has this clock.
        unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &mut time) };
        Self(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
    }

    /// A deadline that readers see as passed no later than `time` after this reading.
    pub fn after(self, time: Duration) -> Self {
        let nanos = time.saturating_sub(CLOCK_RESOLUTION).as_nanos();
        Self(self.0.saturating_add(nanos.try_into().unwrap_or(u64::MAX)))
    }

    /// Whether the clock has reached the deadline.
    #[inline(never)]
    pub fn has_passed(self) -> bool {
        Self::now() >= self
    }
}

/// The word in the header of the index.
#[repr(transparent)]
pub struct Gate(AtomicU64);

impl Gate {
    /// Whether reads are allowed now.
    #[inline(always)]
    pub fn is_open(&self) -> bool {
        // Pairs with the release in `set`: a reader that sees the gate open again also sees every
        // bucket version that was raised while it was closed.
        let word = self.0.load(Ordering::Acquire);
        word == 0 || word < CHECKS_SLOTS && !Deadline(word).has_passed()
    }

    /// Whether a read that checks its key's slot is allowed now.
    #[inline]
    pub fn is_open_for_served_slots(&self) -> bool {
        let word = self.0.load(Ordering::Acquire) & !CHECKS_SLOTS;
        word == 0 || !Deadline(word).has_passed()
    }

    /// Allows reads until `deadline`, or without limit. Only a store may call this. A reader that sees
    /// a later change of a key sees the new word too, through the release of the bucket's lock.
    pub fn set(&self, deadline: Option<Deadline>) {
        self.set_for_shard(deadline, false);
    }

    /// Like [`Gate::set`]. With `checks_slots`, only the keys of the served slots may be read.
    pub fn set_for_shard(&self, deadline: Option<Deadline>, checks_slots: bool) {
        let deadline = deadline.map_or(0, |deadline| deadline.0.min(CHECKS_SLOTS - 1));
        self.0.store(deadline | if checks_slots { CHECKS_SLOTS } else { 0 }, Ordering::Release);
    }
}
