//! Defines [`ShardStore`], through which a node of a cluster numbers the commits of its store.

use crate::store::commit::{Commits, Ending};
use crate::store::feed::Feed;
use crate::store::key::Keyspace;
use crate::store::tier::Tier;
use nibble_layout::commit::Commit;
use nibble_layout::feed::Position;
use nibble_layout::shard_label::ShardLabel;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// How far the commits of a shard have come, in the cluster's numbers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ShardProgress {
    pub open: u64,
    /// Whether the open commit has a write.
    pub is_dirty: bool,
    /// The last commit that has a write and is complete.
    pub closed: u64,
    /// The last such commit that is on the disk, or 0 during a copy.
    pub durable: u64,
    /// Whether the keys are a copy that cannot be used yet.
    pub is_partial: bool,
}

/// The store of a node of a cluster.
pub(crate) struct ShardStore {
    pub(super) feed: Arc<Feed>,
    pub(super) keyspace: Arc<Keyspace>,
    pub(super) tier: Arc<Tier>,
}

impl ShardStore {
    /// `None` unless the store was opened as a shard.
    pub fn new(feed: Arc<Feed>, keyspace: Arc<Keyspace>) -> Option<Self> {
        let tier = keyspace.tier.clone().filter(|tier| tier.is_shard)?;
        Some(Self { feed, keyspace, tier })
    }

    pub(super) fn commits(&self) -> &Commits {
        &self.tier.commits
    }

    pub fn progress(&self) -> ShardProgress {
        let mut shard = self.commits().lock_shard();
        let (is_dirty, durable, open) = (shard.is_dirty(), shard.durable(), shard.log().open);
        ShardProgress {
            open: open.number,
            is_dirty,
            closed: open.previous,
            durable,
            is_partial: open.is_partial,
        }
    }

    /// The highest number with a write.
    pub fn newest(&self) -> u64 {
        self.commits().lock_shard().newest()
    }

    /// Makes `number` the open commit if it is higher. It does not wait for the disk.
    pub fn advance(&self, number: u64) {
        let mut shard = self.commits().lock_shard();
        if number > shard.log().open.number {
            shard.seal(&*self.keyspace, number, Ending::IfWritten);
        }
    }

    /// The cluster's number of a commit that has just taken a write.
    pub fn number_of(&self, commit: Commit) -> u64 {
        self.commits().sequencer.number_of(commit)
    }

    /// Says that no rollback will go back further than `number`, and that the store has made every
    /// rollback up to there. A copy that is not complete ignores this, and goes by its primary's word alone.
    pub fn raise_recovery_point(&self, number: u64) {
        self.raise_recovery_point_if(number, |label| !label.is_partial);
    }

    pub(super) fn raise_recovery_point_if(&self, number: u64, applies: fn(&ShardLabel) -> bool) {
        let mut shard = self.commits().lock_shard();
        if !applies(&shard.log().open) {
            return;
        }
        let covered = shard.log().raise_recovery_point(number);
        shard.recycle(covered);
    }

    pub fn recovery_point(&self) -> u64 {
        self.commits().lock_shard().log().open.recovery_point
    }

    /// Whether a flush has come to need a cut since the last call.
    pub fn take_wants_cut(&self) -> bool {
        self.tier.wants_cut.swap(false, Relaxed)
    }

    /// Fails a flush that waits for the cut, and so the writes that wait for that flush. It is tried again.
    pub fn interrupt_flush(&self) {
        self.tier.awaits_cut.store(false, Relaxed);
    }

    /// The memory that undo records take.
    pub fn undo_bytes(&self) -> u64 {
        self.commits().sequencer.undo_bytes.load(Relaxed)
    }

    /// Writes must wait while undo records take more memory than this.
    pub fn undo_limit(&self) -> u64 {
        self.keyspace.undo_limit()
    }

    /// The position in the store's feed after which all commits above `number` follow, if it is known.
    pub fn position_at(&self, number: u64) -> Option<Position> {
        let commit = self.commits().lock_shard().log().commit_at(number)?;
        self.feed.position_after(commit)
    }

    /// The label of the commit that leads to `position` in the store's feed, unless it has been forgotten.
    pub fn label_at(&self, position: Position) -> Option<ShardLabel> {
        self.commits().lock_shard().log().label_at(position.commit().into())
    }

    /// Whether a rollback has undone the commit `number`, which must be in the store's feed.
    pub fn is_lost(&self, number: u64) -> bool {
        self.commits().lock_shard().log().is_lost(number)
    }

    /// The position of `key` in a scan.
    pub fn scan_position(&self, key: &[u8]) -> u64 {
        self.keyspace.position_of(self.keyspace.logs.mapped().hash(key))
    }
}
