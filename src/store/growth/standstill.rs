//! Stopping all writers, and removing all keys meanwhile.

use super::History;
use crate::store::Engine;
use crate::store::counters::Count;
use nibble_layout::index::Frozen;
use std::sync::MutexGuard;

/// The whole index, with no writer in it and no change of size under way.
pub(in crate::store) struct Standstill<'a> {
    pub partitions: Vec<Frozen<'a>>,
    history: MutexGuard<'a, History>,
}

impl Standstill<'_> {
    /// Has the index shrink later, even if it never knew of the keys that are going now.
    pub fn note_emptying(&mut self) {
        self.history.resized_at = self.history.resized_at.max(1);
    }
}

impl Engine {
    /// Shuts out all writers. The caller must not be pinned.
    pub(in crate::store) fn stand_still(&self) -> Standstill<'_> {
        let history = self.resizing();
        Standstill {
            partitions: self.partitions().map(|partition| self.freeze(partition)).collect(),
            history,
        }
    }

    /// Removes all keys in one step: no reader sees some gone and, later, others still there.
    pub fn clear(&self) {
        self.clear_with(|| {
            let logs = &self.logs;
            logs.durable
                .as_ref()
                .map(|durable| durable.pen_after_clear(logs, &logs.epochs.local().notebook));
        });
    }

    /// The same. `note` is called while no writer is at work.
    pub(in crate::store) fn clear_with(&self, note: impl FnOnce()) {
        let mut frozen = self.stand_still();
        frozen.partitions.iter_mut().for_each(Frozen::shut_out_readers);
        frozen.partitions.iter_mut().for_each(Frozen::empty);
        note();
        self.logs.tokens.forget_cas(&self.logs.dram);
        self.logs.kill_all();
        let guard = self.logs.epochs.pin();
        for count in [Count::Keys, Count::Live, Count::Payload] {
            guard.local().add(count, -(self.total(count) as i64));
        }
        guard.local().add(Count::Writes, 1);
        frozen.note_emptying();
        drop(frozen);
        self.logs.budget.new_round();
        self.logs.budget.wake_compactors();
    }
}
