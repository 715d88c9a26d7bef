//! What each operation does to a locked key.

use super::entry::Entry;
use super::log::{Draft, HeadId, Logs, Pin};
use super::stall::Stall;
use nibble_layout::error::{Error, ErrorKind};
use nibble_layout::limits;
use nibble_layout::record::{Expiry, Meta};
use nibble_layout::wire::reply::Answer;
use nibble_layout::wire::request::{Code, Request};
use nibble_numa::SocketId;
use std::borrow::Cow;
use std::sync::Arc;

/// Where the replies to a batch go. Its methods are called under a key's lock, and must not wait.
pub(crate) trait Sink {
    /// A get of a longer value gives a pin instead of the bytes.
    const MAX_COPY: usize = usize::MAX;

    fn answer(&mut self, answer: Answer<'_>);

    fn error(&mut self, error: Error);

    /// The value for a get of more than `MAX_COPY` bytes, or for a view.
    fn pinned(&mut self, code: Code, pin: Pin) {
        debug_assert!(matches!(code, Code::Get | Code::View));
        self.answer(Answer::Value(pin.bytes()));
    }

    /// The descriptor of a file, for a backup.
    fn file(&mut self, _file: std::os::fd::OwnedFd) {
        self.answer(Answer::Flag(false));
    }

    /// Whether the batch must stop for now.
    fn is_full(&self) -> bool {
        false
    }
}

/// Puts `bytes` in the place of the `cut` bytes at `at`. Zeroes fill a gap before them.
#[derive(Clone, Copy)]
pub(crate) struct Splice<'a> {
    pub at: usize,
    pub cut: usize,
    pub bytes: &'a [u8],
}

impl<'a> Splice<'a> {
    /// The length of the result, given the old one.
    pub(super) fn len_after(&self, old: usize) -> usize {
        self.at + self.bytes.len() + old.saturating_sub(self.at + self.cut)
    }

    /// Whether it changes bytes of a value of this length, and moves none.
    pub(super) fn is_patch(&self, old: usize) -> bool {
        self.cut == self.bytes.len() && self.at + self.cut <= old
    }

    /// What follows the first `at` bytes of `old`, or all of a shorter one, in the result.
    fn rest(self, old: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        static ZEROES: [u8; 16 << 10] = [0; 16 << 10];
        let zeroes = (old.len()..self.at).step_by(ZEROES.len());
        let zeroes = zeroes.map(move |from| &ZEROES[..ZEROES.len().min(self.at - from)]);
        zeroes.chain([self.bytes, old.get(self.at + self.cut..).unwrap_or_default()])
    }
}

/// One try at one operation.
pub(crate) struct Attempt<'a> {
    pub logs: &'a Arc<Logs>,
    pub head: HeadId,
    /// The socket on which the value must lie.
    pub socket: Option<SocketId>,
    /// A draft that holds the request's value, if the caller streamed it into one.
    pub streamed: Option<&'a Draft>,
    /// The draft that an earlier try asked for.
    pub draft: &'a mut Option<Draft>,
}

impl Attempt<'_> {
    #[inline(always)]
    pub fn apply<S: Sink>(
        &mut self,
        entry: &mut Entry<'_, '_>,
        request: &Request<'_>,
        sink: &mut S,
    ) -> Result<(), Stall> {
        let present = entry.record().is_some();
        if !present && request.code != Code::Put && entry.is_unknown() {
            return Err(Stall::Cold);
        }
        let expiry = || request.number.map_or(Expiry::NEVER, Expiry::after);
        let meta = || Meta { expiry: expiry(), flags: request.flags };
        let as_expected = |entry: &Entry<'_, '_>| {
            request.expected.is_none_or(|expected| entry.value() == Some(expected))
        };
        let answer = match request.code {
            Code::Put => self.put(entry, request.value, meta())?,
            Code::PutIfAbsent if !present => self.put(entry, request.value, meta())?,
            Code::Swap if present && as_expected(entry) => {
                self.put(entry, request.value, Meta::expiring(entry.expiry()))?
            }
            Code::Delete if present && as_expected(entry) => {
                entry.delete(self.head)?;
                Answer::Flag(true)
            }
            Code::Increment => self.increment(entry, request.number.unwrap_or(1) as i64)?,
            Code::Append => {
                let end = entry.value().map_or(0, <[u8]>::len);
                Answer::Integer(self.splice(
                    entry,
                    Splice { at: end, cut: 0, bytes: request.value },
                    entry.meta(),
                )? as i64)
            }
            Code::Expire if present => {
                self.expire(entry, expiry())?;
                Answer::Flag(true)
            }
            Code::Flags if present => Answer::Integer(entry.meta().flags.into()),
            Code::Get | Code::View if present => return self.get(entry, request.code, sink),
            Code::TimeToLive if present => Answer::Integer(time_to_live(entry.expiry())),
            Code::Contains => Answer::Flag(present),
            _ => Answer::Flag(false),
        };
        sink.answer(answer);
        Ok(())
    }

    fn get<S: Sink>(
        &mut self,
        entry: &mut Entry<'_, '_>,
        code: Code,
        sink: &mut S,
    ) -> Result<(), Stall> {
        match entry
            .value()
            .filter(|value| value.is_empty() || code == Code::Get && value.len() <= S::MAX_COPY)
        {
            Some(value) => sink.answer(Answer::Value(value)),
            None => sink.pinned(code, entry.pin(self.head)?),
        }
        entry.touch();
        Ok(())
    }

    #[inline(always)]
    pub fn put(
        &mut self,
        entry: &mut Entry<'_, '_>,
        value: &[u8],
        meta: Meta,
    ) -> Result<Answer<'static>, Stall> {
        entry.admit(Some(value.len()))?;
        self.store(entry, value, meta)?;
        entry.wrote();
        Ok(Answer::Flag(true))
    }

    /// Gives the key a value, which is no write in itself.
    #[inline(always)]
    pub fn store(
        &mut self,
        entry: &mut Entry<'_, '_>,
        value: &[u8],
        meta: Meta,
    ) -> Result<(), Stall> {
        if value.len() > self.logs.plan.inline_max {
            let staged = self.streamed.or(self.draft.as_ref()).ok_or(Stall::Stage)?;
            entry.adopt(staged, meta, self.head)?;
        } else if self.socket.is_some() && entry.socket() != self.socket {
            self.put_elsewhere(entry, value, meta)?;
        } else {
            entry.write(0, value, meta, self.head)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn put_elsewhere(
        &mut self,
        entry: &mut Entry<'_, '_>,
        value: &[u8],
        meta: Meta,
    ) -> Result<(), Stall> {
        entry.write_anew(0, value, meta, self.head)
    }

    #[inline(never)]
    fn increment(&mut self, entry: &mut Entry<'_, '_>, by: i64) -> Result<Answer<'static>, Stall> {
        let refuse =
            |why: &str| Error::new(ErrorKind::NotAnInteger, format!("cannot increment: {why}"));
        let old = entry.value().map_or(Some(0), parse_integer);
        let old = old.ok_or_else(|| refuse("the value is not a decimal 64-bit integer"))?;
        let new = old.checked_add(by).ok_or_else(|| refuse("the result would overflow 64 bits"))?;
        self.put(entry, itoa::Buffer::new().format(new).as_bytes(), entry.meta())?;
        Ok(Answer::Integer(new))
    }

    /// Changes a part of the value, or of an empty one. Returns the new length.
    #[inline(never)]
    pub fn splice(
        &mut self,
        entry: &mut Entry<'_, '_>,
        splice: Splice<'_>,
        meta: Meta,
    ) -> Result<usize, Stall> {
        let (old, inline_max) = (entry.value().unwrap_or_default(), self.logs.plan.inline_max);
        let (keep, len) = (splice.at.min(old.len()), splice.len_after(old.len()));
        limits::check(0, len)?;
        entry.admit(Some(len))?;
        let (only_adds, keeps_meta) = (keep == old.len(), meta == entry.meta());
        if splice.is_patch(old.len()) && keeps_meta && entry.try_patch(splice.at, splice.bytes) {
            return Ok(len);
        }
        let old = entry.value().unwrap_or_default();
        let rest = match splice.at == old.len() {
            true => Some(Cow::from(splice.bytes)),
            false => {
                (len - keep <= inline_max).then(|| Vec::from_iter(splice.rest(old)).concat().into())
            }
        };
        match (rest, self.streamed) {
            (Some(rest), _) if len <= inline_max => entry.write(keep, &rest, meta, self.head)?,
            (_, Some(streamed)) if len == splice.bytes.len() => {
                entry.adopt(streamed, meta, self.head)?
            }
            (Some(rest), _)
                if only_adds && keeps_meta && entry.extend_extent(&rest, self.head)? => {}
            _ => {
                // What an earlier try left in a draft may be out of date.
                let draft =
                    self.draft.as_mut().filter(|draft| draft.extent().capacity as usize >= len);
                let (draft, old) =
                    (draft.ok_or(Stall::Draft(len))?, entry.value().unwrap_or_default());
                draft.rewind();
                [&old[..keep]]
                    .into_iter()
                    .chain(splice.rest(old))
                    .try_for_each(|part| draft.fill(part))?;
                entry.adopt(draft, meta, self.head)?;
            }
        }
        entry.wrote();
        Ok(len)
    }

    /// Changes when a key that is present expires.
    #[inline(never)]
    pub fn expire(&mut self, entry: &mut Entry<'_, '_>, expiry: Expiry) -> Result<(), Stall> {
        if expiry.has_passed() {
            return entry.delete(self.head);
        }
        self.prolong(entry, expiry).map(|()| entry.wrote())
    }

    /// The same for a moment that has not come. The caller must end the write.
    pub fn prolong(&mut self, entry: &mut Entry<'_, '_>, expiry: Expiry) -> Result<(), Stall> {
        entry.admit(entry.value().map(<[u8]>::len))?;
        entry.set_meta(Meta { expiry, ..entry.meta() }, self.head)
    }
}

fn time_to_live(expiry: Expiry) -> i64 {
    match expiry {
        Expiry::NEVER => -1,
        Expiry(at) => at.saturating_sub(Expiry::now().0).try_into().unwrap_or(i64::MAX),
    }
}

/// Reads a number only if an increment would write it just so: no `+`, spaces or leading zeroes.
pub(crate) fn parse_integer(value: &[u8]) -> Option<i64> {
    let number = str::from_utf8(value.get(..21).unwrap_or(value)).ok()?.parse().ok()?;
    (itoa::Buffer::new().format(number).as_bytes() == value).then_some(number)
}
