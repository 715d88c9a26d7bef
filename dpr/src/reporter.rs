//! A primary's part in the cut: it seals commits, reports them, and bounds what can be lost.

use crate::id::{ShardId, Term};
use crate::message::{Message, Report};
use crate::number::CommitNumber;
use crate::rule::Rule;
use crate::shard::Shard;
use crate::step::{Resend, Step};
use std::collections::VecDeque;
use std::time::Duration;

pub(crate) struct Reporter {
    /// The open commit at the last step.
    open: CommitNumber,
    opened_at: Duration,
    stepped_at: Duration,
    /// The commits with writes outside the cut, each with a time before its first write.
    uncommitted: VecDeque<(CommitNumber, Duration)>,
    /// The last report, with the version of the membership that chose its receiver.
    sent: Resend<(Report, u64)>,
    /// True if the coordinator has asked for a report since the last one.
    asked: bool,
}

impl Reporter {
    pub fn new(now: Duration) -> Self {
        Self {
            open: CommitNumber::ZERO,
            opened_at: now,
            stepped_at: now,
            uncommitted: VecDeque::new(),
            sent: Resend::default(),
            asked: false,
        }
    }

    /// Forgets the writes outside the cut, which have been rolled back.
    pub fn forget_writes(&mut self) {
        self.uncommitted.clear();
    }

    /// Carries out the coordinator's [`Message::Close`].
    pub fn close(&mut self, commit: CommitNumber, store: &mut impl Shard) {
        if Rule::IdleShardsAdvance.holds() {
            store.advance(commit.next());
        }
        self.asked = true;
    }

    /// Seals the open commit if it is due, and notes the age of writes.
    pub fn seal(&mut self, step: &Step, store: &mut impl Shard) {
        let progress = store.progress();
        let written = if progress.dirty { progress.open } else { progress.sealed };
        if self.uncommitted.back().is_none_or(|&(last, _)| last < written) {
            self.uncommitted.push_back((written, self.stepped_at));
        }
        while self.uncommitted.front().is_some_and(|&(commit, _)| commit <= step.view.cut) {
            self.uncommitted.pop_front();
        }
        self.stepped_at = step.now;

        if progress.open != self.open {
            (self.open, self.opened_at) = (progress.open, step.now);
        } else if step.now >= self.opened_at + step.config.commit_interval
            && step.closable(progress.open) == progress.open
            && (progress.dirty || !Rule::IdleClusterWritesNothing.holds())
        {
            store.advance(progress.open.next());
            (self.open, self.opened_at) = (progress.open.next(), step.now);
        }
    }

    /// Reports, if there is a reason. `stored` is the last commit on all the disks that count.
    pub fn report(
        &mut self,
        step: &mut Step,
        (shard, term): (ShardId, Term),
        store: &impl Shard,
        stored: CommitNumber,
    ) {
        let progress = store.progress();
        let closed = progress.open.previous();
        let durable = if stored >= progress.sealed { closed } else { stored };
        let report = Report { shard, term, durable, closed };
        let membership = &step.view.membership;
        let is_due =
            closed > step.view.cut && step.is_due(&mut self.sent, (report, membership.version));
        if (is_due || self.asked)
            && let Some(coordinator) = membership.coordinator()
        {
            self.asked = false;
            step.send(coordinator, Message::Report(report));
        }
    }

    /// No write is to start after this time, unless a later step says so.
    pub fn writes_until(&self, max_uncommitted: Duration) -> Duration {
        if !Rule::LossIsBounded.holds() {
            return Duration::MAX;
        }
        let oldest = self.uncommitted.front().map_or(self.stepped_at, |&(_, since)| since);
        oldest.saturating_add(max_uncommitted)
    }
}
