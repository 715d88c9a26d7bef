//! Lets a node of a cluster choose the numbers of a store's commits, and ask how far they have come.

use super::buffer::Writers;
use super::commits::Commits;
use super::sequencer::{Ending, SharedState};
use super::shard_log::{ShardLog, UndoCommit};
use crate::store::memory::sync::MutexGuard;
use std::sync::atomic::Ordering::Relaxed;

/// The commits of a shard. No commit is sealed by another thread while this exists.
pub(crate) struct ShardCommits<'a> {
    commits: &'a Commits,
    shared: MutexGuard<'a, SharedState>,
}

impl Commits {
    /// The store must be that of a node of a cluster.
    pub fn lock_shard(&self) -> ShardCommits<'_> {
        ShardCommits { commits: self, shared: self.sequencer.shared.lock() }
    }
}

impl ShardCommits<'_> {
    pub fn log(&mut self) -> &mut ShardLog {
        self.shared.shard.as_mut().expect("the store is a shard")
    }

    /// Whether the open number has a write.
    pub fn is_dirty(&mut self) -> bool {
        let has_unsealed =
            self.commits.watermarks.newest() >= self.commits.sequencer.open().commit();
        let log = self.log();
        has_unsealed || log.written == log.open.number && log.open.previous < log.written
    }

    /// The highest number with a write.
    pub fn newest(&mut self) -> u64 {
        if self.is_dirty() { self.log().open.number } else { self.log().written }
    }

    /// The last number that is complete on the disk, or 0 during a copy.
    pub fn durable(&mut self) -> u64 {
        let durable = self.commits.watermarks.durable();
        let log = self.log();
        let label = log.label_at(durable).filter(|label| !label.is_partial && !log.open.is_partial);
        label.map_or(0, |label| label.closed())
    }

    /// Seals the open commit, and gives the next one `number`. It does not wait for the disk.
    pub fn seal(&mut self, writers: &dyn Writers, number: u64, ending: Ending) {
        let Commits { sequencer, watermarks, .. } = self.commits;
        let sealed = sequencer.seal_locked(&mut self.shared, writers, None, (number, ending));
        if !sealed.is_empty() {
            let commit = sealed.commit;
            self.shared.queue.push(sealed);
            watermarks.mark_written(commit);
            watermarks.hurry(commit);
        }
    }

    /// Puts back the undo records that a failed rollback has taken, and counts their memory again.
    pub fn put_back(&mut self, undo: Vec<UndoCommit>) {
        for commit in undo {
            self.commits.sequencer.undo_bytes.fetch_add(commit.size(), Relaxed);
            self.log().add_undo(commit.number, commit.records);
        }
    }

    /// Stops counting the memory of undo records that are about to be dropped, and charges that of the
    /// others to the budget.
    pub fn release(&mut self, undo: &[UndoCommit]) {
        self.commits.sequencer.spare_undo.replace(std::iter::empty());
        self.uncount(undo);
    }

    fn uncount(&mut self, undo: &[UndoCommit]) {
        let bytes = undo.iter().map(UndoCommit::size).sum();
        let left = self.commits.sequencer.undo_bytes.fetch_sub(bytes, Relaxed) - bytes;
        let spare = self.commits.sequencer.spare_undo.bytes();
        self.log().undo_charge.resize(left + spare);
    }

    /// Like [`ShardCommits::release`], but keeps the chunks for as long as there are writes. It unlocks first,
    /// so that writers of large values do not wait while the records are freed.
    pub fn recycle(mut self, undo: Vec<UndoCommit>) {
        self.uncount(&undo);
        let sequencer = &self.commits.sequencer;
        drop(self);
        if !undo.is_empty() || sequencer.undo_bytes.load(Relaxed) == 0 {
            sequencer.spare_undo.replace(undo.into_iter().flat_map(|commit| commit.records));
        }
    }
}
