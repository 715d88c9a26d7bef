//! The transactions with which an operator adds and removes shards and nodes.
//!
//! Each applies only to the view that it was built from. The caller builds it again from each new
//! view, until one shows the change.

use crate::changes::record;
use crate::id::{NodeId, ShardId, Term};
use crate::membership::{Membership, ShardRecord};
use crate::view::{Transaction, View};
use std::fmt;

/// Why a shard or a node cannot be added or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeError {
    /// The cluster has [`Membership::MAX_SHARDS`] shards, or one with the highest possible id.
    TooManyShards,
    /// The shard would have more than [`Membership::MAX_SHARD_NODES`] nodes.
    TooManyNodes,
    /// The list of nodes is empty.
    NoNodes,
    /// This node is in the list twice.
    Repeated(NodeId),
    /// This node is in this shard already.
    AlreadyInShard(NodeId, ShardId),
    /// This shard does not exist.
    NoSuchShard(ShardId),
    /// This node is in no shard.
    NotInShard(NodeId),
    /// This node is the primary of this shard, or was its last one.
    IsPrimary(NodeId, ShardId),
    /// This shard owns slots.
    OwnsSlots(ShardId),
    /// This shard takes part in a move.
    InMove(ShardId),
    /// This shard has a primary, and so is not lost.
    IsLive(ShardId),
    /// This in-sync node of this shard is running, and so the shard is not lost.
    HasCopy(NodeId, ShardId),
    /// This shard is to take over slots, but is stopped.
    HeirNotLive(ShardId),
}

impl fmt::Display for ChangeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::TooManyShards => {
                write!(f, "a cluster can have at most {} shards", Membership::MAX_SHARDS)
            }
            Self::TooManyNodes => {
                write!(f, "a shard can have at most {} nodes", Membership::MAX_SHARD_NODES)
            }
            Self::NoNodes => write!(f, "a shard needs at least one node"),
            Self::Repeated(NodeId(node)) => write!(f, "node {node} is listed twice"),
            Self::AlreadyInShard(NodeId(node), ShardId(shard)) => {
                write!(f, "node {node} is in shard {shard} already")
            }
            Self::NoSuchShard(ShardId(shard)) => write!(f, "there is no shard {shard}"),
            Self::NotInShard(NodeId(node)) => write!(f, "node {node} is in no shard"),
            Self::IsPrimary(NodeId(node), ShardId(shard)) => write!(
                f,
                "node {node} is the primary of shard {shard}, or was its last: \
                 let another node take over first, or remove the shard"
            ),
            Self::OwnsSlots(ShardId(shard)) => {
                write!(f, "shard {shard} owns slots: move them to other shards first")
            }
            Self::InMove(ShardId(shard)) => {
                write!(f, "shard {shard} takes part in a move: wait for it to end, or abort it")
            }
            Self::IsLive(ShardId(shard)) => {
                write!(f, "shard {shard} has a primary: move its slots away, and then remove it")
            }
            Self::HasCopy(NodeId(node), ShardId(shard)) => write!(
                f,
                "node {node} is running with a copy of shard {shard}: wait for it to take over"
            ),
            Self::HeirNotLive(ShardId(shard)) => {
                write!(f, "shard {shard} has no primary: give the slots to a shard that has one")
            }
        }
    }
}

impl std::error::Error for ChangeError {}

impl View {
    /// Adds a shard with no slots, whose id is one above the highest. None of `nodes` may ever have
    /// held a shard, since they all count as in sync.
    pub fn add_shard(&self, nodes: &[NodeId]) -> Result<Transaction, ChangeError> {
        let shards = &self.membership.shards;
        let id = shards.keys().next_back().map_or(Some(0), |highest| highest.0.checked_add(1));
        let id = id.filter(|_| shards.len() < Membership::MAX_SHARDS);
        let shard = ShardId(id.ok_or(ChangeError::TooManyShards)?);
        if nodes.len() > Membership::MAX_SHARD_NODES {
            return Err(ChangeError::TooManyNodes);
        }
        for (index, &node) in nodes.iter().enumerate() {
            self.check_has_no_shard(node)?;
            if nodes[..index].contains(&node) {
                return Err(ChangeError::Repeated(node));
            }
        }
        // A removed shard may have had this id, and its reports may still arrive. No term is above
        // the version, so theirs are lower than any of this shard's primaries will have.
        let term = Term(self.membership.version);
        let record = ShardRecord::new(nodes, term).ok_or(ChangeError::NoNodes)?;
        Ok(self.change(|next| next.shards.extend([(shard, record)])))
    }

    /// Adds a node that has never held a shard. The primary makes it in sync once it has caught up.
    pub fn add_replica(&self, shard: ShardId, node: NodeId) -> Result<Transaction, ChangeError> {
        let count = self.shard(shard)?.nodes.len();
        self.check_has_no_shard(node)?;
        if count >= Membership::MAX_SHARD_NODES {
            return Err(ChangeError::TooManyNodes);
        }
        Ok(self.change(|next| record(next, shard).nodes.extend([node])))
    }

    /// Takes a replica out of its shard. If it is running, it goes on as a node with no shard.
    pub fn remove_node(&self, node: NodeId) -> Result<Transaction, ChangeError> {
        let shard = self.membership.shard_of(node).ok_or(ChangeError::NotInShard(node))?;
        if self.shard(shard)?.primary == node {
            return Err(ChangeError::IsPrimary(node, shard));
        }
        Ok(self.change(|next| {
            let record = record(next, shard);
            record.nodes.remove(&node);
            record.enrolled.remove(&node);
            record.in_sync.remove(&node);
        }))
    }

    /// Removes a shard that has no slots. Its nodes go on as nodes with no shard.
    ///
    /// This needs no rollback, since the cut covered its last write before its last slot moved.
    pub fn remove_shard(&self, shard: ShardId) -> Result<Transaction, ChangeError> {
        self.shard(shard)?;
        if self.membership.move_of(shard).is_some() {
            return Err(ChangeError::InMove(shard));
        }
        if self.membership.owners.contains(&shard) {
            return Err(ChangeError::OwnsSlots(shard));
        }
        Ok(self.change(|next| drop(next.shards.remove(&shard))))
    }

    /// Removes a stopped shard whose every copy is lost, and gives its slots to `heir` without their keys.
    ///
    /// The process of its last primary must have ended. One that is only cut off would go on serving.
    pub fn abandon_shard(&self, shard: ShardId, heir: ShardId) -> Result<Transaction, ChangeError> {
        let lost = self.shard(shard)?;
        if lost.is_live() {
            return Err(ChangeError::IsLive(shard));
        }
        if let Some(&node) = lost.in_sync.iter().find(|node| self.alive.contains_key(node)) {
            return Err(ChangeError::HasCopy(node, shard));
        }
        if !self.shard(heir)?.is_live() {
            return Err(ChangeError::HeirNotLive(heir));
        }
        Ok(self.change(|next| {
            next.shards.remove(&shard);
            next.owner_changes += u64::from(next.owners.contains(&shard));
            next.owners.iter_mut().filter(|owner| **owner == shard).for_each(|owner| *owner = heir);
        }))
    }

    fn shard(&self, shard: ShardId) -> Result<&ShardRecord, ChangeError> {
        self.membership.shards.get(&shard).ok_or(ChangeError::NoSuchShard(shard))
    }

    fn check_has_no_shard(&self, node: NodeId) -> Result<(), ChangeError> {
        let shard = self.membership.shard_of(node);
        shard.map_or(Ok(()), |shard| Err(ChangeError::AlreadyInShard(node, shard)))
    }
}

#[cfg(test)]
mod tests {
    use super::ChangeError::*;
    use super::*;
    use crate::{ClusterId, CommitNumber, Incarnation, Slot, Update};
    use std::sync::Arc;

    const FIRST: ShardId = ShardId(0);
    const SECOND: ShardId = ShardId(1);
    const THIRD: ShardId = ShardId(2);

    fn nodes(ids: impl IntoIterator<Item = u32>) -> Vec<NodeId> {
        ids.into_iter().map(NodeId).collect()
    }

    fn formed(shards: &[Vec<NodeId>]) -> View {
        let membership = Arc::new(Membership::new(ClusterId(1), shards, 4).unwrap());
        let alive = Arc::default();
        View { revision: 1, membership, cut: CommitNumber::ZERO, cut_version: 0, alive }
    }

    fn apply(view: &mut View, build: impl FnOnce(&View) -> Transaction) {
        let Update::Membership(next) = build(view).update else { panic!("it writes the cut") };
        view.membership = next;
    }

    fn start(view: &mut View, shard: ShardId, node: u32) {
        Arc::make_mut(&mut view.alive).insert(NodeId(node), Incarnation(1));
        apply(view, |view| view.join(shard, NodeId(node), Incarnation(1)));
    }

    #[test]
    fn a_bad_addition_is_refused() {
        let view = formed(&[nodes(0..8), nodes([8])]);
        let add_shard = |ids| view.add_shard(&nodes(ids)).unwrap_err();
        assert_eq!(add_shard(vec![]), NoNodes);
        assert_eq!(add_shard(vec![9, 9]), Repeated(NodeId(9)));
        assert_eq!(add_shard(vec![9, 8]), AlreadyInShard(NodeId(8), SECOND));
        assert_eq!(add_shard((9..18).collect()), TooManyNodes);
        assert!(view.add_shard(&nodes(9..17)).is_ok());
        let add_replica = |shard, node| view.add_replica(shard, NodeId(node)).unwrap_err();
        assert_eq!(add_replica(FIRST, 9), TooManyNodes);
        assert_eq!(add_replica(SECOND, 0), AlreadyInShard(NodeId(0), FIRST));
        assert_eq!(add_replica(THIRD, 9), NoSuchShard(THIRD));

        let mut view = formed(&(0..1023).map(|node| nodes([node])).collect::<Vec<_>>());
        apply(&mut view, |view| view.add_shard(&nodes([1023])).unwrap());
        assert_eq!(view.add_shard(&nodes([1024])).unwrap_err(), TooManyShards);
    }

    #[test]
    fn a_bad_removal_is_refused() {
        let mut view = formed(&[nodes([0]), nodes([1])]);
        assert_eq!(view.remove_node(NodeId(1)).unwrap_err(), IsPrimary(NodeId(1), SECOND));
        assert_eq!(view.remove_node(NodeId(2)).unwrap_err(), NotInShard(NodeId(2)));
        assert_eq!(view.remove_shard(FIRST).unwrap_err(), OwnsSlots(FIRST));
        assert_eq!(view.remove_shard(THIRD).unwrap_err(), NoSuchShard(THIRD));
        apply(&mut view, |view| view.add_shard(&nodes([2])).unwrap());
        assert!(view.remove_shard(THIRD).is_ok());
        start(&mut view, FIRST, 0);
        start(&mut view, THIRD, 2);
        apply(&mut view, |view| view.start_move(Slot(0)..Slot(1), THIRD).unwrap());
        assert_eq!(view.remove_shard(THIRD).unwrap_err(), InMove(THIRD));
    }

    /// Otherwise the coordinator would count a late report of the old shard for the new one.
    #[test]
    fn a_shard_with_the_id_of_a_removed_one_has_none_of_its_terms() {
        let mut view = formed(&[nodes([0])]);
        apply(&mut view, |view| view.add_shard(&nodes([1])).unwrap());
        (0..5).for_each(|_| start(&mut view, SECOND, 1));
        let last = view.membership.shards[&SECOND].term;
        apply(&mut view, |view| view.remove_shard(SECOND).unwrap());
        apply(&mut view, |view| view.add_shard(&nodes([2])).unwrap());
        start(&mut view, SECOND, 2);
        assert!(view.membership.shards[&SECOND].term.0 > last.0);
    }

    #[test]
    fn only_a_lost_shard_is_abandoned_and_its_heir_gets_its_slots() {
        let mut view = formed(&[nodes([0]), nodes([1])]);
        assert_eq!(view.abandon_shard(SECOND, FIRST).unwrap_err(), HeirNotLive(FIRST));
        assert_eq!(view.abandon_shard(SECOND, SECOND).unwrap_err(), HeirNotLive(SECOND));
        assert_eq!(view.abandon_shard(SECOND, THIRD).unwrap_err(), NoSuchShard(THIRD));
        start(&mut view, FIRST, 0);
        start(&mut view, SECOND, 1);
        assert_eq!(view.abandon_shard(SECOND, FIRST).unwrap_err(), IsLive(SECOND));
        apply(&mut view, |view| view.mark_down(&[SECOND]).unwrap());
        assert_eq!(view.abandon_shard(SECOND, FIRST).unwrap_err(), HasCopy(NodeId(1), SECOND));

        Arc::make_mut(&mut view.alive).remove(&NodeId(1));
        apply(&mut view, |view| view.abandon_shard(SECOND, FIRST).unwrap());
        let membership = &view.membership;
        assert_eq!((&membership.owners[..], membership.owner_changes), (&[FIRST; 4][..], 1));
        assert_eq!(membership.shard_of(NodeId(1)), None);
        assert_eq!(view.recovery_point(SECOND), CommitNumber::ZERO);
    }
}
