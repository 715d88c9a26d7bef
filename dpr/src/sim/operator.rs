//! An operator who adds and removes shards and nodes, each time through a node whose view may be old.

use super::Checked;
use super::world::World;
use crate::{ChangeError, NodeId, ShardId, Slot, Transaction, Update, View};
use rand::RngExt;
use rand::seq::IteratorRandom;

/// A task of several transactions. The operator keeps at it until it is done or the run heals.
#[derive(Clone, Copy)]
pub enum Plan {
    /// Add a shard, and then move a slot to it.
    Grow(ShardId),
    /// Move all slots away from a shard, and then remove it. If true, add a shard afterwards.
    Shrink(ShardId, bool),
}

impl World {
    pub fn plan_to_grow(&mut self) {
        let highest = self.etcd.view.membership.shards.keys().next_back().unwrap();
        self.plan = Some(Plan::Grow(ShardId(highest.0 + 1)));
    }

    /// It prefers the highest shard, whose id the next new shard gets.
    pub fn plan_to_shrink(&mut self) {
        let shards = &self.etcd.view.membership.shards;
        if self.plan.is_none() && shards.len() > 1 {
            let candidates = if self.rng.random() { 1 } else { shards.len() };
            let shard = shards.keys().rev().take(candidates).choose(&mut self.rng).unwrap();
            self.plan = Some(Plan::Shrink(*shard, self.rng.random()));
        }
    }

    pub fn follow_plan(&mut self) {
        let Some(plan) = self.plan.filter(|_| !self.is_healed()) else { return };
        let node = self.any_node();
        let Some(process) = &self.host(node).process else { return };
        let view = process.node.view().clone();
        let transaction = match plan {
            Plan::Grow(shard) => self.grow(&view, shard),
            Plan::Shrink(shard, then_grows) => self.shrink(&view, shard, then_grows),
        };
        if let Some(transaction) = transaction {
            self.propose(node, &transaction);
        }
    }

    pub fn add_replica(&mut self, node: NodeId) {
        let (shard, Some(new)) = (self.any_shard(), self.unused_nodes(1).pop()) else { return };
        self.change_through(node, |view| view.add_replica(shard, new));
    }

    pub fn remove_node(&mut self, node: NodeId) {
        let removed = self.any_node();
        self.change_through(node, |view| view.remove_node(removed));
    }

    pub fn hand_over(&mut self, node: NodeId) {
        let until = self.clock(node) + self.scenario.config.lease;
        let process = self.process(node);
        if process.node.hand_over() {
            process.handed_over = process.node.term().map(|(_, term)| (term, until));
            self.counts.handovers += 1;
        }
    }

    /// A node that has handed its shard over does not propose to take it back within a lease.
    pub fn check_stands_back(&mut self, node: NodeId, transaction: &Transaction) -> Checked {
        let now = self.clock(node);
        if let Some((term, until)) = self.process(node).handed_over
            && let Update::Membership(next) = &transaction.update
            && let Some(record) = next.shard_of(node).map(|shard| &next.shards[&shard])
        {
            let takes_back = record.primary == node && record.term.0 == term.0 + 1;
            ensure!(!takes_back || now >= until, "{node:?} takes back what it handed over");
        }
        Ok(())
    }

    pub fn any_shard(&mut self) -> ShardId {
        *self.etcd.view.membership.shards.keys().choose(&mut self.rng).unwrap()
    }

    fn grow(&mut self, view: &View, shard: ShardId) -> Option<Transaction> {
        let current = self.etcd.view.membership.clone();
        if current.shards.keys().next_back() < Some(&shard) {
            let count = self.rng.random_range(1..=2);
            let added = view.add_shard(&self.unused_nodes(count));
            self.plan.take_if(|_| added.is_err());
            return added.ok();
        }
        if current.owners.contains(&shard) || !current.shards.contains_key(&shard) {
            self.plan = None;
            return None;
        }
        let slot = self.any_slot();
        view.start_move(slot..Slot(slot.0 + 1), shard).ok()
    }

    fn shrink(&mut self, view: &View, shard: ShardId, then_grows: bool) -> Option<Transaction> {
        if !self.etcd.view.membership.shards.contains_key(&shard) {
            self.plan = None;
            if then_grows {
                self.plan_to_grow();
            }
            return None;
        }
        view.remove_shard(shard).ok().or_else(|| {
            let slots = view.membership.slots_of(shard);
            let run = slots.chunk_by(|a, b| a.0 + 1 == b.0).next()?;
            view.start_move(run[0]..Slot(run[0].0 + run.len() as u16), self.any_shard()).ok()
        })
    }

    fn change_through(
        &mut self,
        node: NodeId,
        build: impl FnOnce(&View) -> Result<Transaction, ChangeError>,
    ) {
        if let Ok(transaction) = build(self.process(node).node.view()) {
            self.propose(node, &transaction);
        }
    }

    /// Up to `count` nodes that have never held a shard.
    fn unused_nodes(&self, count: usize) -> Vec<NodeId> {
        self.nodes().filter(|node| !self.used.contains(node)).take(count).collect()
    }
}
