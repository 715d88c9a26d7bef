//! What the protocol reads from etcd, and the transactions that it sends there.

use crate::id::{Incarnation, NodeId, ShardId};
use crate::membership::{Membership, ShardState};
use crate::number::CommitNumber;
use crate::rule::Rule;
use std::collections::BTreeMap;
use std::sync::Arc;

/// All that etcd holds of a cluster, at one revision.
#[derive(Clone, Debug)]
pub struct View {
    /// The revision of etcd. A node ignores a view that is older than its own.
    pub revision: u64,
    /// The shards, their nodes and their slots.
    pub membership: Arc<Membership>,
    /// Every commit up to this number that was not rolled back is durable, on every shard.
    pub cut: CommitNumber,
    /// The version of the membership under which the cut was written, or 0 in a new cluster.
    pub cut_version: u64,
    /// The running nodes. Each daemon keeps its own entry there with an etcd lease.
    pub alive: Arc<BTreeMap<NodeId, Incarnation>>,
}

/// The cut as etcd holds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cut {
    /// See [`View::cut`].
    pub commit: CommitNumber,
    /// See [`View::cut_version`].
    pub version: u64,
}

/// A conditional write to etcd.
///
/// The daemon need not tell the node the outcome, which the next [`View`] shows. A transaction may
/// be lost, repeated, or applied any time later.
#[derive(Clone, Debug)]
pub struct Transaction {
    /// Condition: the membership has this version.
    pub if_version: u64,
    /// Condition: the cut has this value.
    pub if_cut: Option<Cut>,
    /// What to write if the conditions hold.
    pub update: Update,
}

/// The write of a [`Transaction`].
#[derive(Clone, Debug)]
pub enum Update {
    /// A higher cut.
    Cut(Cut),
    /// The next version of the membership.
    Membership(Arc<Membership>),
}

impl View {
    /// The last commit of `shard` that would survive if it failed now. Zero if there is no such shard.
    pub fn recovery_point(&self, shard: ShardId) -> CommitNumber {
        let Some(record) = self.membership.shards.get(&shard) else { return CommitNumber::ZERO };
        match record.state {
            ShardState::Stopped { recovery_point, .. } => recovery_point,
            // Until the cut has moved, the rollback of the join may be on no disk. The disks can
            // still hold lost commits with numbers below the cut.
            ShardState::Live { joined_in, resumed_from, .. }
                if self.cut_version < joined_in
                    && Rule::UnreportedJoinKeepsRecoveryPoint.holds() =>
            {
                resumed_from
            }
            ShardState::Live { .. } => self.cut,
        }
    }

    pub(crate) fn stored_cut(&self) -> Cut {
        Cut { commit: self.cut, version: self.cut_version }
    }

    pub(crate) fn is_alive(&self, node: NodeId, incarnation: Incarnation) -> bool {
        self.alive.get(&node) == Some(&incarnation)
    }

    /// The live shards whose primary has lost its etcd lease or has been restarted.
    pub(crate) fn failed_shards(&self) -> Vec<ShardId> {
        let failed = self.membership.live().filter(|(_, record)| {
            matches!(record.state, ShardState::Live { incarnation, .. }
                if !self.is_alive(record.primary, incarnation))
        });
        failed.map(|(shard, _)| shard).collect()
    }
}
