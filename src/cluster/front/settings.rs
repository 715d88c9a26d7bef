//! Holds the settings of a front cache, and divides its memory.

use std::time::Duration;

/// Each entry needs this much of the size. Three eighths of that are for the table and the policy.
const BYTES_PER_ENTRY: u64 = 1 << 10;
const MAX_ENTRIES: u64 = 1 << 18;

#[derive(Clone, Copy, Debug)]
pub(crate) struct FrontSettings {
    pub size: u64,
    pub staleness: Duration,
    /// Limits the entries further, for experiments.
    pub max_entries: Option<u64>,
}

impl FrontSettings {
    pub const DEFAULT_STALENESS: Duration = Duration::from_millis(100);

    /// Says what is wrong with the settings, for a daemon with this memory `budget`.
    pub fn check(&self, budget: u64) -> Result<(), String> {
        if !(256 << 10..=1 << 30).contains(&self.size) {
            Err("--front-cache must be from 256KiB to 1GiB".into())
        } else if self.size > budget / 2 {
            Err(format!(
                "--front-cache is a part of --memory, and can have half of its {} MiB at most",
                budget >> 20
            ))
        } else if !(20..=3_600_000).contains(&self.staleness.as_millis()) {
            Err("--front-cache-staleness must be from 20 ms to an hour".into())
        } else {
            Ok(())
        }
    }

    /// The most keys that have a copy.
    pub(super) fn entries(&self) -> usize {
        (self.size / BYTES_PER_ENTRY)
            .min(MAX_ENTRIES)
            .min(self.max_entries.unwrap_or(u64::MAX))
            .max(1) as usize
    }

    /// The room for keys and values.
    pub(super) fn bytes(&self) -> usize {
        (self.size / 8 * 5) as usize
    }

    /// The longest value that gets a copy.
    pub fn max_value_len(&self) -> usize {
        nibble_layout::front_table::MAX_VALUE_LEN.min(self.size as usize / 8)
    }
}
