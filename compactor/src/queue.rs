//! Things that wait for their epoch to become safe.

use nibble_numa::Stamp;
use std::collections::VecDeque;

/// Unlinked things, oldest first.
pub struct ReclamationQueue<T>(VecDeque<(Stamp, T)>);

impl<T> Default for ReclamationQueue<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> ReclamationQueue<T> {
    /// Adds something that was unlinked before `now`.
    pub fn push(&mut self, now: Stamp, item: T) {
        self.0.push_back((now, item));
    }

    /// Takes the oldest thing, if it was unlinked before `horizon`.
    pub fn pop(&mut self, horizon: Stamp) -> Option<T> {
        self.0.front().filter(|(unlinked, _)| *unlinked < horizon)?;
        self.0.pop_front().map(|(_, item)| item)
    }

    /// Whether nothing waits.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
