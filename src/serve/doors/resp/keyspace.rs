//! Commands on all keys. Alone they walk the index, and in a transaction it stands still for them.

use super::glob::Pattern;
use super::reply::{Done, Reply, SYNTAX, integer, is};
use super::table::Arguments;
use crate::store::{Session, Stall, Transaction, random};
use nibble_layout::hash::Hash;

/// A cursor is the high bits of a hash, so that it fits the numbers of JavaScript and Lua. Keys
/// that share those may be listed twice.
const CURSOR_SHIFT: u32 = 12;
/// A page of a scan looks at this many buckets for each key that it was asked for, at most.
const HOMES_FOR_A_KEY: usize = 10;

/// All keys.
pub(super) trait Keyspace {
    fn count(&mut self) -> u64;

    fn clear(&mut self) -> Result<(), Stall>;

    /// Visits the keys with hashes from `from` on. It may stop once `visit` has returned false, or
    /// after `homes` buckets, and then says where to go on.
    fn walk(
        &mut self,
        from: Hash,
        homes: usize,
        visit: &mut dyn FnMut(&[u8]) -> bool,
    ) -> Option<Hash>;

    /// The key with the lowest hash from `from` on.
    fn first(&mut self, from: Hash) -> Option<Vec<u8>>;
}

impl Keyspace for Session<'_> {
    fn count(&mut self) -> u64 {
        Session::count(self)
    }

    fn clear(&mut self) -> Result<(), Stall> {
        Ok(Session::clear(self)?)
    }

    fn walk(
        &mut self,
        from: Hash,
        homes: usize,
        visit: &mut dyn FnMut(&[u8]) -> bool,
    ) -> Option<Hash> {
        self.pause().walk(from, homes, visit)
    }

    fn first(&mut self, from: Hash) -> Option<Vec<u8>> {
        let (mut from, mut found) = (Some(from), None);
        while let Some(hash) = from.filter(|_| found.is_none()) {
            from = self.walk(hash, usize::MAX, &mut |key| {
                found.get_or_insert_with(|| key.to_vec());
                false
            });
        }
        found
    }
}

impl Keyspace for Transaction<'_, '_> {
    fn count(&mut self) -> u64 {
        Transaction::count(self)
    }

    fn clear(&mut self) -> Result<(), Stall> {
        Transaction::clear(self)
    }

    fn walk(&mut self, from: Hash, _: usize, visit: &mut dyn FnMut(&[u8]) -> bool) -> Option<Hash> {
        self.for_each(|hash, key| _ = hash >= from && visit(key));
        None
    }

    fn first(&mut self, from: Hash) -> Option<Vec<u8>> {
        let mut found: Option<(Hash, Vec<u8>)> = None;
        self.for_each(|hash, key| {
            if hash >= from && found.as_ref().is_none_or(|(lowest, _)| hash < *lowest) {
                found = Some((hash, key.to_vec()));
            }
        });
        found.map(|(_, key)| key)
    }
}

pub(super) fn dbsize(keys: &mut dyn Keyspace, _: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    reply.integer(keys.count())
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
    match keys.first(Hash(random())).or_else(|| keys.first(Hash(0))) {
        Some(key) => reply.bulk(key),
        None => reply.null(),
    }
}

/// Adds an array of the keys that are `wanted` among about `count`. Returns the next cursor.
fn page(
    keys: &mut dyn Keyspace,
    cursor: u64,
    count: usize,
    wanted: impl Fn(&[u8]) -> bool,
    reply: &mut Reply<'_>,
) -> Done<u64> {
    let (start, mut seen, mut listed, mut done) = (reply.position(), 0, 0, Ok(()));
    let mut from = cursor.checked_mul(1 << CURSOR_SHIFT).map(Hash);
    // A walk also stops at a partition that is being rebuilt, and a cursor must move on.
    while let Some(hash) = from
        .filter(|hash| done.is_ok() && (count == usize::MAX || hash.0 >> CURSOR_SHIFT == cursor))
    {
        from = keys.walk(hash, count.saturating_mul(HOMES_FOR_A_KEY), &mut |key| {
            if done.is_ok() && wanted(key) {
                (done, listed) = (reply.bulk(key), listed + 1);
            }
            seen += 1;
            done.is_ok() && seen < count
        });
    }
    done?;
    reply.insert(start, |reply| reply.array(listed))?;
    Ok(from.map_or(0, |next| next.0 >> CURSOR_SHIFT))
}

pub(super) fn keys(
    keys: &mut dyn Keyspace,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> Done {
    let pattern = Pattern::new(arguments[1])?;
    page(keys, 0, usize::MAX, |key| pattern.matches(key), reply).map(drop)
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
    let next = page(keys, cursor, count, |key| lists_strings && pattern.matches(key), reply)?;
    reply.insert(start, |reply| {
        reply.array(2).and_then(|()| reply.bulk(itoa::Buffer::new().format(next)))
    })
}
