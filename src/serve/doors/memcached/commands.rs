//! What each of memcached's commands does to its key.

use super::parse::{self, Retrieval, Storage, Time};
use crate::serve::doors::output::Output;
use crate::store::{Direct, Key, Splice, Stall};
use nibble_layout::record::Meta;

/// The most that a value's line has beside the key.
pub(super) const VALUE_LINE: usize = 64;

/// A reply, without its line end.
pub(super) type Said = Result<&'static str, Stall>;

/// Adds the line that comes before a value, but for its end.
#[inline(always)]
pub(super) fn value_line(name: &[u8], flags: u32, len: usize, out: &mut Vec<u8>) {
    let (mut first, mut second) = (itoa::Buffer::new(), itoa::Buffer::new());
    for part in
        [b"VALUE ", name, b" ", first.format(flags).as_bytes(), b" ", second.format(len).as_bytes()]
    {
        out.extend_from_slice(part);
    }
}

/// Adds the value of a key, if it is there. Returns whether it is.
pub(super) fn get(
    key: &mut Direct<'_, '_, '_>,
    name: &[u8],
    retrieval: Retrieval,
    out: &mut Output,
) -> Result<bool, Stall> {
    let Some(len) = key.len() else { return Ok(false) };
    value_line(name, key.meta().flags, len, out.bytes());
    if retrieval.with_token {
        out.put(b" ");
        out.put_number(key.cas_token());
    }
    out.put(b"\r\n");
    out.add_value(key)?;
    out.put(b"\r\n");
    retrieval.touch.map_or(Ok(()), |time| key.prolong(time.expiry())).map(|()| true)
}

pub(super) fn store(
    key: &mut Direct<'_, '_, '_>,
    storage: Storage,
    meta: Meta,
    data: &[u8],
) -> Said {
    // A set must not wait for the disk to say what it replaces.
    match (storage, (storage != Storage::Set).then(|| key.len()).flatten()) {
        (Storage::Add, Some(_)) => {
            // As in memcached, that counts as a use.
            key.byte(0);
            return Ok("NOT_STORED");
        }
        (Storage::Replace | Storage::Append | Storage::Prepend, None) => return Ok("NOT_STORED"),
        (Storage::Cas(_), None) => return Ok("NOT_FOUND"),
        (Storage::Cas(token), Some(_)) if !key.has_cas_token(token) => return Ok("EXISTS"),
        (Storage::Append, Some(at)) => _ = key.splice(Splice { at, cut: 0, bytes: data })?,
        (Storage::Prepend, Some(_)) => _ = key.splice(Splice { at: 0, cut: 0, bytes: data })?,
        _ => key.put(data, meta)?,
    }
    Ok("STORED")
}

/// incr and decr. The new number is added to `out`, and the result is empty.
pub(super) fn count(
    key: &mut Direct<'_, '_, '_>,
    change: impl Fn(u64) -> u64,
    out: &mut Output,
) -> Said {
    if key.len().is_none() {
        return Ok("NOT_FOUND");
    }
    let Some(new) = parse::counter(key.value()?).map(change) else {
        return Ok("CLIENT_ERROR cannot increment or decrement non-numeric value");
    };
    key.put(itoa::Buffer::new().format(new).as_bytes(), key.meta())?;
    out.put_number(new);
    Ok("")
}

pub(super) fn touch(key: &mut Direct<'_, '_, '_>, time: Time) -> Said {
    if key.len().is_some() {
        key.prolong(time.expiry()).map(|()| "TOUCHED")
    } else {
        Ok("NOT_FOUND")
    }
}
