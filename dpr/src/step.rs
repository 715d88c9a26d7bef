//! What each part of a node is given for one step: the time, the view, and a way to act.

use crate::config::Config;
use crate::id::NodeId;
use crate::message::{Action, Message};
use crate::number::CommitNumber;
use crate::view::{Transaction, View};
use std::time::Duration;

/// Lets something be sent when it has changed, and again after each retry interval.
pub(crate) struct Resend<T>(Option<(T, Duration)>);

impl<T> Default for Resend<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: PartialEq> Resend<T> {
    /// True if `value` is to be sent now. It then counts as sent.
    pub fn is_due(&mut self, value: T, now: Duration, retry: Duration) -> bool {
        let due = self.0.as_ref().is_none_or(|(last, at)| *last != value || now >= *at + retry);
        if due {
            self.0 = Some((value, now));
        }
        due
    }
}

/// The actions that the daemon has not taken yet.
#[derive(Default)]
pub(crate) struct Outbox {
    pub actions: Vec<Action>,
    /// The version and cut from which the last change of the membership was built.
    proposal: Resend<(u64, CommitNumber)>,
}

pub(crate) struct Step<'a> {
    pub now: Duration,
    pub config: &'a Config,
    pub view: &'a View,
    pub outbox: &'a mut Outbox,
}

impl Step<'_> {
    pub fn send(&mut self, to: NodeId, message: Message) {
        self.outbox.actions.push(Action::Send(to, message));
    }

    /// `commit`, or the highest one below it that this node may start to close.
    pub fn closable(&self, commit: CommitNumber) -> CommitNumber {
        let next = self.view.cut.next().max(self.view.membership.world_line.base());
        if self.config.lockstep { commit.min(next) } else { commit }
    }

    pub fn is_due<T: PartialEq>(&self, resend: &mut Resend<T>, value: T) -> bool {
        resend.is_due(value, self.now, self.config.retry)
    }

    /// Proposes a change of the membership, unless one from the same view may still be under way.
    pub fn propose(&mut self, build: impl FnOnce(&View) -> Option<Transaction>) {
        let built_from = (self.view.membership.version, self.view.cut);
        if self.outbox.proposal.is_due(built_from, self.now, self.config.retry) {
            self.outbox.actions.extend(build(self.view).map(Action::Propose));
        }
    }
}
