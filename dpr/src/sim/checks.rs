//! The invariants. Each is checked after every event that could violate it.

use super::Checked;
use super::store::WriteId;
use super::world::World;
use crate::{
    Access, CommitNumber, CommitStatus, History, Membership, NodeId, ShardId, ShardRecord,
    ShardState, Slot, View,
};

impl World {
    /// Follows a change of etcd in the oracle.
    pub fn check_etcd(&mut self, old: &View) -> Checked {
        let view = self.etcd.view.clone();
        let (before, after) = (&old.membership, &view.membership);
        ensure!(view.cut >= old.cut, "the cut went back from {:?} to {:?}", old.cut, view.cut);
        ensure!(
            after.world_line == before.world_line || self.scenario.has_failures(),
            "a rollback with no failure"
        );
        if after.world_line > before.world_line {
            self.frozen_cuts.push(view.cut);
        }
        if after.version > before.version {
            self.check_membership(before, after)?;
        }
        let has_failed = !view.failed_shards().is_empty();
        self.failed_since_cut &= has_failed;
        if view.cut > old.cut {
            ensure!(!self.failed_since_cut, "the cut runs ahead of a failure");
            self.failed_since_cut = has_failed;
            after.live().try_for_each(|(shard, record)| self.check_closed(shard, record))?;
        }
        self.oracle.cover(view.cut, self.now)?;
        self.slots().try_for_each(|slot| self.check_durable(slot))
    }

    fn check_membership(&mut self, before: &Membership, after: &Membership) -> Checked {
        for (&shard, record) in &after.shards {
            self.used.extend(&record.nodes);
            let Some(earlier) = before.shards.get(&shard) else {
                self.counts.added_shards += 1;
                continue;
            };
            self.counts.failovers += u64::from(record.primary != earlier.primary);
            self.counts.added_replicas += u64::from(record.nodes.len() > earlier.nodes.len());
            self.counts.removed_nodes += u64::from(record.nodes.len() < earlier.nodes.len());
            if earlier.is_live() && !record.is_live() {
                self.oracle.lose(shard, CommitNumber::ZERO);
            }
        }
        for &shard in before.shards.keys().filter(|shard| !after.shards.contains_key(shard)) {
            self.counts.removed_shards += 1;
            let mut pending = self.oracle.pending.iter().map(|id| &self.oracle.writes[id.0]);
            ensure!(pending.all(|it| it.shard != shard), "{shard:?} is gone with a pending write");
        }
        let begun = after.moves.iter().filter(|it| !before.moves.contains(it)).count() as u64;
        ensure!(after.moves_begun == before.moves_begun + begun, "moves are miscounted");
        let changes = before.owner_changes + u64::from(after.owners != before.owners);
        ensure!(after.owner_changes == changes, "changes of owner are miscounted");
        Ok(())
    }

    pub fn check_disk(&self, node: NodeId) -> Checked {
        let membership = &self.etcd.view.membership;
        let slots = membership.shard_of(node).map(|shard| membership.slots_of(shard));
        slots.into_iter().flatten().try_for_each(|slot| self.check_durable(slot))
    }

    /// No other node, not even a paused one, serves a slot that `node` serves.
    pub fn check_one_server(&mut self, node: NodeId) -> Checked {
        if self.process(node).node.term().is_none() {
            return Ok(());
        }
        for slot in self.slots() {
            if self.admits(node, slot, Access::Read) {
                let last = self.servers[usize::from(slot.0)].replace(node);
                let other =
                    last.filter(|&last| last != node && self.admits(last, slot, Access::Read));
                ensure!(other.is_none(), "two servers: {node:?} and {other:?} of {slot:?}");
            }
        }
        Ok(())
    }

    /// A primary has keys only of its own slots, and of those that it is importing.
    pub fn check_no_foreign_keys(&mut self, node: NodeId) -> Checked {
        let process = self.process(node);
        let Some((shard, _)) = process.node.term() else { return Ok(()) };
        let membership = &process.node.view().membership;
        for slot in process.store.values.keys() {
            let is_moving = membership.move_of(shard).is_some_and(|it| it.slots.contains(slot));
            ensure!(
                is_moving || membership.owner(*slot) == Some(shard),
                "foreign key: {slot:?} on {node:?}"
            );
        }
        Ok(())
    }

    /// Notes a write in `commit`. No write outside the cut may be older than the bound.
    pub fn check_bounded_loss(&mut self, node: NodeId, commit: CommitNumber) -> Checked {
        let (now, bound) = (self.clock(node), self.scenario.config.max_uncommitted);
        let process = self.process(node);
        process.uncommitted.push_back((commit, now));
        while process.uncommitted.front().is_some_and(|it| it.0 <= process.node.view().cut) {
            process.uncommitted.pop_front();
        }
        let age = process.uncommitted.front().map(|&(_, since)| now - since);
        ensure!(age <= Some(bound), "unbounded loss: {node:?} has a write of age {age:?}");
        Ok(())
    }

    /// Asks `node` for the status of a write, and checks the answer.
    pub fn check_status(
        &mut self,
        node: NodeId,
        commit: CommitNumber,
        id: WriteId,
    ) -> Checked<CommitStatus> {
        let status = self.process(node).node.commit_status(commit);
        ensure!(status != CommitStatus::Unknown || self.may_forget(), "{commit:?} is forgotten");
        self.oracle.told(id, status).map(|()| status)
    }

    /// If the last `sync` of a client is durable, so is all that the client had seen by then.
    pub fn check_sync(&mut self, node: NodeId) -> Checked<Option<CommitStatus>> {
        let Some((commit, seen)) = self.host(node).client.synced.clone() else { return Ok(None) };
        let status = self.process(node).node.commit_status(commit);
        if status == CommitStatus::Durable {
            seen.into_iter().try_for_each(|id| self.oracle.told(id, status))?;
        }
        Ok(Some(status))
    }

    /// True once there have been more failures than etcd and the nodes keep apart.
    pub fn may_forget(&self) -> bool {
        self.frozen_cuts.len() > Membership::FROZEN_CUTS.min(History::ROLLBACKS)
    }

    /// Every shard has a primary and all its replicas, and no move is under way.
    pub fn check_whole(&self) -> Checked {
        let membership = &self.etcd.view.membership;
        ensure!(membership.moves.is_empty(), "a move does not end");
        for (shard, record) in &membership.shards {
            ensure!(record.is_live() && record.in_sync == record.nodes, "{shard:?} is {record:?}");
        }
        Ok(())
    }

    /// The cluster is whole, serves every slot, and has told every client the truth about each write.
    pub fn check_settled(&mut self) -> Checked {
        self.check_whole()?;
        let write = Access::Write(self.etcd.view.membership.world_line);
        for slot in self.slots() {
            let server = self.servers[usize::from(slot.0)];
            ensure!(
                server.is_some_and(|it| self.admits(it, slot, write)),
                "{slot:?} is not served"
            );
        }
        ensure!(self.oracle.pending.is_empty(), "{:?} stay pending", self.oracle.pending);
        for node in self.nodes() {
            let process = self.host(node).process.as_ref().ok_or("a node is down")?;
            ensure!(!process.node.is_probing(), "a probe does not end");
            for (commit, id) in self.host(node).client.written.clone() {
                let status = self.check_status(node, commit, id)?;
                ensure!(status != CommitStatus::Pending, "{commit:?} is still called pending");
            }
            ensure!(self.check_sync(node)? != Some(CommitStatus::Pending), "a sync does not end");
        }
        Ok(())
    }

    /// The primary of a live shard can make no more writes that a new cut covers.
    fn check_closed(&self, shard: ShardId, record: &ShardRecord) -> Checked {
        let process = self.hosts[record.primary.0 as usize].process.as_ref();
        if let Some(process) = process
            && let ShardState::Live { incarnation, .. } = record.state
            && incarnation == process.incarnation
        {
            let has_joined = process.node.term() == Some((shard, record.term));
            let is_closed = has_joined && process.store.open > self.etcd.view.cut;
            ensure!(is_closed, "the cut covers an open commit of {shard:?}");
        }
        Ok(())
    }

    /// Whichever in-sync node took over now, it would recover the last durable write of `slot`.
    fn check_durable(&self, slot: Slot) -> Checked {
        let view = &self.etcd.view;
        let shard = view.membership.owner(slot).unwrap();
        let expected = self.oracle.latest_durable(slot);
        for node in &view.membership.shards[&shard].in_sync {
            let log = self.hosts[node.0 as usize].disk.up_to(view.recovery_point(shard));
            let found = log.values.get(&slot).copied();
            ensure!(
                found == expected,
                "wrong disk: {node:?} has {found:?} for {expected:?} in {slot:?}"
            );
        }
        Ok(())
    }

    fn admits(&self, node: NodeId, slot: Slot, access: Access) -> bool {
        let process = self.hosts[node.0 as usize].process.as_ref();
        process.is_some_and(|it| it.service.admit(slot, access, self.clock(node)).is_ok())
    }

    fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..self.scenario.slots).map(Slot)
    }
}
