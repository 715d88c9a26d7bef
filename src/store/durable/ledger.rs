//! What the committer, the flusher and the merger tell each other, and the pace that follows.

use super::flusher::Flush;
use super::tally::Tally;
use super::{Durable, Loan};
use crate::disk::{Edition, Load, Pace};
use crate::store::Engine;
use crate::store::counters::Count;
use crate::store::space::Budget;
use nibble_layout::error::Error;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Waker;
use std::time::Instant;

/// Work in the background that can fail.
#[derive(Clone, Copy)]
pub(super) enum Chore {
    Flush,
    Merge,
}

/// What the live keys took in runs at some point, and how many bytes had been deleted by then.
#[derive(Clone, Copy, Default)]
pub(super) struct Known {
    pub data: u64,
    pub deleted: u64,
}

pub(super) struct Ledger {
    /// The size of the open generation, if it is tracked.
    pub generation: Option<u64>,
    /// The last generation that has ended with a write in it.
    pub written: u64,
    /// The flush that the flusher has yet to take, and whether one has yet to end.
    pub flush: Option<Flush>,
    pub is_flushing: bool,
    /// How far a checkpoint has got, and a merge of all runs.
    pub progress: [Option<f64>; 2],
    pub trouble: [Option<Error>; 2],
    /// Whether someone waits for the open generation to be flushed.
    pub wants_flush: bool,
    /// When a compactor last lacked the right to drop records.
    pub pressed: Option<Instant>,
    pub known: Known,
    /// The bytes that had been deleted by the end of the last generation that is flushed.
    pub deleted: u64,
    pub tally: Option<Tally>,
    /// Those who wait for a tally, the first generation that one of them needs in it, and why the
    /// last one has failed.
    pub counters: Vec<Waker>,
    pub awaited: u64,
    pub miscount: Option<(Instant, Error)>,
    /// The memory of the runs' fences and filters.
    indexes: Loan,
}

impl Ledger {
    pub fn new(edition: &Edition, budget: &Arc<Budget>) -> Self {
        let (written, flush, is_flushing, progress, trouble, wants_flush, pressed, deleted) =
            Default::default();
        let (tally, counters, miscount, mut indexes) = (None, Vec::new(), None, Loan::new(budget));
        indexes.resize(edition.totals.fences + edition.totals.filters);
        let known =
            Known { data: edition.totals.data.saturating_sub(edition.totals.young), deleted: 0 };
        Self {
            generation: Some(0),
            written,
            flush,
            is_flushing,
            progress,
            trouble,
            wants_flush,
            pressed,
            known,
            deleted,
            tally,
            counters,
            awaited: 0,
            miscount,
            indexes,
        }
    }

    /// Has those who wait for a tally look again at what they wait for.
    pub fn wake_counters(&mut self) {
        self.counters.drain(..).for_each(Waker::wake);
    }
}

impl Durable {
    /// Takes note of how a step of a chore has ended.
    pub(super) fn report(&self, chore: Chore, outcome: Result<(), &Error>, progress: Option<f64>) {
        let mut ledger = self.ledger();
        let old = std::mem::replace(&mut ledger.trouble[chore as usize], outcome.err().cloned());
        let totals = self.directory.edition().totals;
        ledger.progress[chore as usize] = progress;
        ledger.indexes.resize(totals.fences + totals.filters);
        if outcome.is_err() {
            ledger.wake_counters();
        }
        drop(ledger);
        let name = ["flush", "merge"][chore as usize];
        match (outcome, old) {
            (Err(error), None) => {
                tracing::error!("a {name} has failed, and will be tried again: {error}")
            }
            (Ok(()), Some(_)) => tracing::info!("a {name} has succeeded again"),
            _ => {}
        }
        self.committer.ring();
    }

    /// Has the open generation flushed, so that records may leave memory. Returns whether that, or a
    /// flush that is under way, can be expected to let more of them go.
    pub fn make_clean(&self) -> bool {
        let is_pending = self.commits.is_pending();
        let mut ledger = self.ledger();
        let is_dirty = is_pending || ledger.generation != Some(0);
        ledger.wants_flush |= is_dirty;
        ledger.pressed = Some(Instant::now());
        let has_hope = is_dirty || ledger.is_flushing;
        drop(ledger);
        self.committer.ring();
        has_hope && self.can_flush()
    }

    /// Whether commits and flushes are being made, and succeed.
    pub fn can_flush(&self) -> bool {
        let is_sound = self.ledger().trouble[Chore::Flush as usize].is_none();
        is_sound && self.gate.has_begun() && self.commits.fault().is_none()
    }
}

impl Engine {
    pub(super) fn durable(&self) -> &Durable {
        self.logs.durable.as_deref().expect("the store has a data directory")
    }

    /// Whether keys may be on the disk alone.
    #[inline]
    pub fn is_partial(&self) -> bool {
        self.image().cold().load(SeqCst) % 2 == 1
    }

    pub(in crate::store) fn is_closing(&self) -> bool {
        self.closing.load(SeqCst)
    }

    /// The keys in memory, with expired ones that are not yet removed.
    pub(in crate::store) fn resident_keys(&self) -> u64 {
        self.total(Count::Live)
    }

    /// About what that many keys and bytes take of the memory.
    pub(super) fn share_of_memory(&self, keys: u64, payload: u64) -> f64 {
        (payload + 13 * keys) as f64 / self.logs.budget.limit() as f64
    }

    pub(super) fn pace(&self) -> Pace {
        let durable = self.durable();
        let (usage, is_pressed) = (durable.directory.usage(), durable.gate.is_pressed());
        let resident = usage.size_of(self.resident_keys(), self.total(Count::Payload));
        let has_cold = durable.tier.has_cold(self.image());
        let (deleted, ledger) = (self.total(Count::Deleted), durable.ledger());
        let cold = ledger.known.data.saturating_sub(deleted.saturating_sub(ledger.known.deleted));
        let load = Load {
            live: resident.max(if has_cold { cold } else { 0 }),
            generation: ledger.generation,
            progress: ledger.progress[0].or(ledger.progress[1]),
            is_pressed,
        };
        durable.directory.sizes.pace(&usage, &load)
    }
}
