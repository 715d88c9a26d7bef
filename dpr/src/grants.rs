//! A replica's side of failover: it grants leases, and takes over once the last one has ended.

use crate::id::{Incarnation, NodeId, ShardId, Term};
use crate::membership::ShardState;
use crate::message::{Grant, Message};
use crate::number::CommitNumber;
use crate::rule::Rule;
use crate::step::Step;
use std::time::Duration;

pub(crate) struct Grants {
    /// Every lease that this node has granted has ended by then.
    granted_until: Duration,
    /// The term and time of the last heartbeat.
    heartbeat: Option<(Term, Duration)>,
    sent: Option<Grant>,
    /// The version of the membership in which this node last proposed to join.
    join_proposed_in: Option<u64>,
    /// The term that this node has handed over, and until when it leaves the next to another node.
    handed_over: Option<(Term, Duration)>,
}

impl Grants {
    /// An earlier incarnation may have granted a lease just before `now`.
    pub fn new(now: Duration, lease: Duration) -> Self {
        let granted_until = if Rule::StartWaitsOutLease.holds() { now + lease } else { now };
        Self {
            granted_until,
            heartbeat: None,
            sent: None,
            join_proposed_in: None,
            handed_over: None,
        }
    }

    /// Keeps this node from following its own `term` as the primary before `until`.
    pub fn stand_back(&mut self, term: Term, until: Duration) {
        self.handed_over = Some((term, until)).filter(|_| Rule::HandoverStandsBack.holds());
    }

    /// Grants a lease if the heartbeat is from the shard's current primary.
    pub fn heartbeat(&mut self, step: &Step, shard: ShardId, term: Term, sent_at: Duration) {
        let record = &step.view.membership.shards[&shard];
        if record.term == term && record.is_live() {
            self.granted_until = step.now + step.config.lease;
            self.heartbeat = Some((term, sent_at));
        } else if !Rule::GrantsEndWithTerm.holds() {
            self.heartbeat = Some((term, sent_at));
        }
    }

    /// Answers the last heartbeat, and does so again whenever there is more to acknowledge.
    pub fn acknowledge(
        &mut self,
        step: &mut Step,
        shard: ShardId,
        stored: CommitNumber,
        leaving: bool,
    ) {
        let grant = self.heartbeat.map(|(term, sent_at)| Grant { term, sent_at, stored, leaving });
        if let Some(grant) = grant.filter(|_| grant != self.sent) {
            self.sent = Some(grant);
            step.send(step.view.membership.shards[&shard].primary, Message::Grant(grant));
        }
    }

    /// Proposes this node as the primary, if the shard has none and no other can still be serving.
    pub fn take_over(
        &mut self,
        step: &mut Step,
        shard: ShardId,
        node: NodeId,
        incarnation: Incarnation,
    ) {
        let record = &step.view.membership.shards[&shard];
        let ShardState::Stopped { clean, .. } = record.state else { return };
        if self.handed_over.is_some_and(|(term, until)| term == record.term && step.now < until) {
            return;
        }
        let has_data = record.in_sync.contains(&node) || !Rule::OnlyInSyncTakesOver.holds();
        let is_alone = clean
            || record.primary == node
            || step.now >= self.granted_until
            || !Rule::TakeoverWaitsOutLease.holds();
        if has_data && is_alone && step.view.is_alive(node, incarnation) {
            self.join_proposed_in = Some(step.view.membership.version);
            step.propose(|view| Some(view.join(shard, node, incarnation)));
        }
    }

    /// Makes sure that no join of this node applies after its process has ended.
    pub fn rule_out_join(&self, step: &mut Step) {
        if self.may_yet_join(step.view.membership.version) {
            step.propose(|view| Some(view.fence()));
        }
    }

    /// True if a transaction of this node may still make it the primary.
    pub fn may_yet_join(&self, version: u64) -> bool {
        self.join_proposed_in == Some(version) && Rule::StopFencesJoin.holds()
    }
}
