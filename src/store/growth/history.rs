//! The last change in the size of the index, which decides when the next one is due.

use std::time::{Duration, Instant};

/// A load is a bulk load if it would double the keys within this time.
pub(super) const BULK_PERIOD: Duration = Duration::from_secs(30);

/// How many keys there were when the size last changed. Small partitions fill unevenly and may need
/// their rows even at a low load, so a shrink is not tried again until the count has moved on.
#[derive(Default)]
pub(super) struct History {
    pub resized_at: u64,
    pub trimmed_at: Option<u64>,
    /// When the index last grew, unless it has shrunk since.
    pub grown: Option<Instant>,
    /// Whether it doubled then, and so may have more rows than its keys will need.
    pub has_doubled: bool,
}

impl History {
    /// Whether `keys` have come as fast as in a bulk load, since the index last grew.
    pub fn is_bulk_load(&self, keys: u64) -> bool {
        let gain = keys.saturating_sub(self.resized_at) as f64 / self.resized_at.max(1) as f64;
        self.grown.is_some_and(|then| then.elapsed().div_duration_f64(BULK_PERIOD) < gain)
    }

    pub fn was_trimmed_near(&self, keys: u64) -> bool {
        self.trimmed_at.is_some_and(|then| keys.abs_diff(then) * 64 <= keys)
    }
}
