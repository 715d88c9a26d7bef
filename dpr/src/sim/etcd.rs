//! etcd: conditional writes, and leases that list the running nodes.

use crate::rule::Rule;
use crate::{CommitNumber, Incarnation, Membership, NodeId, Transaction, Update, View};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub struct Etcd {
    pub view: View,
    lease_ends: BTreeMap<NodeId, Duration>,
}

impl Etcd {
    pub fn new(membership: Membership) -> Self {
        let membership = Arc::new(membership);
        let view = View {
            revision: 1,
            membership,
            cut: CommitNumber::ZERO,
            cut_version: 0,
            alive: Arc::default(),
        };
        Self { view, lease_ends: BTreeMap::new() }
    }

    /// Applies a transaction if its conditions hold.
    pub fn apply(&mut self, Transaction { if_version, if_cut, update }: Transaction) {
        let is_unchecked = matches!(update, Update::Cut(_)) && !Rule::CutChecksMembership.holds();
        if (if_version != self.view.membership.version && !is_unchecked)
            || if_cut.is_some_and(|cut| cut != self.view.stored_cut())
        {
            return;
        }
        self.view.revision += 1;
        match update {
            Update::Cut(cut) => (self.view.cut, self.view.cut_version) = (cut.commit, cut.version),
            Update::Membership(mut next) => {
                if !Rule::RestartIsFailure.holds() {
                    self.overlook_restart(Arc::make_mut(&mut next));
                }
                self.view.membership = next;
            }
        }
    }

    pub fn renew(&mut self, node: NodeId, incarnation: Incarnation, until: Duration) {
        self.lease_ends.insert(node, until);
        if !self.view.is_alive(node, incarnation) {
            Arc::make_mut(&mut self.view.alive).insert(node, incarnation);
            self.view.revision += 1;
        }
    }

    /// Ends the leases for which `is_over` is true of the node and the lease's end.
    pub fn expire(&mut self, is_over: impl Fn(NodeId, Duration) -> bool) {
        self.lease_ends.retain(|&node, &mut end| !is_over(node, end));
        if self.lease_ends.len() < self.view.alive.len() {
            Arc::make_mut(&mut self.view.alive)
                .retain(|node, _| self.lease_ends.contains_key(node));
            self.view.revision += 1;
        }
    }

    /// Takes the new world-line out of `next` if all the primaries that it stops are running again.
    fn overlook_restart(&self, next: &mut Membership) {
        let old = &self.view.membership;
        let mut stopped =
            old.live().filter(|(shard, _)| next.shards.get(shard).is_some_and(|it| !it.is_live()));
        if stopped.all(|(_, record)| self.view.alive.contains_key(&record.primary)) {
            next.world_line = old.world_line;
            next.frozen_cuts = old.frozen_cuts.clone();
        }
    }
}
