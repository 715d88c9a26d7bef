//! The membership: the shards, their nodes and their slots. It is one value in etcd.

use crate::id::{ClusterId, Incarnation, MoveId, NodeId, ShardId, Slot, Term};
use crate::number::{CommitNumber, WorldLine};

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::ops::Range;

/// The shards, their nodes and their slots.
#[derive(Clone, Debug)]
pub struct Membership {
    /// It never changes.
    pub cluster: ClusterId,
    /// What the cluster was formed with. It never changes, and the protocol does not read it.
    pub options: ClusterOptions,
    /// Rises by one with each change.
    pub version: u64,
    /// The current world-line.
    pub world_line: WorldLine,
    /// The cuts at which the last world-lines ended, oldest first.
    pub frozen_cuts: VecDeque<CommitNumber>,
    /// Every shard, with or without slots.
    pub shards: BTreeMap<ShardId, ShardRecord>,
    /// The owner of each slot.
    pub owners: Vec<ShardId>,
    /// The moves under way. A shard takes part in at most one.
    pub moves: Vec<Move>,
    /// Rises by one with each move that starts.
    pub moves_begun: u64,
    /// Rises by one with each transaction that changes the owner of any slot.
    pub owner_changes: u64,
    /// How many times a node has become a primary.
    pub primary_changes: u64,
}

/// What all nodes of a cluster must agree on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClusterOptions {
    /// The secret of the hash that maps keys to slots, unless they map as in Redis Cluster.
    pub placement_key: Option<[u64; 2]>,
    /// True if each shard is a Redis server.
    pub has_redis_shards: bool,
}

/// The nodes and the state of one shard.
#[derive(Clone, Debug)]
pub struct ShardRecord {
    /// All its nodes, the primary too.
    pub nodes: BTreeSet<NodeId>,
    /// The nodes that have had a directory. Only these grant leases and acknowledge commits.
    pub enrolled: BTreeSet<NodeId>,
    /// The nodes whose disks hold all its writes that the cut covers. The primary is one.
    pub in_sync: BTreeSet<NodeId>,
    /// Its primary, or its last one if it is stopped.
    pub primary: NodeId,
    /// The term of `primary`.
    pub term: Term,
    /// Whether it takes part in the cut.
    pub state: ShardState,
}

/// Whether a shard takes part in the cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShardState {
    /// It has a primary, and the cut waits for that primary's reports.
    Live {
        /// The incarnation of the primary that joined.
        incarnation: Incarnation,
        /// The version of the membership that made it the primary.
        joined_in: u64,
        /// The recovery point that it went back to.
        resumed_from: CommitNumber,
    },
    /// It has no primary, and the cut goes on without it.
    Stopped {
        /// Its last commit that survives.
        recovery_point: CommitNumber,
        /// True if the primary left by itself, and so is known to serve no more.
        clean: bool,
    },
}

/// Slots on their way from one shard to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Move {
    /// Tells it from all other moves.
    pub id: MoveId,
    /// The slots.
    pub slots: Range<Slot>,
    /// Their owner until the move is complete.
    pub source: ShardId,
    /// Their owner afterwards.
    pub target: ShardId,
}

/// Why a list of shards does not make a cluster.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LayoutError {
    /// The list is empty.
    NoShards,
    /// This shard has no node.
    NoNodes(ShardId),
    /// This node is in the list twice.
    Repeated(NodeId),
    /// The list has more than [`Membership::MAX_SHARDS`] shards.
    TooManyShards,
    /// This shard has more than [`Membership::MAX_SHARD_NODES`] nodes.
    TooManyNodes(ShardId),
}

impl fmt::Display for LayoutError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoShards => write!(f, "a cluster needs at least one shard"),
            Self::NoNodes(shard) => write!(f, "shard {} has no node", shard.0),
            Self::Repeated(node) => write!(f, "node {} is listed twice", node.0),
            Self::TooManyShards => {
                write!(f, "a cluster can have at most {} shards", Membership::MAX_SHARDS)
            }
            Self::TooManyNodes(shard) => {
                write!(f, "shard {} has more than {} nodes", shard.0, Membership::MAX_SHARD_NODES)
            }
        }
    }
}

impl std::error::Error for LayoutError {}

impl ShardRecord {
    /// A stopped shard whose nodes are all empty, and so in sync. `None` if there is no node.
    pub(crate) fn new(nodes: &[NodeId], term: Term) -> Option<Self> {
        let primary = *nodes.first()?;
        let nodes: BTreeSet<_> = nodes.iter().copied().collect();
        let state = ShardState::Stopped { recovery_point: CommitNumber::ZERO, clean: true };
        let (enrolled, in_sync) = (BTreeSet::new(), nodes.clone());
        Some(Self { nodes, enrolled, in_sync, primary, term, state })
    }

    /// True if the cut waits for this shard.
    pub fn is_live(&self) -> bool {
        matches!(self.state, ShardState::Live { .. })
    }
}

impl Membership {
    /// How many entries `frozen_cuts` keeps. The simulator keeps few, so that it meets the limit.
    pub const FROZEN_CUTS: usize = if cfg!(test) { 3 } else { 256 };
    /// The most shards that a cluster can have.
    pub const MAX_SHARDS: usize = 1024;
    /// The most nodes that a shard can have, with its primary.
    pub const MAX_SHARD_NODES: usize = 8;

    /// A new cluster of empty nodes, with `slots` slots spread evenly over `shards`.
    pub fn new(
        cluster: ClusterId,
        shards: &[Vec<NodeId>],
        slots: u16,
    ) -> Result<Self, LayoutError> {
        let mut listed = BTreeSet::new();
        if let Some(&node) = shards.iter().flatten().find(|&&node| !listed.insert(node)) {
            return Err(LayoutError::Repeated(node));
        }
        if shards.is_empty() {
            return Err(LayoutError::NoShards);
        }
        if shards.len() > Self::MAX_SHARDS {
            return Err(LayoutError::TooManyShards);
        }
        let mut records = BTreeMap::new();
        for (shard, nodes) in (0..).map(ShardId).zip(shards) {
            if nodes.len() > Self::MAX_SHARD_NODES {
                return Err(LayoutError::TooManyNodes(shard));
            }
            let record = ShardRecord::new(nodes, Term(0)).ok_or(LayoutError::NoNodes(shard))?;
            records.insert(shard, record);
        }
        let slots = usize::from(slots);
        Ok(Self {
            cluster,
            options: ClusterOptions::default(),
            version: 1,
            world_line: WorldLine::default(),
            frozen_cuts: VecDeque::new(),
            shards: records,
            owners: (0..slots).map(|slot| ShardId((slot * shards.len() / slots) as u32)).collect(),
            moves: Vec::new(),
            moves_begun: 0,
            owner_changes: 0,
            primary_changes: 0,
        })
    }

    /// The shard of which `node` keeps a copy.
    pub fn shard_of(&self, node: NodeId) -> Option<ShardId> {
        self.shards.iter().find(|(_, record)| record.nodes.contains(&node)).map(|(&shard, _)| shard)
    }

    /// The shard that owns `slot`, or `None` if there is no such slot.
    pub fn owner(&self, slot: Slot) -> Option<ShardId> {
        self.owners.get(usize::from(slot.0)).copied()
    }

    /// The primary of `shard`, or `None` while the shard is stopped.
    pub fn primary_of(&self, shard: ShardId) -> Option<NodeId> {
        self.shards.get(&shard).filter(|record| record.is_live()).map(|record| record.primary)
    }

    /// The slots that `shard` owns, in order.
    pub fn slots_of(&self, shard: ShardId) -> Vec<Slot> {
        let owned = self.owners.iter().enumerate().filter(|(_, owner)| **owner == shard);
        owned.map(|(slot, _)| Slot(slot as u16)).collect()
    }

    /// The move of which `shard` is the source or the target.
    pub fn move_of(&self, shard: ShardId) -> Option<&Move> {
        self.moves.iter().find(|it| it.source == shard || it.target == shard)
    }

    /// The node that computes the cut: the primary of the lowest live shard.
    pub fn coordinator(&self) -> Option<NodeId> {
        self.live().next().map(|(_, record)| record.primary)
    }

    pub(crate) fn live(&self) -> impl Iterator<Item = (ShardId, &ShardRecord)> {
        self.shards.iter().filter(|(_, record)| record.is_live()).map(|(&id, record)| (id, record))
    }

    /// The cut at which an earlier world-line ended, if that is still on record.
    pub(crate) fn frozen_cut(&self, ended: WorldLine) -> Option<CommitNumber> {
        let age = self.world_line.0.checked_sub(ended.0)? as usize;
        self.frozen_cuts.get(self.frozen_cuts.len().checked_sub(age)?).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_spread_evenly() {
        let shards = [0, 1, 2].map(|node| vec![NodeId(node)]);
        let membership = Membership::new(ClusterId(1), &shards, 16_384).unwrap();
        let counts = [0, 1, 2].map(|shard| membership.slots_of(ShardId(shard)).len());
        assert_eq!(counts, [5462, 5461, 5461]);
        assert_eq!(membership.owner(Slot(16_384)), None);
    }

    #[test]
    fn a_bad_layout_is_refused_with_its_cause() {
        let error = |shards: &[Vec<NodeId>]| {
            Membership::new(ClusterId(1), shards, 8).unwrap_err().to_string()
        };
        assert_eq!(error(&[]), "a cluster needs at least one shard");
        assert_eq!(error(&[vec![NodeId(4)], vec![]]), "shard 1 has no node");
        assert_eq!(error(&[vec![NodeId(4)], vec![NodeId(4)]]), "node 4 is listed twice");
        assert_eq!(error(&[(0..9).map(NodeId).collect()]), "shard 0 has more than 8 nodes");
        let shards: Vec<_> = (0..1025).map(|node| vec![NodeId(node)]).collect();
        assert_eq!(error(&shards), "a cluster can have at most 1024 shards");
    }
}
