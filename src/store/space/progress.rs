//! What an operation carries from one try to the next.
//!
//! Nothing waits while it holds a lock or an epoch. An operation that cannot go on returns a
//! [`Halt`], and its caller tries again: a worker after serving others, a thread after sleeping.

use super::budget::{Budget, Holds, Need, Ticket};
use crate::disk::Snapshot;
use crate::store::durable::Wait;
use crate::store::log::{Draft, HeadId};
use nibble_layout::error::{Error, Result};
use nibble_layout::sync::Backoff;
use nibble_numa::SocketId;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::thread::Thread;
use std::time::Instant;

/// Why an operation has not finished.
#[derive(Debug)]
pub(crate) enum Halt {
    /// Another thread is briefly in the way. Try again soon.
    Busy,
    /// It waits for room. Try again when the waker is called.
    Parked,
    /// It has failed for good.
    Failed(Error),
}

impl Halt {
    pub fn into_error(self) -> Option<Error> {
        if let Self::Failed(error) = self { Some(error) } else { None }
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The state of one caller's stream of operations.
#[derive(Default)]
pub(crate) struct Progress {
    /// Whom to wake when there may be room. By default, the thread that waits.
    waker: Option<Waker>,
    /// The socket on which the value must lie.
    pub socket: Option<SocketId>,
    /// What each write gets, if the caller may only read.
    pub denial: Option<fn() -> Error>,
    /// Whether the last operation failed, so that one chained to it is skipped.
    pub failed: bool,
    /// Another core's head, in which to write while no segment is free.
    pub borrowed: Option<HeadId>,
    /// The extent that the current operation has prepared.
    pub draft: Option<Draft>,
    /// What else the caller holds for it.
    pub holds: Holds,
    ticket: Option<Ticket>,
    /// How often it has joined the queue.
    pub waits: u64,
    /// Since when holds have kept it from getting room in one piece.
    pub blocked_since: Option<Instant>,
    /// What it has asked of the disk.
    pub wait: Option<Box<Wait>>,
    /// Whether it is one of several, whose cold keys are best read together.
    pub is_batch: bool,
    /// What the caller is making a backup of.
    pub snapshot: Option<Box<Snapshot>>,
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Progress {
    /// Sets whom to wake. An operation that waits goes to the end of the queue.
    pub fn set_waker(&mut self, waker: Waker) {
        (self.waker, self.ticket) = (Some(waker), None);
        self.wait.iter_mut().for_each(|wait| wait.change_hands());
    }

    pub fn waker(&self) -> Waker {
        self.waker.clone().unwrap_or_else(|| Arc::new(Unpark(std::thread::current())).into())
    }

    /// Whether the operation has its thread to itself, so that it may as well wait for the disk.
    pub fn is_alone(&self) -> bool {
        self.waker.is_none() && !self.is_batch
    }

    /// Ends the current operation.
    #[inline(always)]
    pub fn finish(&mut self, failed: bool) {
        self.failed = failed;
        self.stand_aside();
    }

    /// Gives up the place in the queue, which holds back all behind it, any draft, and any errand.
    #[inline(always)]
    pub fn stand_aside(&mut self) {
        if self.ticket.is_some()
            | self.draft.is_some()
            | self.blocked_since.is_some()
            | self.wait.is_some()
        {
            (self.ticket, self.draft, self.blocked_since, self.wait) = (None, None, None, None);
        }
    }

    /// The same, but the operation goes on waiting for the disk.
    pub fn leave_queue(&mut self) {
        (self.ticket, self.draft) = (None, None);
    }

    /// Calls `take`, which tries to meet `need` with the given charging function. If it cannot, the
    /// operation joins the queue, stays in it, or fails because it was refused.
    pub fn obtain<T>(
        &mut self,
        budget: &Arc<Budget>,
        need: Need,
        mut take: impl FnMut(&dyn Fn(u64) -> bool) -> Result<Option<T>, Halt>,
    ) -> Result<T, Halt> {
        self.ticket.take_if(|ticket| ticket.need != need);
        loop {
            let refused = self.ticket.as_ref().is_some_and(Ticket::is_refused);
            let taken = take(&|bytes| budget.charge(bytes, self.ticket.as_ref()));
            if let Err(Halt::Failed(_)) = taken {
                self.ticket = None;
            }
            if let Some(taken) = taken? {
                self.ticket = None;
                return Ok(taken);
            } else if refused || need.bytes > budget.limit() {
                self.ticket = None;
                return Err(budget.refusal(need).into());
            } else if self.ticket.is_some() {
                return Err(Halt::Parked);
            }
            let waker = self.waker();
            self.waits += 1;
            self.ticket = Some(budget.enqueue(
                need,
                waker,
                Holds {
                    drafts: self.holds.drafts + usize::from(self.draft.is_some()),
                    ..self.holds
                },
            ));
        }
    }

    /// Calls `attempt` until it finishes, sleeping in between.
    #[inline(always)]
    pub fn block_on<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Self) -> Result<T, Halt>,
    ) -> Result<T> {
        let mut backoff = Backoff::default();
        loop {
            match attempt(self) {
                Ok(done) => return Ok(done),
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::Busy) => backoff.wait(),
                Err(Halt::Parked) => std::thread::park(),
            }
        }
    }
}
