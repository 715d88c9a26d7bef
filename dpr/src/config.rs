//! The protocol's settings.

use std::time::Duration;

/// The protocol's settings. All the nodes of a shard must have the same `lease`.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Config {
    /// How long a commit with writes stays open, unless a client waits for it.
    pub commit_interval: Duration,
    /// A primary refuses writes while its oldest write outside the cut is older than this.
    pub max_uncommitted: Duration,
    /// How long a replica's grant lets its primary serve.
    pub lease: Duration,
    /// How long a node waits before it repeats a message or transaction that had no effect.
    pub retry: Duration,
    /// If true, no node starts to close a commit before the cut covers the one before it. That suits a store
    /// which writes one commit at a time, and must pause otherwise. Safety does not depend on it.
    pub lockstep: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            commit_interval: Duration::from_millis(100),
            max_uncommitted: Duration::from_secs(10),
            lease: Duration::from_secs(2),
            retry: Duration::from_millis(100),
            lockstep: false,
        }
    }
}
