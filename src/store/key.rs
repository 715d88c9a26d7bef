//! One key, as the commands of a wire protocol see it: alone, or within a transaction.

use super::counters::Count;
use super::entry::Entry;
use super::log::Pin;
use super::ops::{Attempt, Splice};
use super::stall::Stall;
use super::tokens::Watched;
use nibble_layout::error::Error;
use nibble_layout::record::{Expiry, Meta};
use std::cell::Cell;

/// A locked key, present or not. After a stall a command starts over, so it must make one change at
/// most, and do nothing afterwards that can stall.
pub(crate) trait Key {
    /// The length of the value, if the key is present.
    fn len(&self) -> Option<usize>;

    fn meta(&self) -> Meta;

    /// The value, or nothing if the key is absent. It counts as a use.
    fn value(&mut self) -> Result<&[u8], Stall>;

    /// One byte of the value, or zero beyond its end. It counts as a use.
    fn byte(&mut self, at: usize) -> u8;

    /// A pin on the value, if that has an extent and so can be sent without a copy.
    fn pin(&mut self) -> Option<Pin>;

    fn put(&mut self, value: &[u8], meta: Meta) -> Result<(), Stall>;

    /// Changes a part of the value, or of an empty one. Returns the new length.
    fn splice(&mut self, splice: Splice<'_>) -> Result<usize, Stall>;

    /// Changes when a key that is present expires.
    fn expire(&mut self, expiry: Expiry) -> Result<(), Stall>;

    /// Returns whether the key was there.
    fn remove(&mut self) -> Result<bool, Stall>;
}

/// `part` with the lifetime of `source`, if it lies within that.
pub(super) fn within<'a>(source: &'a [u8], part: &[u8]) -> Option<&'a [u8]> {
    source.get(part.as_ptr().addr().checked_sub(source.as_ptr().addr())?..)?.get(..part.len())
}

/// A key outside a transaction. Each change takes effect at once.
pub(crate) struct Direct<'d, 'a, 'k> {
    pub(super) entry: &'d mut Entry<'a, 'k>,
    pub(super) attempt: Attempt<'d>,
    /// What each change gets, if none is allowed.
    pub(super) refusal: Option<Error>,
    /// The value of the request. If it is large, it is copied while no lock is held.
    pub(super) given: &'d [u8],
    /// Whether the command has asked about a key that may be on the disk. It must then start over.
    pub(super) is_cold: Cell<bool>,
}

impl<'a, 'k> Direct<'_, 'a, 'k> {
    #[inline(always)]
    fn may_write(&mut self) -> Result<(), Stall> {
        self.refusal.clone().map_or(Ok(()), Err)?;
        if self.is_cold.get() { Err(Stall::Cold) } else { Ok(()) }
    }

    /// The entry, for anything that depends on what the key holds.
    #[inline(always)]
    fn known(&self) -> &Entry<'a, 'k> {
        if self.entry.is_unknown() {
            self.is_cold.set(true);
        }
        self.entry
    }

    /// The CAS token of a key that is present.
    pub fn cas_token(&self) -> u64 {
        self.attempt.logs.tokens.cas(self.entry.hash(), self.attempt.logs)
    }

    pub fn has_cas_token(&self, token: u64) -> bool {
        self.attempt.logs.tokens.is_cas(self.entry.hash(), token)
    }

    /// Like `expire`, but the CAS token stays, as memcached's `touch` has it.
    pub fn prolong(&mut self, expiry: Expiry) -> Result<(), Stall> {
        self.may_write()?;
        if expiry.has_passed() {
            return self.entry.delete(self.attempt.head);
        }
        self.attempt.prolong(self.entry, expiry)?;
        self.entry.note();
        self.entry.touch();
        self.entry.count(Count::Writes, 1);
        let logs = self.attempt.logs;
        logs.tokens.revoke_some(self.entry.hash(), false, &logs.dram);
        Ok(())
    }

    pub fn watch(&self) -> Result<Watched, Stall> {
        let is_present =
            Some(self.len().is_some()).filter(|_| !self.is_cold.get()).ok_or(Stall::Cold)?;
        Ok(Watched::new(self.attempt.logs, self.entry.hash(), is_present))
    }
}

impl Key for Direct<'_, '_, '_> {
    #[inline]
    fn len(&self) -> Option<usize> {
        self.known().value().map(<[u8]>::len)
    }

    #[inline]
    fn meta(&self) -> Meta {
        self.known().meta()
    }

    #[inline]
    fn value(&mut self) -> Result<&[u8], Stall> {
        self.entry.touch();
        Ok(self.known().value().unwrap_or_default())
    }

    fn byte(&mut self, at: usize) -> u8 {
        self.value().ok().and_then(|value| value.get(at).copied()).unwrap_or(0)
    }

    fn pin(&mut self) -> Option<Pin> {
        self.known().extent()?;
        self.entry.touch();
        self.entry.pin(self.attempt.head).ok()
    }

    #[inline]
    fn put(&mut self, value: &[u8], meta: Meta) -> Result<(), Stall> {
        self.may_write()?;
        if meta.expiry.has_passed() {
            let may_be_there = self.entry.record().is_some() || self.entry.is_unknown();
            if may_be_there { self.entry.delete(self.attempt.head) } else { Ok(()) }
        } else if value.len() <= self.attempt.logs.plan.inline_max
            || std::ptr::eq(value, self.given)
        {
            self.attempt.put(self.entry, value, meta).map(drop)
        } else {
            let all =
                Splice { at: 0, cut: self.entry.value().map_or(0, <[u8]>::len), bytes: value };
            self.attempt.splice(self.entry, all, meta).map(drop)
        }
    }

    fn splice(&mut self, splice: Splice<'_>) -> Result<usize, Stall> {
        let meta = self.meta();
        self.may_write()?;
        self.attempt.splice(self.entry, splice, meta)
    }

    fn expire(&mut self, expiry: Expiry) -> Result<(), Stall> {
        self.may_write()?;
        self.attempt.expire(self.entry, expiry)
    }

    fn remove(&mut self) -> Result<bool, Stall> {
        let is_present = self.len().is_some();
        self.may_write()?;
        if is_present {
            self.entry.delete(self.attempt.head)?;
        }
        Ok(is_present)
    }
}
