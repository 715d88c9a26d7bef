//! Gives commands one interface to all keys, inside and outside a transaction.
//!
//! Outside a transaction, a listing walks the live index. Inside one, the index is frozen.

use super::glob::Pattern;
use crate::store::{ListQuery, Retry, Session, Transaction};

/// A cursor is the high bits of a position, so that it fits the numbers of JavaScript and Lua. Keys
/// that share those may be listed twice.
pub(super) const CURSOR_SHIFT: u32 = 12;

/// A page of a scan looks at no more than this many home buckets for each key that was asked for.
const HOMES_FOR_A_KEY: usize = 10;

/// A page looks at this many keys at least, if it has to go to the disk.
const LEAST_COLD: usize = 64;

/// Which keys to list: those that match `pattern`, among about `count` from `from` on.
#[derive(Clone, Copy)]
pub(super) struct KeyQuery<'a> {
    pub from: u64,
    pub count: usize,
    pub pattern: Option<Pattern<'a>>,
}

impl KeyQuery<'_> {
    pub fn matches(&self, key: &[u8]) -> bool {
        self.pattern.is_some_and(|pattern| pattern.matches(key))
    }
}

/// The operations on all keys.
pub(super) trait Keyspace {
    fn count(&mut self) -> Result<u64, Retry>;

    fn clear(&mut self) -> Result<(), Retry>;

    /// Visits keys until `visit` returns false. Returns the position to continue from, which
    /// differs from the start even when cut down to a cursor.
    fn list(
        &mut self,
        wanted: KeyQuery<'_>,
        visit: &mut dyn FnMut(&[u8]) -> bool,
    ) -> Result<Option<u64>, Retry>;

    /// The key with the lowest position from `from` on, or else the lowest of all.
    fn first(&mut self, from: u64) -> Result<Option<Vec<u8>>, Retry>;
}

impl Keyspace for Session<'_> {
    fn count(&mut self) -> Result<u64, Retry> {
        Ok(Session::count(self)?)
    }

    fn clear(&mut self) -> Result<(), Retry> {
        Ok(Session::clear(self)?)
    }

    fn list(
        &mut self,
        wanted: KeyQuery<'_>,
        visit: &mut dyn FnMut(&[u8]) -> bool,
    ) -> Result<Option<u64>, Retry> {
        let (engine, KeyQuery { from, count, pattern }) = (self.pause(), wanted);
        if engine.is_partial() {
            let pattern = pattern.map(Pattern::into_matcher);
            let is_wanted =
                Box::new(move |key: &[u8]| pattern.as_ref().is_some_and(|matches| matches(key)));
            let listing = Session::list(self, || ListQuery {
                from,
                keys: count.max(LEAST_COLD),
                bytes: usize::MAX,
                wraps: false,
                is_wanted,
            })?;
            if listing.keys().all(visit) {
                self.finish();
            }
            return Ok(listing.next);
        }
        if self.awaits_disk() {
            // Drop the pending disk listing, so that a later step does not take it for its own.
            self.finish();
        }
        let (mut next, mut seen, mut goes_on) = (Some(from), 0, true);
        let walk = || {
            // A walk also stops at a partition that is being rebuilt.
            while let Some(position) =
                next.filter(|position| goes_on && position >> CURSOR_SHIFT == from >> CURSOR_SHIFT)
            {
                next = engine.walk(position, count.saturating_mul(HOMES_FOR_A_KEY), |key| {
                    if goes_on && wanted.matches(key) {
                        goes_on = visit(key);
                    }
                    seen += 1;
                    goes_on && seen < count
                });
            }
            next
        };
        engine.if_all_in_memory(walk).ok_or(Retry::Later)
    }

    fn first(&mut self, from: u64) -> Result<Option<Vec<u8>>, Retry> {
        let engine = self.pause();
        if engine.is_partial() {
            let filter = || ListQuery {
                from,
                keys: 1,
                bytes: 1,
                wraps: true,
                is_wanted: Box::new(|_| true),
            };
            return Ok(Session::list(self, filter)?.keys().next().map(<[u8]>::to_vec));
        }
        let first = |from| {
            let (mut from, mut found) = (Some(from), None);
            while let Some(position) = from.filter(|_| found.is_none()) {
                from = engine.walk(position, usize::MAX, |key| {
                    if found.is_none() {
                        found = Some(key.to_vec());
                    }
                    false
                });
            }
            found
        };
        engine.if_all_in_memory(|| first(from).or_else(|| first(0))).ok_or(Retry::Later)
    }
}

impl Keyspace for Transaction<'_, '_> {
    fn count(&mut self) -> Result<u64, Retry> {
        Transaction::count(self)
    }

    fn clear(&mut self) -> Result<(), Retry> {
        Transaction::clear(self)
    }

    fn list(
        &mut self,
        wanted: KeyQuery<'_>,
        visit: &mut dyn FnMut(&[u8]) -> bool,
    ) -> Result<Option<u64>, Retry> {
        let mut goes_on = true;
        self.for_each(|position, key| {
            if goes_on && position >= wanted.from && wanted.matches(key) {
                goes_on = visit(key);
            }
        })
        .map(|()| None)
    }

    fn first(&mut self, from: u64) -> Result<Option<Vec<u8>>, Retry> {
        let mut found: Option<(u64, Vec<u8>)> = None;
        self.for_each(|position, key| {
            let distance = position.wrapping_sub(from);
            if found.as_ref().is_none_or(|(least, _)| distance < *least) {
                found = Some((distance, key.to_vec()));
            }
        })?;
        Ok(found.map(|(_, key)| key))
    }
}
