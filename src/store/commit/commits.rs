//! Holds the state that writers and the committer share.

use super::alignment::Alignment;
use super::feed_state::FeedState;
use super::sequencer::Sequencer;
use super::shard_log::ShardLog;
use super::throttle::WriteThrottle;
use super::watermarks::Watermarks;
use crate::store::config::{Durability, Options};
use crate::store::memory::Budget;
use crossbeam_utils::sync::Unparker;
use nibble_layout::commit::Commit;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// The default commit interval of a data directory.
const DISK_INTERVAL: Duration = Duration::from_millis(100);
/// The commit interval of any other store, whose commits go only to the change feed.
const MEMORY_INTERVAL: Duration = Duration::from_micros(500);

/// A shard's commits are sealed by its node, so this interval is seldom reached.
const SHARD_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Commits {
    pub throttle: WriteThrottle,
    pub sequencer: Sequencer,
    pub watermarks: Watermarks,
    pub alignment: Alignment,
    /// True if a write is acknowledged only once it is durable.
    pub is_sync: bool,
    /// The longest that a write waits for its commit to be sealed.
    pub(super) interval: Duration,
    is_closing: AtomicBool,
    committer: Unparker,
}

impl Commits {
    /// Numbers commits from `first` on. `last` is the last commit of an earlier process. The commit
    /// buffers get `capacity` bytes, and `committer` wakes the thread that runs the
    /// [`Committer`](super::Committer).
    pub fn new(
        (first, last): (Commit, Commit),
        shard: Option<ShardLog>,
        capacity: usize,
        options: &Options,
        budget: &Arc<Budget>,
        committer: Unparker,
    ) -> Self {
        Self {
            throttle: WriteThrottle::new(capacity, budget, committer.clone()),
            sequencer: Sequencer::new(first, shard),
            watermarks: Watermarks::new(first, last, committer.clone()),
            alignment: Alignment::default(),
            is_sync: options.durability == Durability::Sync,
            interval: match options.commit_interval {
                _ if options.is_shard => SHARD_INTERVAL,
                Some(interval) => interval,
                None if options.has_data_dir() => DISK_INTERVAL,
                None => MEMORY_INTERVAL,
            },
            is_closing: false.into(),
            committer,
        }
    }

    /// Labels the open commit and, unless `is_last` is set, all later ones. It also ends the commit that
    /// the applier has begun. Returns the open commit, which will be made even if it has no write.
    pub fn set_label(&self, label: FeedState, is_last: bool) -> Commit {
        self.alignment.set_label(label, is_last, || {
            let open = self.sequencer.open().commit();
            self.watermarks.mark_written(open);
            open
        })
    }

    pub fn wake_committer(&self) {
        self.committer.unpark();
    }

    /// Tells the committer to commit what is left, and then to end.
    pub fn close(&self) {
        self.is_closing.store(true, SeqCst);
        self.wake_committer();
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(SeqCst)
    }
}
