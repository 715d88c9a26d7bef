//! Commands on all keys. Alone they walk the index, and in a transaction it stands still for them.

use super::glob::Pattern;
use super::reply::{Done, Reply, SYNTAX, integer, is};
use super::table::Arguments;
use crate::store::{Filter, Session, Stall, Transaction, random};

/// A cursor is the high bits of a position, so that it fits the numbers of JavaScript and Lua. Keys
/// that share those may be listed twice.
const CURSOR_SHIFT: u32 = 12;
/// A page of a scan looks at this many buckets for each key that it was asked for, at most.
const HOMES_FOR_A_KEY: usize = 10;
/// A page looks at this many keys at least, if it has to go to the disk.
const LEAST_COLD: usize = 64;

/// Which keys to list: those that match `pattern`, among about `count` from `from` on.
#[derive(Clone, Copy)]
pub(super) struct Wanted<'a> {
    from: u64,
    count: usize,
    pattern: Option<Pattern<'a>>,
}

impl Wanted<'_> {
    fn matches(&self, key: &[u8]) -> bool {
        self.pattern.is_some_and(|pattern| pattern.matches(key))
    }
}

/// All keys.
pub(super) trait Keyspace {
    fn count(&mut self) -> Result<u64, Stall>;

    fn clear(&mut self) -> Result<(), Stall>;

    /// Visits keys until `visit` returns false. Returns where to go on, which a cursor can tell
    /// from where it began.
    fn list(
        &mut self,
        wanted: Wanted<'_>,
        visit: &mut dyn FnMut(&[u8]) -> bool,
    ) -> Result<Option<u64>, Stall>;

    /// The key with the lowest position from `from` on, or else the lowest of all.
    fn first(&mut self, from: u64) -> Result<Option<Vec<u8>>, Stall>;
}

impl Keyspace for Session<'_> {
    fn count(&mut self) -> Result<u64, Stall> {
        Ok(Session::count(self)?)
    }

    fn clear(&mut self) -> Result<(), Stall> {
        Ok(Session::clear(self)?)
    }

    fn list(
        &mut self,
        wanted: Wanted<'_>,
        visit: &mut dyn FnMut(&[u8]) -> bool,
    ) -> Result<Option<u64>, Stall> {
        let (engine, Wanted { from, count, pattern }) = (self.pause(), wanted);
        if engine.is_partial() {
            let pattern = pattern.map(Pattern::into_matcher);
            let is_wanted =
                Box::new(move |key: &[u8]| pattern.as_ref().is_some_and(|matches| matches(key)));
            let listing = Session::list(self, || Filter {
                from,
                keys: count.max(LEAST_COLD),
                bytes: usize::MAX,
                wraps: false,
                is_wanted,
            })?;
            let _ = listing.keys().all(visit);
            return Ok(listing.next);
        }
        let (mut next, mut seen, mut goes_on) = (Some(from), 0, true);
        let walk = || {
            // A walk also stops at a partition that is being rebuilt.
            while let Some(position) = next.filter(|position| {
                goes_on && (count == usize::MAX || position >> CURSOR_SHIFT == from >> CURSOR_SHIFT)
            }) {
                next = engine.walk(position, count.saturating_mul(HOMES_FOR_A_KEY), |key| {
                    (goes_on, seen) = (goes_on && (!wanted.matches(key) || visit(key)), seen + 1);
                    goes_on && seen < count
                });
            }
            next
        };
        engine.if_whole(walk).ok_or(Stall::Later)
    }

    fn first(&mut self, from: u64) -> Result<Option<Vec<u8>>, Stall> {
        let engine = self.pause();
        if engine.is_partial() {
            let filter =
                || Filter { from, keys: 1, bytes: 1, wraps: true, is_wanted: Box::new(|_| true) };
            return Ok(Session::list(self, filter)?.keys().next().map(<[u8]>::to_vec));
        }
        let first = |from| {
            let (mut from, mut found) = (Some(from), None);
            while let Some(position) = from.filter(|_| found.is_none()) {
                from = engine.walk(position, usize::MAX, |key| {
                    (found.get_or_insert_with(|| key.to_vec()), false).1
                });
            }
            found
        };
        engine.if_whole(|| first(from).or_else(|| first(0))).ok_or(Stall::Later)
    }
}

impl Keyspace for Transaction<'_, '_> {
    fn count(&mut self) -> Result<u64, Stall> {
        Transaction::count(self)
    }

    fn clear(&mut self) -> Result<(), Stall> {
        Transaction::clear(self)
    }

    fn list(
        &mut self,
        wanted: Wanted<'_>,
        visit: &mut dyn FnMut(&[u8]) -> bool,
    ) -> Result<Option<u64>, Stall> {
        let mut goes_on = true;
        self.for_each(|position, key| {
            goes_on = goes_on && (position < wanted.from || !wanted.matches(key) || visit(key))
        })
        .map(|()| None)
    }

    fn first(&mut self, from: u64) -> Result<Option<Vec<u8>>, Stall> {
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

pub(super) fn dbsize(keys: &mut dyn Keyspace, _: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    reply.integer(keys.count()?)
}

pub(super) fn flush(
    keys: &mut dyn Keyspace,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> Done {
    match arguments[1..] {
        [] => {}
        [mode] if is(mode, "sync") || is(mode, "async") => {}
        _ => return Err(SYNTAX.into()),
    }
    keys.clear()?;
    reply.ok()
}

pub(super) fn randomkey(keys: &mut dyn Keyspace, _: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    match keys.first(random())? {
        Some(key) => reply.bulk(key),
        None => reply.null(),
    }
}

/// Adds an array of the keys that match `pattern` among about `count`. Returns the next cursor.
fn page(
    keys: &mut dyn Keyspace,
    cursor: u64,
    count: usize,
    pattern: Option<Pattern<'_>>,
    reply: &mut Reply<'_>,
) -> Done<u64> {
    let (start, mut listed, mut done) = (reply.position(), 0, Ok(()));
    let mut add = |key: &[u8]| {
        (done, listed) = (reply.bulk(key), listed + 1);
        done.is_ok()
    };
    let from = cursor.checked_mul(1 << CURSOR_SHIFT);
    let next =
        from.map_or(Ok(None), |from| keys.list(Wanted { from, count, pattern }, &mut add))?;
    done?;
    reply.insert(start, |reply| reply.array(listed))?;
    Ok(next.map_or(0, |next| next >> CURSOR_SHIFT))
}

pub(super) fn keys(
    keys: &mut dyn Keyspace,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> Done {
    let pattern = Pattern::new(arguments[1])?;
    page(keys, 0, usize::MAX, Some(pattern), reply).map(drop)
}

pub(super) fn scan(
    keys: &mut dyn Keyspace,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> Done {
    let cursor = str::from_utf8(arguments[1])
        .ok()
        .and_then(|cursor| cursor.parse().ok())
        .ok_or("ERR invalid cursor")?;
    let (mut count, mut pattern, mut lists_strings) = (10, Pattern::new(b"*")?, true);
    for option in arguments[2..].chunks(2) {
        match *option {
            [name, number] if is(name, "count") => {
                count = usize::try_from(integer(number)?)
                    .ok()
                    .filter(|&count| count > 0)
                    .ok_or(SYNTAX)?;
            }
            [name, text] if is(name, "match") => pattern = Pattern::new(text)?,
            [name, kind] if is(name, "type") => lists_strings = is(kind, "string"),
            _ => return Err(SYNTAX.into()),
        }
    }
    let start = reply.position();
    let next = page(keys, cursor, count, lists_strings.then_some(pattern), reply)?;
    reply.insert(start, |reply| {
        reply.array(2).and_then(|()| reply.bulk(itoa::Buffer::new().format(next)))
    })
}
