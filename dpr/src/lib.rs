//! Distributed prefix recovery (DPR): the protocol of a cluster, with no I/O, threads or clock.
//!
//! Operations complete in memory and commits follow in the background. After a failure, the writes
//! that survive are a prefix of what each client did, across all shards. `docs/cluster-protocol.md`
//! gives the rules and the reason for each.
//!
//! The daemon that embeds a [`Node`]
//!
//! - gives the node each [`View`] that it reads from etcd, each [`Message`] from a peer, and ticks;
//! - carries out the [`Action`]s that the node returns;
//! - stores the data, behind the trait [`Shard`], and streams a primary's commits to its replicas;
//! - asks the node's [`Service`] before each operation, and puts [`Node::stamp`] on each request
//!   and reply that it exchanges with another node.
//!
//! Every `now` is a reading of one monotonic clock, which goes on while the process is
//! paused. The clocks of two nodes may differ by any offset, and by 4 % in rate.

mod changes;
mod config;
mod coordinator;
mod encoding;
mod grants;
mod history;
mod id;
mod in_sync;
mod membership;
mod message;
mod moves;
mod node;
mod number;
mod primary;
mod reporter;
mod resize;
mod rule;
mod service;
mod session;
mod shard;
#[cfg(test)]
mod sim;
mod step;
mod view;

pub use changes::MoveError;
pub use config::Config;
pub use history::{CommitStatus, History, Rollback};
pub use id::{ClusterId, Incarnation, MoveId, NodeId, ShardId, Slot, Term};
pub use membership::{ClusterOptions, LayoutError, Membership, Move, ShardRecord, ShardState};
pub use message::{Action, Grant, Message, Report};
pub use node::{Node, StartError};
pub use number::{CommitNumber, WorldLine};
pub use resize::ChangeError;
pub use service::{Access, Refusal, Service};
pub use shard::{Progress, Shard};
pub use view::{Cut, Transaction, Update, View};
