//! A node: its roles, and how views, messages and time change them.

mod operations;
mod start;

pub use start::StartError;

use crate::config::Config;
use crate::grants::Grants;
use crate::history::History;
use crate::id::{Incarnation, NodeId, ShardId, Term};
use crate::membership::ShardState;
use crate::message::{Action, Message};
use crate::number::{CommitNumber, WorldLine};
use crate::primary::Primary;
use crate::rule::Rule;
use crate::session::Session;
use crate::shard::Shard;
use crate::step::{Outbox, Step};
use crate::view::View;
use std::time::Duration;

/// One incarnation of a node in a cluster: a primary, a replica, or a node with no shard.
///
/// The daemon makes one call at a time, and lets no operation run on the store during a call. After
/// any call that takes `&mut self` it calls [`Node::step`], and also every few milliseconds.
pub struct Node {
    id: NodeId,
    incarnation: Incarnation,
    config: Config,
    view: View,
    /// The shard of which it keeps a copy.
    shard: Option<ShardId>,
    primary: Option<Primary>,
    grants: Grants,
    session: Session,
    history: History,
    /// The world-line of the history on disk.
    saved: Option<WorldLine>,
    /// The shards that this node is to mark as down.
    failed: Vec<ShardId>,
    stopping: bool,
    /// True from [`Node::hand_over`] until the term ends.
    handing_over: bool,
    outbox: Outbox,
}

impl Node {
    /// The last view that it was given.
    pub fn view(&self) -> &View {
        &self.view
    }

    /// Its rollback history, which may be ahead of the one on disk.
    pub fn history(&self) -> &History {
        &self.history
    }

    /// Its shard and term, while it is a primary.
    pub fn term(&self) -> Option<(ShardId, Term)> {
        self.primary.as_ref().map(|primary| (primary.shard, primary.term))
    }

    /// True until every live shard has answered this incarnation, or a shard has failed.
    pub fn is_probing(&self) -> bool {
        self.session.is_probing()
    }

    /// Takes a view of etcd. Views may be skipped.
    pub fn observe(&mut self, view: View, store: &mut impl Shard, now: Duration) {
        if view.revision <= self.view.revision {
            return;
        }
        let old = std::mem::replace(&mut self.view, view);
        if old.membership.version != self.view.membership.version {
            self.reconfigure(store, now);
        }
        self.find_failed();
    }

    /// Takes a message from a peer.
    pub fn receive(
        &mut self,
        from: NodeId,
        message: Message,
        store: &mut impl Shard,
        now: Duration,
    ) {
        let step =
            &mut Step { now, config: &self.config, view: &self.view, outbox: &mut self.outbox };
        match (message, &mut self.primary, self.shard) {
            (Message::Open { asked_by, shard, open }, ..) if asked_by == self.incarnation => {
                self.session.probed(shard, open);
            }
            (Message::Heartbeat { term, sent_at }, None, Some(shard)) => {
                self.grants.heartbeat(step, shard, term, sent_at);
            }
            (_, Some(primary), _) => primary.receive(step, from, message, store),
            _ => {}
        }
    }

    /// Notes that the history of an [`Action::SaveHistory`] is on disk.
    pub fn history_saved(&mut self, world_line: WorldLine) {
        self.saved = self.saved.max(Some(world_line));
    }

    /// Begins a clean stop: refuses work, and hands over its roles. There is no way back.
    pub fn stop(&mut self) {
        self.stopping = true;
    }

    /// Begins a planned failover. False unless this is a primary with another in-sync node.
    ///
    /// The node refuses work and leaves as in a clean stop, and then goes on as a replica. It takes
    /// the shard back only if no other node has taken over within a lease.
    pub fn hand_over(&mut self) -> bool {
        let shards = &self.view.membership.shards;
        let has_successor = self.term().is_some_and(|(shard, _)| shards[&shard].in_sync.len() > 1);
        self.handing_over |= has_successor;
        has_successor
    }

    /// True once the process can end with no rollback, and with no wait for its lease.
    pub fn has_stopped(&self) -> bool {
        let membership = &self.view.membership;
        let record = self.shard.map(|shard| &membership.shards[&shard]);
        self.stopping
            && !record.is_some_and(|record| record.is_live() && record.in_sync.contains(&self.id))
            && !self.grants.may_yet_join(membership.version)
    }

    /// Does all that is due, and returns what the daemon is to do.
    pub fn step(&mut self, store: &mut impl Shard, now: Duration) -> Vec<Action> {
        let may_report = self.is_history_saved() || !Rule::ReportAwaitsHistory.holds();
        let is_leaving = self.is_leaving();
        let step =
            &mut Step { now, config: &self.config, view: &self.view, outbox: &mut self.outbox };
        if let Some(primary) = self.primary.as_ref().filter(|_| store.has_lost_writes()) {
            step.propose(|view| view.mark_down(&[primary.shard]));
        }
        if !self.failed.is_empty() {
            step.propose(|view| view.mark_down(&self.failed));
        }
        self.session.probe(step, self.incarnation);
        if let Some(primary) = &mut self.primary {
            store.advance(self.session.floor());
            if let Some(commit) = self.session.awaited(step.view.cut) {
                store.advance(step.closable(commit).next());
            }
            if is_leaving {
                primary.stop(step, store);
            }
            primary.step(step, store, may_report);
            self.session.raise_floor(primary.last_open(store));
        } else {
            self.session.ask_coordinator(step);
            if let Some(shard) = self.shard {
                self.step_as_replica(shard, store.progress().durable, now);
            }
        }
        std::mem::take(&mut self.outbox.actions)
    }

    fn step_as_replica(&mut self, shard: ShardId, stored: CommitNumber, now: Duration) {
        let step =
            &mut Step { now, config: &self.config, view: &self.view, outbox: &mut self.outbox };
        let is_enrolled = step.view.membership.shards[&shard].enrolled.contains(&self.id);
        if is_enrolled {
            self.grants.acknowledge(step, shard, stored, self.stopping);
        }
        if self.stopping {
            self.grants.rule_out_join(step);
        } else if self.saved.is_some() {
            // Either transaction enrols this node, after which a start with no history is refused.
            self.grants.take_over(step, shard, self.id, self.incarnation);
            if !is_enrolled {
                step.propose(|view| Some(view.enrol(shard, self.id)));
            }
        }
    }

    fn is_leaving(&self) -> bool {
        self.stopping || self.handing_over
    }

    fn is_history_saved(&self) -> bool {
        self.saved == Some(self.history.world_line)
    }

    /// Adapts to a new version of the membership.
    fn reconfigure(&mut self, store: &mut impl Shard, now: Duration) {
        let membership = self.view.membership.clone();
        self.shard = membership.shard_of(self.id);
        let term = self.shard.and_then(|shard| {
            let record = &membership.shards[&shard];
            let is_mine = matches!(record.state, ShardState::Live { incarnation, .. }
                if (record.primary, incarnation) == (self.id, self.incarnation));
            is_mine.then_some((shard, record.term))
        });
        let deposed = self.primary.take_if(|it| Some((it.shard, it.term)) != term);
        // Only the end of the term ends a handover, since its transaction may apply until then.
        if let Some(primary) = &deposed
            && std::mem::take(&mut self.handing_over)
        {
            self.grants.stand_back(primary.term, now + self.config.lease);
        }

        if membership.world_line > self.history.world_line {
            let frozen_cut = membership.frozen_cut(self.history.world_line);
            let keeps_writes = deposed.is_none()
                && frozen_cut.is_some_and(|cut| self.session.is_independent_above(cut))
                && Rule::IndependentSurvivorKeepsWrites.holds();
            self.enter_world_line(keeps_writes);
            if let Some(primary) = &mut self.primary {
                primary.survive(&self.view, store, keeps_writes);
            }
        }
        if let Some((shard, _)) = term {
            let view = &self.view;
            let primary =
                self.primary.get_or_insert_with(|| Primary::join(view, shard, store, now));
            store.advance(self.session.floor());
            primary.reconfigure(view, self.id, store, now);
        }
    }

    fn enter_world_line(&mut self, keeps_writes: bool) {
        let membership = &self.view.membership;
        if !keeps_writes {
            let frozen_cut = membership.frozen_cut(self.history.world_line);
            self.history.record(frozen_cut, membership.world_line);
        }
        self.history.world_line = membership.world_line;
        self.session.enter(membership.world_line);
        self.outbox.actions.push(Action::SaveHistory(self.history.clone()));
    }

    /// The running node with the lowest id marks failed shards as down. A restarted primary marks
    /// its own.
    fn find_failed(&mut self) {
        let is_lowest = self.view.alive.keys().next() == Some(&self.id);
        self.failed = if is_lowest { self.view.failed_shards() } else { Vec::new() };
        if let Some(shard) = self.shard
            && self.primary.is_none()
            && self.view.membership.primary_of(shard) == Some(self.id)
            && !self.failed.contains(&shard)
        {
            self.failed.push(shard);
        }
    }
}
