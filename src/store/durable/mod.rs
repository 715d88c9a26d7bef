//! The store with a data directory: commits, and keys that leave memory.
//!
//! ```text
//! writer ──► notebook ──► committer ──► log        compactor: drops clean records
//!    └─────► memory ────► flusher ────► runs ────► fetcher: brings them back
//!                                        └─ merger
//! ```
//!
//! Operations complete in memory, and enter here at three points: the [`gate`] before a write, the
//! [`journal`] after it, and a [`fetch`] when the index lacks a key that may be on the disk.

mod basket;
mod commits;
mod committer;
#[cfg(test)]
mod crashes;
mod crowding;
mod cut;
mod errand;
mod fetch;
mod flusher;
mod gate;
mod journal;
mod lanes;
mod ledger;
mod listing;
mod loader;
mod merger;
mod notebook;
mod opening;
mod requests;
mod tally;
mod tier;
mod warming;

pub(crate) use errand::Wait;
pub(crate) use journal::Pen;
pub(crate) use listing::{Filter, Listing};
pub(crate) use notebook::Notebook;
pub(super) use opening::{open_directory, reserve};
pub(super) use tier::Permit;

use super::Options;
use super::options::Durability;
use super::space::Budget;
use crate::disk::Directory;
use commits::Commits;
use crossbeam_utils::CachePadded;
use errand::Queue;
use gate::Gate;
use journal::Journal;
use ledger::Ledger;
use nibble_layout::stats::Stats;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::thread::Thread;
use std::time::Duration;
use tier::Tier;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no holder panics")
}

/// Wakes one of the threads, once that runs.
#[derive(Default)]
struct Bell(OnceLock<Thread>);

impl Bell {
    /// Has it wake this thread. The caller must look for work afterwards.
    fn answer(&self) {
        let _ = self.0.set(std::thread::current());
        std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
    }

    fn ring(&self) {
        std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
        self.0.get().map(Thread::unpark);
    }
}

/// Memory that is in use already, and is taken from the budget even beyond its limit.
struct Loan {
    budget: Arc<Budget>,
    bytes: u64,
}

impl Loan {
    fn new(budget: &Arc<Budget>) -> Self {
        Self { budget: budget.clone(), bytes: 0 }
    }

    fn resize(&mut self, bytes: u64) {
        match std::mem::replace(&mut self.bytes, bytes) {
            old if old < bytes => self.budget.overdraw(bytes - old),
            old if old > bytes => self.budget.release(old - bytes),
            _ => {}
        }
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[derive(Default)]
struct Meters {
    commits: AtomicU64,
    /// The time from the cuts of those until they were durable.
    commit_micros: AtomicU64,
    committed_keys: AtomicU64,
    flushes: AtomicU64,
    merges: AtomicU64,
}

pub(crate) struct Durable {
    pub directory: Arc<Directory>,
    pub gate: Gate,
    pub journal: Journal,
    pub commits: Commits,
    pub tier: Tier,
    /// Whether a write has its reply only once it is durable.
    pub is_sync: bool,
    /// Whether keys that leave memory are deleted, as in a cache.
    pub discards: bool,
    interval: Duration,
    /// Whether cold reads may use io_uring.
    may_use_ring: bool,
    ledger: CachePadded<Mutex<Ledger>>,
    fetches: Box<[CachePadded<Queue<errand::Fetch>>]>,
    listings: Queue<errand::Job>,
    meters: CachePadded<Meters>,
    committer: Arc<Bell>,
    flusher: Bell,
    merger: Bell,
}

impl Durable {
    pub(super) fn new(
        directory: Directory,
        options: &Options,
        budget: &Arc<Budget>,
        sockets: usize,
    ) -> Self {
        let ((first, last), sizes, committer) =
            (directory.commits(), directory.sizes, Arc::<Bell>::default());
        let (listings, meters, flusher, merger) = Default::default();
        Self {
            gate: Gate::new(gate::capacity(&sizes), budget, committer.clone()),
            journal: Journal::new(first),
            commits: Commits::new(first, last, committer.clone()),
            tier: Tier::new(&sizes),
            is_sync: options.durability == Durability::Sync,
            discards: options.evict,
            interval: options.commit_interval.unwrap_or(Duration::from_millis(100)),
            may_use_ring: !options.tuning.no_uring,
            ledger: Mutex::new(Ledger::new(&directory.edition(), budget)).into(),
            directory: Arc::new(directory),
            fetches: (0..fetch::queues(&sizes, sockets)).map(|_| Default::default()).collect(),
            listings,
            meters,
            committer,
            flusher,
            merger,
        }
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        lock(&self.ledger)
    }

    /// Whether a record may leave memory only once the runs have it. In a cache that holds only while
    /// it starts.
    pub(super) fn is_tiered(&self) -> bool {
        !self.discards || self.tier.keeps_tombstones()
    }

    /// Has its threads look at whether the store is closing.
    pub(super) fn close(&self) {
        self.fetches.iter().for_each(|queue| queue.close());
        self.listings.close();
    }

    pub(super) fn add_to(&self, stats: &mut Stats) {
        let (usage, meters) = (self.directory.usage(), &self.meters);
        for (name, value) in [
            ("durable_commit", self.commits.durable().into()),
            ("commits", meters.commits.load(Relaxed)),
            ("commit_micros", meters.commit_micros.load(Relaxed)),
            ("committed_keys", meters.committed_keys.load(Relaxed)),
            ("commit_failing", self.commits.fault().is_some().into()),
            ("disk_used_bytes", usage.bytes()),
            ("disk_log_bytes", usage.logs),
            ("disk_held_bytes", usage.held),
            ("disk_written_bytes", self.directory.place.written()),
            ("disk_index_bytes", usage.runs.fences + usage.runs.filters),
            ("disk_runs", usage.runs.runs as u64),
            ("disk_flushes", meters.flushes.load(Relaxed)),
            ("disk_merges", meters.merges.load(Relaxed)),
            ("disk_stalls", self.gate.stalls()),
        ] {
            stats.add(name, value);
        }
        self.directory.sizes.limit.inspect(|&limit| stats.add("disk_limit_bytes", limit));
    }
}
