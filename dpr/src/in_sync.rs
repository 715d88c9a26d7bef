//! A primary's side of failover: its replicas' leases and acknowledgements, and the in-sync set.
//!
//! The primary *requires* a replica if it neither serves without that replica's lease nor reports
//! without its acknowledgement. It requires every node that etcd has, or may come to have, in the
//! in-sync set.

use crate::id::{NodeId, ShardId};
use crate::membership::ShardRecord;
use crate::message::{Grant, Message};
use crate::number::CommitNumber;
use crate::rule::Rule;
use crate::step::{Resend, Step};
use std::collections::BTreeMap;
use std::time::Duration;

const HEARTBEATS_PER_LEASE: u32 = 8;
/// The primary gives up this part of each lease, for clocks that run at different rates.
const DRIFT_DIVISOR: u32 = 20;

#[derive(Clone, Copy, PartialEq)]
enum ReplicaState {
    /// Not required.
    Outside,
    /// Not required, since it could hold up the cut. It has yet to store the commit that was the
    /// last one sealed at this time.
    Behind(CommitNumber, Duration),
    /// Required, and to be proposed once it has stored this commit.
    CatchingUp(CommitNumber),
    /// Required, since a transaction that adds it to this version may still apply.
    Proposed(u64),
    InSync,
}

struct Replica {
    state: ReplicaState,
    /// The time in the last heartbeat that it answered.
    granted_at: Option<Duration>,
    stored: CommitNumber,
    /// When it was last heard to have stored more, or everything.
    progressed_at: Duration,
    leaving: bool,
}

impl Replica {
    /// A replica is dropped after half a lease, so that its lease outlasts the transaction.
    fn is_healthy(&self, step: &Step) -> bool {
        !self.leaving && step.now < self.progressed_at + step.config.lease / 2
    }

    fn lease_until(&self, lease: Duration) -> Duration {
        let margin =
            if Rule::LeaseAllowsForDrift.holds() { lease / DRIFT_DIVISOR } else { Duration::ZERO };
        self.granted_at.map_or(Duration::ZERO, |at| at + lease - margin)
    }

    /// The next state, where etcd does not have it in the in-sync set.
    fn next_state(&self, step: &Step, sealed: CommitNumber) -> ReplicaState {
        let version = step.view.membership.version;
        let is_healthy = self.is_healthy(step) && step.now < self.lease_until(step.config.lease);
        match self.state {
            ReplicaState::Proposed(to)
                if to == version && Rule::ProposedReplicaStaysRequired.holds() =>
            {
                self.state
            }
            _ if !is_healthy => ReplicaState::Outside,
            ReplicaState::CatchingUp(commit)
                if self.stored >= commit || !Rule::ReplicaCatchesUpFirst.holds() =>
            {
                ReplicaState::Proposed(version)
            }
            ReplicaState::CatchingUp(_) => self.state,
            ReplicaState::Behind(commit, _) if self.stored < commit => self.state,
            ReplicaState::Behind(_, since) if step.now < since + step.config.lease / 2 => {
                ReplicaState::CatchingUp(sealed)
            }
            _ => ReplicaState::Behind(sealed, step.now),
        }
    }
}

#[derive(Default)]
pub(crate) struct InSync {
    replicas: BTreeMap<NodeId, Replica>,
    heartbeat: Resend<()>,
}

impl InSync {
    /// Follows the shard's list of nodes. No transaction that is still under way can make a removed
    /// node in sync, since the removal changed the version.
    pub fn reconfigure(&mut self, record: &ShardRecord, now: Duration) {
        self.replicas.retain(|node, _| record.nodes.contains(node));
        for &node in record.nodes.iter().filter(|&&node| node != record.primary) {
            let is_in_sync = record.in_sync.contains(&node);
            self.replicas.entry(node).or_insert(Replica {
                state: if is_in_sync { ReplicaState::InSync } else { ReplicaState::Outside },
                granted_at: None,
                stored: CommitNumber::ZERO,
                progressed_at: now,
                leaving: false,
            });
        }
    }

    /// Takes a grant of this term.
    pub fn granted(&mut self, from: NodeId, grant: Grant, sealed: CommitNumber, now: Duration) {
        let Some(replica) = self.replicas.get_mut(&from) else { return };
        if grant.stored >= sealed || grant.stored > replica.stored {
            replica.progressed_at = now;
        }
        replica.stored = replica.stored.max(grant.stored);
        if Some(grant.sent_at) >= replica.granted_at {
            let from_sending = Rule::LeaseCountsFromHeartbeat.holds();
            replica.granted_at = Some(if from_sending { grant.sent_at } else { now });
            replica.leaving = grant.leaving;
        }
    }

    /// Sends heartbeats, and proposes to drop silent replicas and to add those that have caught up.
    pub fn step(&mut self, step: &mut Step, shard: ShardId, sealed: CommitNumber) {
        let record = &step.view.membership.shards[&shard];
        let beats = self.heartbeat.is_due((), step.now, step.config.lease / HEARTBEATS_PER_LEASE);
        let mut is_settled = true;
        for (&node, replica) in &mut self.replicas {
            if beats {
                step.send(node, Message::Heartbeat { term: record.term, sent_at: step.now });
            }
            if record.in_sync.contains(&node) {
                replica.state = ReplicaState::InSync;
                is_settled &= replica.is_healthy(step);
            } else {
                replica.state = replica.next_state(step, sealed);
                is_settled &= !matches!(replica.state, ReplicaState::Proposed(_));
            }
        }
        if !is_settled {
            // If a proposed replica has gone silent, this leaves the set as it is. The new version
            // then rules out the earlier transaction.
            let members = self.replicas.iter().filter(|(_, it)| {
                matches!(it.state, ReplicaState::InSync | ReplicaState::Proposed(_))
                    && it.is_healthy(step)
            });
            let in_sync = members.map(|(&node, _)| node).chain([record.primary]).collect();
            step.propose(|view| Some(view.set_in_sync(shard, in_sync)));
        }
    }

    /// The last commit on the disks of all required replicas, or `None` if there is no such replica.
    pub fn stored(&self) -> Option<CommitNumber> {
        self.required().map(|replica| replica.stored).min()
    }

    /// When the first lease of a required replica ends.
    pub fn lease_until(&self, lease: Duration) -> Duration {
        let ends = self.required().map(|replica| replica.lease_until(lease));
        ends.min().filter(|_| Rule::PrimaryNeedsLeases.holds()).unwrap_or(Duration::MAX)
    }

    fn required(&self) -> impl Iterator<Item = &Replica> {
        self.replicas.values().filter(|replica| match replica.state {
            ReplicaState::Outside | ReplicaState::Behind(..) => false,
            ReplicaState::CatchingUp(_) | ReplicaState::Proposed(_) => {
                Rule::ReplicaIsRequiredFirst.holds()
            }
            ReplicaState::InSync => true,
        })
    }
}
