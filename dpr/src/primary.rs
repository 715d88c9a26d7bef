//! One term of a node as its shard's primary.

use crate::config::Config;
use crate::coordinator::Coordinator;
use crate::id::{NodeId, ShardId, Term};
use crate::in_sync::InSync;

use crate::message::Message;
use crate::moves::Mover;
use crate::number::CommitNumber;
use crate::reporter::Reporter;
use crate::rule::Rule;
use crate::service::Serving;
use crate::shard::Shard;
use crate::step::Step;
use crate::view::View;
use std::time::Duration;

pub(crate) struct Primary {
    pub shard: ShardId,
    pub term: Term,
    pub mover: Option<Mover>,
    reporter: Reporter,
    in_sync: InSync,
    coordinator: Option<Coordinator>,
    /// The commit that holds the last rollback.
    rollback_record: CommitNumber,
    /// The commit that was open when a clean stop began.
    stopped_at: Option<CommitNumber>,
}

impl Primary {
    /// Starts the term that `view` shows: takes the store back to the shard's recovery point.
    /// [`Primary::reconfigure`] must follow.
    pub fn join(view: &View, shard: ShardId, store: &mut impl Shard, now: Duration) -> Self {
        let record = &view.membership.shards[&shard];
        let mut primary = Self {
            shard,
            term: record.term,
            mover: None,
            reporter: Reporter::new(now),
            in_sync: InSync::default(),
            coordinator: None,
            rollback_record: CommitNumber::ZERO,
            stopped_at: None,
        };
        let to = if Rule::JoinGoesBackToRecoveryPoint.holds() {
            view.recovery_point(shard)
        } else {
            view.cut
        };
        // The lowest number that the next cut can have, so that every later cut covers the rollback.
        let first = view.cut.next().max(view.membership.world_line.base());
        primary.roll_back(view, store, to, first);
        primary
    }

    /// Enters the world-line of `view`. The cut has waited for this shard, so it is the frozen one.
    pub fn survive(&mut self, view: &View, store: &mut impl Shard, keeps_writes: bool) {
        let base = view.membership.world_line.base();
        if keeps_writes {
            store.advance(base.next());
        } else {
            // A rollback to the cut could undo that of the shard's join, and so restore lost writes.
            let goes_further = Rule::SurvivorGoesBackToRecoveryPoint.holds();
            let to = if goes_further { view.recovery_point(self.shard) } else { view.cut };
            self.roll_back(view, store, to, base);
        }
    }

    fn roll_back(
        &mut self,
        view: &View,
        store: &mut impl Shard,
        to: CommitNumber,
        record: CommitNumber,
    ) {
        store.roll_back(to, record);
        self.rollback_record = record;
        self.reporter.forget_writes();
        // The rollback may have undone the deletion of slots that have moved away.
        if Rule::RollbackDeletesForeignSlots.holds() {
            store.retain(&view.membership.slots_of(self.shard));
        }
    }

    /// Adapts to a new version of the membership.
    pub fn reconfigure(
        &mut self,
        view: &View,
        node: NodeId,
        store: &mut impl Shard,
        now: Duration,
    ) {
        let membership = &view.membership;
        self.in_sync.reconfigure(&membership.shards[&self.shard], now);
        let previous = self.coordinator.take();
        if membership.coordinator() == Some(node) {
            self.coordinator = Some(Coordinator::new(view, previous));
        }
        let current = membership.move_of(self.shard);
        if current != self.mover.as_ref().map(|mover| &mover.record) {
            self.mover = current.map(|it| Mover::new(it.clone(), self.shard));
            if Rule::MoveDeletesForeignSlots.holds() {
                store.retain(&membership.slots_of(self.shard));
            }
        }
    }

    pub fn receive(
        &mut self,
        step: &mut Step,
        from: NodeId,
        message: Message,
        store: &mut impl Shard,
    ) {
        let view = step.view;
        match (message, &mut self.coordinator, &mut self.mover) {
            (Message::Report(report), Some(coordinator), _) => coordinator.report(view, report),
            (Message::Await(commit), Some(coordinator), _) => {
                coordinator.raise_target(view, step.closable(commit))
            }
            (Message::Close(commit), ..) if commit.world_line() == view.membership.world_line => {
                self.reporter.close(commit, store);
            }
            (Message::Probe(asked_by), ..) => {
                let open = self.last_open(store);
                step.send(from, Message::Open { asked_by, shard: self.shard, open });
            }
            (Message::Grant(grant), ..) if grant.term == self.term => {
                self.in_sync.granted(from, grant, store.progress().sealed, step.now);
            }
            (Message::Imported { id, commit }, _, Some(mover)) => mover.imported(id, commit),
            _ => {}
        }
    }

    /// Does what is due. It reports only if `may_report`.
    pub fn step(&mut self, step: &mut Step, store: &mut impl Shard, may_report: bool) {
        let awaited = self.stopped_at.max(self.mover.as_ref().and_then(Mover::awaited));
        if let Some(commit) = awaited {
            store.advance(step.closable(commit).next());
        }
        self.reporter.seal(step, store);
        self.in_sync.step(step, self.shard, store.progress().sealed);
        if may_report {
            self.reporter.report(step, (self.shard, self.term), store, self.stored(store));
        }
        if let Some(coordinator) = &mut self.coordinator {
            coordinator.step(step);
        }
        if let Some(mover) = &mut self.mover {
            mover.step(step);
        }
    }

    /// Leaves the cluster once the cut covers all that this node did. It must be refusing work.
    pub fn stop(&mut self, step: &mut Step, store: &impl Shard) {
        let progress = store.progress();
        let last = progress.sealed.max(*self.stopped_at.get_or_insert(progress.open));
        if !progress.dirty && last <= step.view.cut || !Rule::StopAwaitsCut.holds() {
            step.propose(|view| Some(view.leave(self.shard)));
        }
    }

    /// The last commit that has been open to clients. The cut need not reach a number that this
    /// shard opened after it began to stop.
    pub fn last_open(&self, store: &impl Shard) -> CommitNumber {
        self.stopped_at.unwrap_or(store.progress().open)
    }

    pub fn serving(&self, view: &View, config: &Config) -> Serving {
        Serving {
            membership: view.membership.clone(),
            shard: self.shard,
            paused: self.mover.as_ref().and_then(Mover::paused),
            lease_until: self.in_sync.lease_until(config.lease),
            writes_until: self.reporter.writes_until(config.max_uncommitted),
        }
    }

    /// The last commit that is on this node's disk and on those of all required replicas.
    fn stored(&self, store: &impl Shard) -> CommitNumber {
        let progress = store.progress();
        let own = if Rule::ReportAwaitsDisk.holds() { progress.durable } else { progress.sealed };
        let replicas = self.in_sync.stored().filter(|_| Rule::ReportAwaitsReplicas.holds());
        let stored = replicas.map_or(own, |replicas| replicas.min(own));
        if Rule::ReportAwaitsRollback.holds() { stored } else { stored.max(self.rollback_record) }
    }
}
