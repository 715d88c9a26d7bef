//! What a daemon asks of its node on behalf of clients, and while it moves slots.

use super::Node;
use crate::history::CommitStatus;
use crate::id::MoveId;
use crate::moves::Mover;
use crate::number::{CommitNumber, WorldLine};
use crate::rule::Rule;
use crate::service::{Refusal, Service};
use crate::shard::Shard;
use std::cmp::Ordering;

impl Node {
    /// Which operations may run on this node's copy.
    pub fn service(&self) -> Service {
        let primary = self.check_ready().and(self.primary.as_ref().ok_or(Refusal::NotOwner));
        Service(primary.map(|primary| primary.serving(&self.view, &self.config)))
    }

    /// The number to put on a request, or on a reply once its operation has run.
    ///
    /// For a client's write, [`Node::check_client`] must come directly before: also when the write
    /// is sent after a wait, or to another owner after a refusal.
    pub fn stamp(&mut self, store: &impl Shard) -> Result<CommitNumber, Refusal> {
        self.check_ready()?;
        let stamp = self.current(store);
        if Rule::SenderRollsBack.holds() {
            self.session.note_exchange(stamp);
        }
        Ok(stamp)
    }

    /// Takes the stamp of a request, before its operation runs.
    pub fn accept_request(
        &mut self,
        stamp: CommitNumber,
        store: &mut impl Shard,
    ) -> Result<(), Refusal> {
        self.check_ready()?;
        self.accept(stamp, store, Rule::RequestAdvancesReceiver)
    }

    /// Takes the stamp of a reply, before the client sees the result. The stamp is the operation's
    /// commit. If it is refused, the client is told that the outcome is unknown.
    pub fn accept_reply(
        &mut self,
        stamp: CommitNumber,
        store: &mut impl Shard,
    ) -> Result<(), Refusal> {
        self.accept(stamp, store, Rule::ReplyAdvancesSender)
    }

    /// Called before each write or `sync` of a client. It fails once after each rollback.
    ///
    /// `checked_in` is the client's own: the world-line of its last check, or of its first operation.
    pub fn check_client(&self, checked_in: &mut WorldLine) -> Result<(), Refusal> {
        self.check_ready()?;
        let since = std::mem::replace(checked_in, self.history.world_line);
        let rollback = self.history.rollback_since(since).filter(|_| Rule::ClientsAreTold.holds());
        rollback.map(Refusal::RolledBack).map_or(Ok(()), Err)
    }

    /// What became of a commit whose number this node, in any incarnation, gave to a client.
    ///
    /// In an idle cluster, the number of a read stays pending until a [`Node::sync`].
    pub fn commit_status(&self, commit: CommitNumber) -> CommitStatus {
        self.history.status(commit, self.view.cut)
    }

    /// Has the cluster commit all that this node's clients have done, without waiting for the
    /// commit interval. Returns the commit whose status tells the outcome.
    pub fn sync(&mut self, store: &impl Shard) -> Result<CommitNumber, Refusal> {
        self.check_ready()?;
        let commit = self.current(store);
        self.session.await_commit(commit);
        Ok(commit)
    }

    /// On the source of a move: stops serving its slots until the move ends. The daemon then sends
    /// the last changes, with a stamp. False if this node is not the source of that move.
    pub fn pause_slots(&mut self, id: MoveId) -> bool {
        self.mover().is_some_and(|mover| mover.pause(id))
    }

    /// On the target of a move: true if keys of that move are to be stored.
    pub fn is_importing(&self, id: MoveId) -> bool {
        let mover = self.primary.as_ref().and_then(|primary| primary.mover.as_ref());
        self.check_ready().is_ok() && mover.is_some_and(|mover| mover.is_importing(id))
    }

    /// On the target of a move: the store has every key as it was when the source paused.
    pub fn finish_import(&mut self, id: MoveId, store: &impl Shard) {
        if self.is_importing(id)
            && let Some(mover) = self.mover()
        {
            mover.imported(id, store.progress().open);
        }
    }

    /// On the target of a move: a key could not be stored. The node then aborts the move.
    pub fn fail_import(&mut self, id: MoveId) {
        if let Some(mover) = self.mover() {
            mover.fail_import(id);
        }
    }

    fn mover(&mut self) -> Option<&mut Mover> {
        self.primary.as_mut()?.mover.as_mut()
    }

    fn check_ready(&self) -> Result<(), Refusal> {
        let is_saved = self.is_history_saved() || !Rule::ServiceAwaitsHistory.holds();
        if self.is_leaving() && Rule::StopRefusesWork.holds() {
            Err(Refusal::Stopping)
        } else if self.session.is_probing() || !is_saved {
            Err(Refusal::Recovering)
        } else {
            Ok(())
        }
    }

    /// The lowest number that the next operation of a local client can get.
    fn current(&self, store: &impl Shard) -> CommitNumber {
        let open = self.primary.as_ref().map(|_| store.progress().open);
        self.session.floor().max(open.unwrap_or_default())
    }

    fn accept(
        &mut self,
        stamp: CommitNumber,
        store: &mut impl Shard,
        advance: Rule,
    ) -> Result<(), Refusal> {
        match stamp.world_line().cmp(&self.history.world_line) {
            Ordering::Less if Rule::OlderWorldLineIsRefused.holds() => {
                return Err(Refusal::OlderWorldLine);
            }
            Ordering::Greater if Rule::NewerWorldLineWaits.holds() => {
                return Err(Refusal::NewerWorldLine);
            }
            _ => {}
        }
        if Rule::ReceiverRollsBack.holds() {
            self.session.note_exchange(stamp);
        }
        if advance.holds() {
            self.session.raise_floor(stamp);
            if self.primary.is_some() {
                store.advance(stamp);
            }
        }
        Ok(())
    }
}
