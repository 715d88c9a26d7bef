//! What one socket client holds on the heap: buffers, queued commands, and scratch space.
//!
//! Memory is claimed before it is allocated. A claim never waits. If the budget has nothing at hand,
//! the operation stalls, the account waits for the memory, and the operation starts over.

use super::{Charge, Halt, Progress, Term};
use crate::store::log::Logs;
use crate::store::stall::Stall;
use nibble_layout::error::{Error, ErrorKind};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

/// The budget is asked for multiples of this.
const STEP: usize = 4 << 10;
/// Buffers grow for speed alone while all connections have less than one part in this many.
const MODEST_SHARE: u64 = 32;

/// The memory of one connection.
pub(crate) struct Account {
    logs: Arc<Logs>,
    /// It gets no more once all connections together hold this much.
    ceiling: u64,
    /// What it has for as long as it lives.
    base: usize,
    used: Cell<usize>,
    paid: Cell<usize>,
    charges: RefCell<Vec<Charge>>,
}

/// A part of an account, given back when dropped.
pub(crate) struct Claim {
    account: Rc<Account>,
    bytes: usize,
}

impl Account {
    /// An account that may take `base` bytes, for which the caller has paid, and more while all
    /// connections have less than one part in `share` of the memory.
    pub fn new(logs: Arc<Logs>, base: usize, share: u64) -> Rc<Self> {
        let (ceiling, (used, charges)) = (logs.dram.limit() / share, Default::default());
        Rc::new(Self { logs, ceiling, base, used, paid: base.into(), charges })
    }

    /// An empty claim.
    pub fn claim(self: &Rc<Self>) -> Claim {
        Claim { account: self.clone(), bytes: 0 }
    }

    /// Whether connections have so little that one may take more than it needs.
    pub fn can_be_generous(&self) -> bool {
        self.logs.headroom.connection_bytes() < self.logs.dram.limit() / MODEST_SHARE
    }

    /// What its claims add up to.
    pub fn used(&self) -> usize {
        self.used.get()
    }

    /// The error for a request of `len` bytes, if that is more than all connections may have. So a
    /// cache evicts nothing for its first part.
    #[inline]
    pub fn refusal(&self, len: usize) -> Option<Error> {
        (len as u64 > self.ceiling).then(|| self.too_much(len))
    }

    #[cold]
    fn too_much(&self, total: usize) -> Error {
        let message = format!(
            "this needs {total} bytes of buffers, and all connections together may have {}; send less at a time, or raise --memory",
            self.ceiling
        );
        Error::new(ErrorKind::Full, message)
    }

    /// What is missing for `total` bytes, or the error if that is beyond the limit.
    fn missing(&self, total: usize) -> Result<usize, Error> {
        let bytes = total.saturating_sub(self.paid.get()).next_multiple_of(STEP);
        let fits = self.logs.headroom.connection_bytes() + bytes as u64 <= self.ceiling;
        fits.then_some(bytes).ok_or_else(|| self.too_much(total))
    }

    fn book(&self, charge: Charge, bytes: usize) {
        self.charges.borrow_mut().push(charge);
        self.paid.set(self.paid.get() + bytes);
    }

    #[cold]
    fn cover_now(&self, total: usize) -> Result<(), Stall> {
        // An eighth more, so that many small claims do not each go to the budget.
        let ample = self.missing(total.max(self.paid.get() / 8 * 9));
        let taken = ample.or_else(|_| self.missing(total)).ok();
        let taken = taken.and_then(|bytes| Some((Charge::if_spare(&self.logs, bytes)?, bytes)));
        taken.map(|(charge, bytes)| self.book(charge, bytes)).ok_or(Stall::Memory(total))
    }

    /// Covers `total` bytes, or waits for them.
    pub fn cover(&self, total: usize, progress: &mut Progress) -> Result<(), Halt> {
        // A quarter more, so that a transaction does not start over for each of its commands.
        let ample = self.missing(total.max(self.paid.get() / 4 * 5));
        let bytes = ample.or_else(|_| self.missing(total))?;
        self.book(Charge::new(&self.logs, bytes, Term::Connection, progress)?, bytes);
        Ok(())
    }

    /// Gives back what no claim has, if that is more than `slack`.
    pub fn trim(&self, slack: usize) {
        let (needed, mut charges) = (self.used.get().max(self.base), self.charges.borrow_mut());
        if self.paid.get() - needed <= slack {
            return;
        }
        while let Some(last) = charges.last_mut().filter(|_| self.paid.get() > needed) {
            let (freed, has_more) = last.shrink(self.paid.get() - needed);
            self.paid.set(self.paid.get() - freed);
            charges.pop_if(|_| !has_more);
        }
    }

    /// Whether it holds more than it always may.
    pub fn exceeds_base(&self) -> bool {
        self.paid.get() > self.base
    }
}

impl Claim {
    pub fn account(&self) -> &Rc<Account> {
        &self.account
    }

    /// Makes the claim `bytes` large. That cannot fail if it shrinks.
    #[inline]
    pub fn resize(&mut self, bytes: usize) -> Result<(), Stall> {
        let total = self.account.used.get() - self.bytes + bytes;
        if total > self.account.paid.get() {
            self.account.cover_now(total)?;
        }
        self.account.used.set(total);
        self.bytes = bytes;
        Ok(())
    }

    #[inline]
    pub fn add(&mut self, bytes: usize) -> Result<(), Stall> {
        self.resize(self.bytes + bytes)
    }

    #[inline]
    pub fn subtract(&mut self, bytes: usize) {
        self.account.used.set(self.account.used.get() - bytes);
        self.bytes -= bytes;
    }

    pub fn clear(&mut self) {
        self.subtract(self.bytes);
    }

    /// Makes room in `list`, whose memory is part of this claim, for `more` items.
    #[inline]
    pub fn reserve<T>(&mut self, list: &mut Vec<T>, more: usize) -> Result<(), Stall> {
        let needed = list.len() + more;
        if needed > list.capacity() {
            // A long list grows by less, since its spare room matters.
            let step = if list.capacity() * size_of::<T>() < 1 << 20 { 1 } else { 2 };
            let capacity = needed.max(list.capacity() + list.capacity() / step);
            self.add((capacity - list.capacity()) * size_of::<T>())?;
            list.reserve_exact(capacity - list.len());
        }
        Ok(())
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.clear();
    }
}
