//! Tracks how the commits of a shard's store map to the commits of its cluster, and keeps the undo
//! records of those that can still be rolled back.
//!
//! A *number* is that of a cluster's commit. The store's own commits have numbers of their own, and
//! each has a [`ShardLabel`].

use super::undo::UndoRecords;
use crate::store::memory::{Budget, Overdraft};
use nibble_layout::commit::Commit;
use nibble_layout::shard_label::ShardLabel;
use std::collections::VecDeque;
use std::sync::Arc;

/// How many labels are kept. A replica or a subscriber that is further behind needs a snapshot.
const MAX_LABELS: usize = 16_384;

/// The undo records of one of the store's commits.
pub(crate) struct UndoCommit {
    pub number: u64,
    pub records: Vec<UndoRecords>,
}

pub(crate) struct ShardLog {
    /// The label of the open commit.
    pub open: ShardLabel,
    /// The highest number with a sealed write.
    pub written: u64,
    /// The recent commits that have a write or end a number, the oldest first.
    labels: VecDeque<(Commit, ShardLabel)>,
    /// The commit before those, unless it is unknown, and its label.
    base: (Option<Commit>, ShardLabel),
    /// Each rollback among them: the number that it went back to, and its own.
    rollbacks: VecDeque<(u64, u64)>,
    undo: VecDeque<UndoCommit>,
    /// The highest number that can no longer be undone.
    pub undo_floor: u64,
    pub undo_charge: Overdraft,
}

impl UndoCommit {
    pub fn size(&self) -> u64 {
        self.records.iter().map(|records| records.size).sum()
    }
}

impl ShardLog {
    /// Continues a directory whose last commit is `last`, with `label`.
    pub fn new(last: Commit, label: ShardLabel, budget: &Arc<Budget>) -> Self {
        let open = ShardLabel {
            number: label.closed().saturating_add(1).max(label.number),
            previous: label.closed(),
            rollback_to: None,
            is_last: false,
            ..label
        };
        Self {
            open,
            written: label.number,
            labels: VecDeque::new(),
            base: (Some(last), label),
            rollbacks: VecDeque::new(),
            undo: VecDeque::new(),
            undo_floor: label.recovery_point.min(label.number),
            undo_charge: Overdraft::new(budget),
        }
    }

    /// Lists a commit that a replay has found.
    pub fn add_replayed(&mut self, commit: Commit, label: ShardLabel) {
        if self.labels.is_empty() {
            let is_first = label.previous == 0 && label.rollback_to.is_some();
            self.base = (is_first.then_some(Commit::NONE), ShardLabel::default());
        }
        self.add(commit, label);
    }

    /// Lists a commit.
    pub fn add(&mut self, commit: Commit, label: ShardLabel) {
        self.labels.push_back((commit, label));
        if let Some(to) =
            label.rollback_to.filter(|&to| self.rollbacks.back() != Some(&(to, label.number)))
        {
            self.rollbacks.push_back((to, label.number));
        }
        if self.labels.len() > MAX_LABELS
            && let Some((commit, label)) = self.labels.pop_front()
        {
            self.base = (Some(commit), label);
            self.rollbacks.retain(|&(_, number)| number > label.number);
        }
    }

    pub fn add_undo(&mut self, number: u64, records: Vec<UndoRecords>) {
        if !records.is_empty() {
            self.undo.push_back(UndoCommit { number, records });
        }
    }

    /// Takes the undo records of all numbers above `number`, the oldest first.
    pub fn take_undo_above(&mut self, number: u64) -> Vec<UndoCommit> {
        let kept = self.undo.partition_point(|commit| commit.number <= number);
        self.undo.drain(kept..).collect()
    }

    /// Raises the recovery point, and takes the undo records that are no longer needed.
    pub fn raise_recovery_point(&mut self, number: u64) -> Vec<UndoCommit> {
        self.open.recovery_point = self.open.recovery_point.max(number);
        let covered = self.undo.partition_point(|commit| commit.number <= self.open.recovery_point);
        let covered: Vec<_> = self.undo.drain(..covered).collect();
        self.undo_floor =
            covered.last().map_or(self.undo_floor, |last| last.number.max(self.undo_floor));
        covered
    }

    /// The label of the last commit up to `commit`, unless it has been forgotten.
    pub fn label_at(&self, commit: Commit) -> Option<ShardLabel> {
        match self.labels.partition_point(|(other, _)| *other <= commit).checked_sub(1) {
            Some(nth) => Some(self.labels[nth].1),
            None => self.base.0.filter(|&base| base <= commit).map(|_| self.base.1),
        }
    }

    /// The commit after which all numbers above `number` follow, unless some have been forgotten or came
    /// with a copy.
    pub fn commit_at(&self, number: u64) -> Option<Commit> {
        let is_before = |label: &ShardLabel| label.number <= number;
        let mut newest_first = self
            .labels
            .iter()
            .rev()
            .map(|&(commit, label)| (Some(commit), label))
            .chain([self.base]);
        let (commit, label) =
            newest_first.find(|(_, label)| is_before(label) || label.is_partial)?;
        commit.filter(|_| !label.is_partial)
    }

    /// Whether a later rollback has undone `number`.
    pub fn is_lost(&self, number: u64) -> bool {
        self.rollbacks.iter().any(|&(to, rollback)| to < number && number < rollback)
    }
}
