//! Decides which commit a write belongs to, and seals commits.
//!
//! A writer reads the number of the open commit while it holds the locks of its key and of its
//! commit buffer. So whatever it has read or done before is in that commit or an earlier one. The
//! committer raises the number and then locks each buffer in turn, after which no writer can still
//! be adding to the old commit.
//!
//! In a shard, any thread may seal, when the cluster's commit number rises. Sealed commits then wait in a
//! queue for the committer.

use super::buffer::Writers;
use super::open::OpenWord;
use super::sealed::{Pins, SealedCommit};
use super::shard_log::ShardLog;
use super::undo::SpareChunks;
use nibble_layout::shard_label::ShardLabel;

use crate::store::memory::sync::Mutex;
use crossbeam_utils::CachePadded;
use nibble_layout::commit::Commit;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

/// For how many of its last commits a shard can tell the cluster's number without a lock.
const RECENT_NUMBERS: usize = 1024;

/// The state of the open commit that is not in the commit buffers.
pub(super) struct SharedState {
    pub(super) generation: u64,
    /// The large values that the commit has written, by their keys.
    pub(super) pins: Pins,
    pub(super) clears: bool,
    /// Present in a node of a cluster.
    pub(super) shard: Option<ShardLog>,
    /// The sealed commits that the committer has yet to take.
    pub(super) queue: Vec<SealedCommit>,
}

/// Whether a seal also ends the cluster's commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    /// The cluster's commit is not marked as complete.
    Nothing,
    /// It is marked as complete if it has a write.
    IfWritten,
    /// A commit is made even if it has no write.
    Always,
}

pub(crate) struct Sequencer {
    open: CachePadded<AtomicU64>,
    /// Holding this lock keeps the commit open. It is taken after key locks and before a commit
    /// buffer.
    pub(super) shared: Mutex<SharedState>,
    /// In a shard, the cluster's number of each recent commit. Otherwise it is empty.
    numbers: Box<[AtomicU64]>,
    /// The memory of all undo records.
    pub undo_bytes: CachePadded<AtomicU64>,
    pub spare_undo: SpareChunks,
}

impl Sequencer {
    pub(super) fn new(first: Commit, shard: Option<ShardLog>) -> Self {
        let numbers = shard
            .iter()
            .flat_map(|shard| (0..RECENT_NUMBERS).map(|_| shard.open.number.into()))
            .collect();
        let shared = Mutex::new(SharedState {
            generation: 1,
            pins: Pins::new(),
            clears: false,
            shard,
            queue: Vec::new(),
        });
        let open = CachePadded::new(OpenWord::new(first, 1, true).0.into());
        Self {
            open,
            shared,
            numbers,
            undo_bytes: CachePadded::default(),
            spare_undo: SpareChunks::default(),
        }
    }

    /// In a shard, the cluster's number of a commit that is open or has just been sealed.
    pub fn number_of(&self, commit: Commit) -> u64 {
        // Pairs with the release in `seal_locked`, since the commit was read from `open`.
        fence(Acquire);
        self.numbers[u64::from(commit) as usize % RECENT_NUMBERS].load(Relaxed)
    }

    /// Takes the commits that other threads have sealed.
    pub(super) fn take_queue(&self) -> Vec<SealedCommit> {
        if self.numbers.is_empty() {
            Vec::new()
        } else {
            std::mem::take(&mut self.shared.lock().queue)
        }
    }

    #[inline(always)]
    pub fn open(&self) -> OpenWord {
        OpenWord(self.open.load(Relaxed))
    }

    /// The open generation.
    pub fn generation(&self) -> u64 {
        self.shared.lock().generation
    }

    /// Begins a generation while the store has no writers yet.
    pub fn skip_generation(&self, is_tracked: bool) {
        let mut shared = self.shared.lock();
        shared.generation += 1;
        self.open
            .store(OpenWord::new(self.open().commit(), shared.generation, is_tracked).0, SeqCst);
    }

    /// Makes the first generation untracked. The store must have no keys and no writers yet.
    pub fn stop_tracking(&self) {
        self.open.store(OpenWord::new(self.open().commit(), 1, false).0, SeqCst);
    }

    /// Seals the open commit and opens the next. If `next` is `Some`, the generation ends too, and
    /// the value says whether the next generation is tracked. Returns the queue, with that commit last.
    pub(super) fn seal(&self, writers: &dyn Writers, next: Option<bool>) -> Vec<SealedCommit> {
        let mut shared = self.shared.lock();
        let number = shared.shard.as_ref().map_or(0, |shard| shard.open.number);
        let sealed = self.seal_locked(&mut shared, writers, next, (number, Ending::Nothing));
        shared.queue.push(sealed);
        std::mem::take(&mut shared.queue)
    }

    /// Seals the open commit. In a shard, the next commit has the cluster's `number`.
    pub(super) fn seal_locked(
        &self,
        shared: &mut SharedState,
        writers: &dyn Writers,
        next: Option<bool>,
        (number, ending): (u64, Ending),
    ) -> SealedCommit {
        let old = self.open();
        shared.generation += u64::from(next.is_some());
        let new = OpenWord::new(
            (u64::from(old.commit()) + 1).into(),
            shared.generation,
            next.unwrap_or(old.is_tracked()),
        );
        if let Some(slot) = self.numbers.get(u64::from(new.commit()) as usize % RECENT_NUMBERS) {
            slot.store(number, Relaxed);
        }
        self.open.store(new.0, Release);
        // Pairs with the fence in pinning an epoch: a thread whose buffer we miss sees the new
        // number.
        fence(SeqCst);
        let mut sealed = SealedCommit::new(
            old.commit(),
            std::mem::take(&mut shared.clears),
            std::mem::take(&mut shared.pins),
        );
        writers.for_each_buffer(&mut |buffer| {
            let mut buffer = buffer.lock();
            sealed.add(if buffer.open == old {
                buffer.take_records()
            } else {
                std::mem::take(&mut buffer.closed)
            });
        });
        if let Some(shard) = &mut shared.shard {
            label(shard, &mut sealed, (number, ending));
        }
        sealed
    }
}

/// Labels a commit of a shard, and takes its undo records.
fn label(shard: &mut ShardLog, sealed: &mut SealedCommit, (next, ending): (u64, Ending)) {
    let open = shard.open;
    let has_write =
        !sealed.is_empty() || shard.written == open.number && open.previous < open.number;
    let is_last = ending == Ending::Always || ending == Ending::IfWritten && has_write;
    let label = ShardLabel { is_last, ..open };
    sealed.shard = Some(label);
    if !sealed.is_empty() {
        shard.written = open.number;
        shard.add(sealed.commit, label);
        shard.add_undo(open.number, std::mem::take(&mut sealed.undo));
    }
    let rollback_to = open.rollback_to.filter(|_| next == open.number);
    shard.open = ShardLabel { number: next, previous: label.closed(), rollback_to, ..open };
}
