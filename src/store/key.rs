//! One key, as the commands of a wire protocol see it: alone, or within a transaction.

use super::counters::Count;
use super::entry::{Entry, Stall};
use super::log::Pin;
use super::ops::{Attempt, Splice};
use super::tokens::Watched;
use nibble_layout::error::Error;
use nibble_layout::record::{Expiry, Meta};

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
}

impl Direct<'_, '_, '_> {
    #[inline(always)]
    fn may_write(&mut self) -> Result<(), Stall> {
        self.refusal.clone().map_or(Ok(()), |refusal| Err(refusal.into()))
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
        self.attempt.expire(self.entry, expiry)?;
        self.entry.touch();
        self.entry.count(Count::Writes, 1);
        let logs = self.attempt.logs;
        logs.tokens.revoke_some(self.entry.hash(), false, &logs.dram);
        Ok(())
    }

    pub fn watch(&self) -> Watched {
        Watched::new(self.attempt.logs, self.entry.hash(), self.len().is_some())
    }
}

impl Key for Direct<'_, '_, '_> {
    #[inline]
    fn len(&self) -> Option<usize> {
        self.entry.value().map(<[u8]>::len)
    }

    #[inline]
    fn meta(&self) -> Meta {
        self.entry.meta()
    }

    #[inline]
    fn value(&mut self) -> Result<&[u8], Stall> {
        self.entry.touch();
        Ok(self.entry.value().unwrap_or_default())
    }

    fn byte(&mut self, at: usize) -> u8 {
        self.value().ok().and_then(|value| value.get(at).copied()).unwrap_or(0)
    }

    fn pin(&mut self) -> Option<Pin> {
        self.entry.extent()?;
        self.entry.touch();
        self.entry.pin(self.attempt.logs, self.attempt.head).ok()
    }

    #[inline]
    fn put(&mut self, value: &[u8], meta: Meta) -> Result<(), Stall> {
        self.may_write()?;
        if meta.expiry.has_passed() {
            self.entry.remove();
            self.entry.wrote();
            Ok(())
        } else if value.len() <= self.attempt.logs.plan.inline_max
            || std::ptr::eq(value, self.given)
        {
            self.attempt.put(self.entry, value, meta).map(drop)
        } else {
            let all = Splice { at: 0, cut: self.len().unwrap_or(0), bytes: value };
            self.attempt.splice(self.entry, all, meta).map(drop)
        }
    }

    fn splice(&mut self, splice: Splice<'_>) -> Result<usize, Stall> {
        self.may_write()?;
        self.attempt.splice(self.entry, splice, self.entry.meta())
    }

    fn expire(&mut self, expiry: Expiry) -> Result<(), Stall> {
        self.may_write()?;
        self.attempt.expire(self.entry, expiry).map(|()| self.entry.wrote())
    }

    fn remove(&mut self) -> Result<bool, Stall> {
        self.may_write()?;
        Ok(self.entry.remove().then(|| self.entry.wrote()).is_some())
    }
}
