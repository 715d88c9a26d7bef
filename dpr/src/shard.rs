//! What the protocol needs of a store.

use crate::id::Slot;
use crate::number::CommitNumber;

/// How far a store's commits have come.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// The commit that takes writes now.
    pub open: CommitNumber,
    /// True if the open commit has a write.
    pub dirty: bool,
    /// The last commit that has a write or a rollback and is closed.
    pub sealed: CommitNumber,
    /// The last sealed commit that is on this node's disk, with all before it.
    pub durable: CommitNumber,
}

/// A node's copy of its shard. No method waits for a disk.
///
/// On a replica the protocol reads only [`Progress::durable`]. The daemon stores what the primary
/// streams, and must ignore a stream that ends at a lower number than the copy's `sealed`. A
/// replica learns of cuts and rollbacks from that stream alone: its log may hold lost commits
/// below the cut of a view.
pub trait Shard {
    /// How far the commits have come.
    fn progress(&self) -> Progress;

    /// Makes `open` the open commit if it is higher, and seals the old one if that has a write.
    fn advance(&mut self, open: CommitNumber);

    /// Undoes every commit above `to`, the open one too. Seals the rollback as commit `record`,
    /// and opens the next. Once `record` is durable, no restart may bring an undone write back.
    ///
    /// `to` is the shard's [recovery point](crate::View::recovery_point), which can be far below
    /// the cut. So a store must not compact, or drop from its log, any commit above that point.
    fn roll_back(&mut self, to: CommitNumber, record: CommitNumber);

    /// Deletes the keys of all slots but `owned`, which is sorted, in the open commit.
    fn retain(&mut self, owned: &[Slot]);

    /// True if the store has failed while its node runs, until the next [`Shard::roll_back`]. It must serve
    /// nothing meanwhile, and call no later commit durable. A primary then marks its own shard as down.
    fn has_lost_writes(&self) -> bool {
        false
    }
}
