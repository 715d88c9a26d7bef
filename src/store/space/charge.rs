//! Memory outside the logs and the index that counts against the budget: rings and buffers.

use super::{Halt, Need, Progress};
use crate::store::log::{Logs, Share};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// How long memory is needed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Term {
    /// As long as a connection lasts.
    Connection,
    /// For one request.
    Request,
}

/// Memory that data can never use, so that a full store can still be reached and emptied.
pub(crate) struct Headroom {
    /// What is left for each term. Connections cannot take what requests need.
    left: [AtomicU64; 2],
    /// What connections have taken of the budget itself.
    connections: AtomicU64,
}

impl Headroom {
    pub fn new(bytes: u64) -> Self {
        Self {
            left: [bytes - bytes / 4, bytes / 4].map(AtomicU64::new),
            connections: AtomicU64::new(0),
        }
    }

    /// What connections have taken of the budget itself.
    pub fn connection_bytes(&self) -> u64 {
        self.connections.load(Relaxed)
    }
}

/// A part of the budget or of the headroom, given back when dropped.
pub(crate) struct Charge {
    logs: Share,
    bytes: u64,
    term: Term,
    in_headroom: bool,
}

impl Charge {
    /// Takes `bytes` of the budget, or else of the headroom, or waits for them.
    pub fn new(
        logs: &Arc<Logs>,
        bytes: usize,
        term: Term,
        progress: &mut Progress,
    ) -> Result<Self, Halt> {
        let need = Need::bytes(bytes);
        progress.obtain(&logs.dram, need, |charge| {
            let (in_headroom, left) = (!charge(need.bytes), &logs.headroom.left[term as usize]);
            let taken = !in_headroom
                || left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(need.bytes)).is_ok();
            Ok(taken.then(|| Self::book(logs, need.bytes, term, in_headroom)))
        })
    }

    /// Takes `bytes` for a connection, if data has no need of them soon.
    pub fn if_spare(logs: &Arc<Logs>, bytes: usize) -> Option<Self> {
        let taken = logs.dram.available() >= logs.plan.low_water().min(logs.plan.budget / 8) / 2
            && logs.dram.charge(bytes as u64, None);
        taken.then(|| Self::book(logs, bytes as u64, Term::Connection, false))
    }

    fn book(logs: &Arc<Logs>, bytes: u64, term: Term, in_headroom: bool) -> Self {
        let logs = logs.share();
        match term {
            Term::Request => logs.budgets().for_each(|budget| budget.add_holder(logs.core)),
            Term::Connection if in_headroom => {}
            Term::Connection => _ = logs.headroom.connections.fetch_add(bytes, Relaxed),
        }
        logs.make_resident_fit();
        Self { logs, bytes, term, in_headroom }
    }

    /// Gives back up to `most` bytes. Returns how many, and whether any are left.
    pub(super) fn shrink(&mut self, most: usize) -> (usize, bool) {
        let (budget, headroom) = (&self.logs.dram, &self.logs.headroom);
        let bytes = self.bytes.min(most as u64);
        self.bytes -= bytes;
        if self.in_headroom {
            headroom.left[self.term as usize].fetch_add(bytes, Relaxed);
            budget.wake_waiters();
        } else {
            budget.release(bytes);
        }
        if self.term == Term::Connection && !self.in_headroom {
            headroom.connections.fetch_sub(bytes, Relaxed);
        }
        (bytes as usize, self.bytes > 0)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.shrink(usize::MAX);
        if self.term == Term::Request {
            self.logs.budgets().for_each(|budget| budget.remove_holder(self.logs.core));
        }
    }
}
