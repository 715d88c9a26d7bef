//! Every change of the cut and the membership, as a transaction that is built from a view.

use crate::id::{Incarnation, MoveId, NodeId, ShardId, Slot, Term};
use crate::membership::{Membership, Move, ShardRecord, ShardState};
use crate::number::CommitNumber;
use crate::rule::Rule;
use crate::view::{Cut, Transaction, Update, View};
use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

/// Why a move cannot start.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MoveError {
    /// The range is empty, goes past the last slot, or has several owners.
    NotOfOneShard,
    /// The target owns the slots already.
    AlreadyOwned,
    /// This shard is stopped or does not exist.
    NotLive(ShardId),
    /// This shard takes part in another move.
    Busy(ShardId),
}

impl fmt::Display for MoveError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotOfOneShard => write!(f, "a move takes one or more slots of a single shard"),
            Self::AlreadyOwned => write!(f, "the target owns these slots already"),
            Self::NotLive(shard) => write!(f, "shard {} has no primary", shard.0),
            Self::Busy(shard) => write!(f, "shard {} takes part in another move", shard.0),
        }
    }
}

impl std::error::Error for MoveError {}

impl View {
    /// Starts to move `slots` to `target`. The caller repeats this until a view shows the move.
    pub fn start_move(
        &self,
        slots: Range<Slot>,
        target: ShardId,
    ) -> Result<Transaction, MoveError> {
        let membership = &self.membership;
        let source = match membership.owners.get(indexes(&slots)) {
            Some([first, rest @ ..]) if rest.iter().all(|owner| owner == first) => *first,
            _ => return Err(MoveError::NotOfOneShard),
        };
        if source == target {
            return Err(MoveError::AlreadyOwned);
        }
        for shard in [source, target] {
            membership.primary_of(shard).ok_or(MoveError::NotLive(shard))?;
            if membership.move_of(shard).is_some() {
                return Err(MoveError::Busy(shard));
            }
        }
        Ok(self.change(|next| {
            next.moves.push(Move { id: MoveId(next.version), slots, source, target });
            next.moves_begun += 1;
        }))
    }

    /// Ends a move and leaves its slots with the source. The caller repeats this while a view shows the move.
    pub fn abort_move(&self, id: MoveId) -> Transaction {
        self.change(|next| next.moves.retain(|it| it.id != id))
    }

    pub(crate) fn complete_move(&self, done: &Move) -> Transaction {
        self.change(|next| {
            next.moves.retain(|it| it.id != done.id);
            next.owners[indexes(&done.slots)].fill(done.target);
            next.owner_changes += 1;
        })
    }

    pub(crate) fn advance_cut(&self, commit: CommitNumber) -> Transaction {
        let version = self.membership.version;
        let update = Update::Cut(Cut { commit, version });
        Transaction { if_version: version, if_cut: Some(self.stored_cut()), update }
    }

    /// Freezes the cut, stops `failed` and starts a world-line. `None` after the last world-line.
    pub(crate) fn mark_down(&self, failed: &[ShardId]) -> Option<Transaction> {
        let world_line = self.membership.world_line.next()?;
        let transaction = self.change(|next| {
            next.world_line = world_line;
            if next.frozen_cuts.len() == Membership::FROZEN_CUTS {
                next.frozen_cuts.pop_front();
            }
            next.frozen_cuts.push_back(self.cut);
            if Rule::FailureEndsMoves.holds() {
                next.moves.clear();
            }
            for &shard in failed {
                self.stop(next, shard, false);
            }
        });
        let if_cut = Rule::FailureFreezesCut.holds().then_some(self.stored_cut());
        Some(Transaction { if_cut, ..transaction })
    }

    /// Stops a shard with no rollback. The cut must cover all its writes.
    pub(crate) fn leave(&self, shard: ShardId) -> Transaction {
        self.change(|next| {
            next.moves.retain(|it| it.source != shard && it.target != shard);
            self.stop(next, shard, true);
        })
    }

    /// Makes `node` the primary of a stopped shard, and drops the in-sync nodes that are not running.
    ///
    /// It does not check the cut, which other shards may move faster than this node can follow.
    pub(crate) fn join(
        &self,
        shard: ShardId,
        node: NodeId,
        incarnation: Incarnation,
    ) -> Transaction {
        let transaction = self.change(|next| {
            let (joined_in, resumed_from) = (next.version, self.recovery_point(shard));
            next.primary_changes += 1;
            let record = record(next, shard);
            record.state = ShardState::Live { incarnation, joined_in, resumed_from };
            record.primary = node;
            record.term = Term(record.term.0 + 1);
            record.enrolled.insert(node);
            record.in_sync.retain(|member| self.alive.contains_key(member));
        });
        let if_cut = (!Rule::JoinIgnoresCut.holds()).then_some(self.stored_cut());
        Transaction { if_cut, ..transaction }
    }

    pub(crate) fn enrol(&self, shard: ShardId, node: NodeId) -> Transaction {
        self.change(|next| record(next, shard).enrolled.extend([node]))
    }

    pub(crate) fn set_in_sync(&self, shard: ShardId, in_sync: BTreeSet<NodeId>) -> Transaction {
        self.change(|next| record(next, shard).in_sync = in_sync)
    }

    /// Changes only the version, so that no transaction built from this view can apply later.
    pub(crate) fn fence(&self) -> Transaction {
        self.change(|_| ())
    }

    fn stop(&self, next: &mut Membership, shard: ShardId, clean: bool) {
        let recovery_point = self.recovery_point(shard);
        record(next, shard).state = ShardState::Stopped { recovery_point, clean };
    }

    pub(crate) fn change(&self, edit: impl FnOnce(&mut Membership)) -> Transaction {
        let mut next = Membership::clone(&self.membership);
        next.version += 1;
        edit(&mut next);
        let update = Update::Membership(Arc::new(next));
        Transaction { if_version: self.membership.version, if_cut: None, update }
    }
}

pub(crate) fn record(membership: &mut Membership, shard: ShardId) -> &mut ShardRecord {
    membership.shards.get_mut(&shard).expect("the shard was found in this membership")
}

fn indexes(slots: &Range<Slot>) -> Range<usize> {
    usize::from(slots.start.0)..usize::from(slots.end.0)
}
