//! Holds what a node knows of the cluster's shape: who owns each slot, and how to reach them.

use super::peers::Peer;
use nibble_dpr::{Membership, NodeId, ShardId, Slot, Term};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

#[derive(Default)]
pub(super) struct Routes {
    /// `None` until the cluster is formed.
    pub membership: Option<Arc<Membership>>,
    /// Whether etcd has ever answered.
    pub has_heard: bool,
    /// The running nodes, this one included, and the members that were running earlier.
    pub peers: BTreeMap<NodeId, Arc<Peer>>,
    /// The shard of which this node keeps a copy.
    pub shard: Option<ShardId>,
    /// This node's term, while it is a primary.
    pub term: Option<Term>,
    /// The shards that own a slot, in order.
    pub owners: Vec<ShardId>,
    /// A slot of this node's shard.
    pub own_slot: Option<Slot>,
}

impl Routes {
    pub fn set_membership(
        &mut self,
        membership: Arc<Membership>,
        node: NodeId,
        term: Option<Term>,
    ) {
        (self.shard, self.term) = (membership.shard_of(node), term);
        self.owners = membership.owners.clone();
        self.owners.dedup();
        self.owners.sort_unstable();
        self.owners.dedup();
        let own_slot = membership.owners.iter().position(|&owner| Some(owner) == self.shard);
        self.own_slot = own_slot.map(|slot| Slot(slot as u16));
        self.membership = Some(membership);
    }

    /// A number that rises when a slot's owner or a primary changes. A position in a scan is valid only
    /// until then, since each store has its own order of keys.
    pub fn epoch(&self) -> u64 {
        self.membership.as_ref().map_or(0, |it| it.owner_changes + it.primary_changes)
    }

    /// Whether this node's shard owns `slot`.
    pub fn owns(&self, slot: u16) -> bool {
        self.membership.as_ref().is_some_and(|it| it.owner(Slot(slot)) == self.shard)
    }
}

/// The routes in figures.
#[derive(Default)]
pub(super) struct Summary {
    pub shards: u64,
    pub shards_down: u64,
    /// The other running nodes.
    pub peers: u64,
    /// The slots of this node's shard.
    pub slots: u64,
    pub moves: u64,
    pub is_member: bool,
    pub is_primary: bool,
    pub is_in_sync: bool,
}

impl Summary {
    pub fn of(routes: &Routes, node: NodeId) -> Self {
        let peers =
            routes.peers.values().filter(|peer| peer.is_running() && peer.id != node).count()
                as u64;
        let Some(membership) = &routes.membership else { return Self { peers, ..Self::default() } };
        Self {
            shards: membership.shards.len() as u64,
            shards_down: membership.shards.values().filter(|record| !record.is_live()).count()
                as u64,
            peers,
            slots: membership.owners.iter().filter(|&&owner| Some(owner) == routes.shard).count()
                as u64,
            moves: membership.moves.len() as u64,
            is_member: routes.shard.is_some(),
            is_primary: routes.term.is_some(),
            is_in_sync: routes
                .shard
                .is_some_and(|shard| membership.shards[&shard].in_sync.contains(&node)),
        }
    }
}

/// The primary that `node` must follow, and its term.
pub(super) fn upstream_of(membership: &Membership, node: NodeId) -> Option<(NodeId, Term)> {
    let record = &membership.shards[&membership.shard_of(node)?];
    (record.is_live() && record.primary != node).then_some((record.primary, record.term))
}

/// The ranges of slots that `shard` owns.
pub(super) fn ranges_of(membership: &Membership, shard: ShardId) -> Vec<Range<u16>> {
    let (mut ranges, mut start) = (Vec::new(), 0);
    for same in membership.owners.chunk_by(|a, b| a == b) {
        let end = start + same.len() as u16;
        ranges.extend((same[0] == shard).then_some(start..end));
        start = end;
    }
    ranges
}
