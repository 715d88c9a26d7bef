//! Makes a store with a data directory one copy of a cluster's shard.
//!
//! The cluster chooses when commits are sealed, and each gets a label with the cluster's commit number.
//! Until the cut covers a commit, the store keeps the states that its keys had before, and no run may hold
//! its writes. A rollback puts those states back as ordinary writes, in a commit of its own. So the log is
//! never cut short, and replay, flushes and the feed need not know of rollbacks.
//!
//! - `handle.rs`: the numbers of commits, and the recovery point.
//! - `rollback.rs`: undoing commits.
//! - `applier.rs`: applying the commits of a primary to a replica.

mod applier;
mod handle;
mod rollback;

pub(crate) use applier::ShardApplier;
pub(crate) use handle::ShardStore;
