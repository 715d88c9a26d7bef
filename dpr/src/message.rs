//! What nodes say to each other, and what a node asks of its daemon.

use crate::history::History;
use crate::id::{Incarnation, MoveId, NodeId, ShardId, Term};
use crate::number::CommitNumber;
use crate::view::Transaction;
use std::time::Duration;

/// A message between nodes. It may be lost, repeated, delayed or overtaken.
///
/// The daemon must not queue these behind operations, which may be waiting for the cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    /// From a primary to the coordinator.
    Report(Report),
    /// From the coordinator to a primary: close every commit up to this one, and report.
    Close(CommitNumber),
    /// To the coordinator: a client waits until the cut covers this commit.
    Await(CommitNumber),
    /// From a node that has just started, to each primary: send me your open commit's number.
    Probe(Incarnation),
    /// The answer to [`Message::Probe`].
    Open {
        /// The incarnation that asked.
        asked_by: Incarnation,
        /// The shard that answers.
        shard: ShardId,
        /// Its open commit.
        open: CommitNumber,
    },
    /// From a primary to a replica: renew my lease.
    Heartbeat {
        /// The primary's term.
        term: Term,
        /// The primary's clock, from which the lease will count.
        sent_at: Duration,
    },
    /// From a replica to its primary.
    Grant(Grant),
    /// From the target of a move to its source: I have all keys of the slots.
    Imported {
        /// The move.
        id: MoveId,
        /// The commit that has the last of the keys.
        commit: CommitNumber,
    },
}

/// How far a shard has committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    /// The shard.
    pub shard: ShardId,
    /// The term of the primary that reports.
    pub term: Term,
    /// Its writes up to this number are on every in-sync disk, and there will be no more.
    pub durable: CommitNumber,
    /// The number before its open commit.
    pub closed: CommitNumber,
}

/// A replica's lease and acknowledgement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// The term of the heartbeat that this answers.
    pub term: Term,
    /// The time in that heartbeat.
    pub sent_at: Duration,
    /// The last commit on the replica's disk.
    pub stored: CommitNumber,
    /// True if the replica is stopping, and asks to be taken out of the in-sync set.
    pub leaving: bool,
}

/// What a node asks of its daemon.
#[derive(Clone, Debug)]
pub enum Action {
    /// Send a message, which may be to this node itself.
    Send(NodeId, Message),
    /// Send a transaction to etcd.
    Propose(Transaction),
    /// Replace the history on disk, and then call [`Node::history_saved`](crate::Node::history_saved).
    /// An earlier history must not overwrite a later one.
    SaveHistory(History),
}
