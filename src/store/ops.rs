//! What each operation does to a locked key. Every way into the store ends here.

use super::counters::Count;
use super::entry::{Entry, Stall};
use super::log::{Draft, HeadId, Logs, Pin};
use nibble_layout::error::{Error, ErrorKind};
use nibble_layout::limits;
use nibble_layout::record::Expiry;
use nibble_layout::wire::reply::Answer;
use nibble_layout::wire::request::{Code, Request};
use nibble_numa::SocketId;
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

    /// Whether the batch must stop for now.
    fn is_full(&self) -> bool {
        false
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
        let expiry = || request.number.map_or(Expiry::NEVER, Expiry::after);
        let as_expected = |entry: &Entry<'_, '_>| {
            request.expected.is_none_or(|expected| entry.value() == Some(expected))
        };
        let answer = match request.code {
            Code::Put => self.put(entry, request.value, expiry())?,
            Code::PutIfAbsent if !present => self.put(entry, request.value, expiry())?,
            Code::Swap if present && as_expected(entry) => {
                self.put(entry, request.value, entry.expiry())?
            }
            Code::Delete if present && as_expected(entry) => {
                entry.count(Count::Writes, 1);
                Answer::Flag(entry.remove())
            }
            Code::Increment => self.increment(entry, request.number.unwrap_or(1) as i64)?,
            Code::Append => self.append(entry, request.value)?,
            Code::Expire if present => self.expire(entry, expiry())?,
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
            None => sink.pinned(code, entry.pin(self.logs, self.head)?),
        }
        entry.touch();
        Ok(())
    }

    #[inline(always)]
    fn put(
        &mut self,
        entry: &mut Entry<'_, '_>,
        value: &[u8],
        expiry: Expiry,
    ) -> Result<Answer<'static>, Stall> {
        if value.len() > self.logs.plan.inline_max {
            let staged = self.streamed.or(self.draft.as_ref()).ok_or(Stall::Stage)?;
            entry.adopt(staged, expiry, self.head)?;
        } else if self.socket.is_some() && entry.socket() != self.socket {
            self.put_elsewhere(entry, value, expiry)?;
        } else {
            entry.write(0, value, expiry, self.head)?;
        }
        entry.count(Count::Writes, 1);
        Ok(Answer::Flag(true))
    }

    #[inline(never)]
    fn put_elsewhere(
        &mut self,
        entry: &mut Entry<'_, '_>,
        value: &[u8],
        expiry: Expiry,
    ) -> Result<(), Stall> {
        entry.write_anew(0, value, expiry, self.head)
    }

    #[inline(never)]
    fn increment(&mut self, entry: &mut Entry<'_, '_>, by: i64) -> Result<Answer<'static>, Stall> {
        let refuse =
            |why: &str| Error::new(ErrorKind::NotAnInteger, format!("cannot increment: {why}"));
        let old = entry.value().map_or(Some(0), parse_integer);
        let old = old.ok_or_else(|| refuse("the value is not a decimal 64-bit integer"))?;
        let new = old.checked_add(by).ok_or_else(|| refuse("the result would overflow 64 bits"))?;
        self.put(entry, itoa::Buffer::new().format(new).as_bytes(), entry.expiry())?;
        Ok(Answer::Integer(new))
    }

    #[inline(never)]
    fn append(&mut self, entry: &mut Entry<'_, '_>, more: &[u8]) -> Result<Answer<'static>, Stall> {
        let old = entry.value().unwrap_or_default();
        let (kept, len) = (old.len(), old.len() + more.len());
        limits::check(0, len)?;
        if len <= self.logs.plan.inline_max {
            entry.write(kept, more, entry.expiry(), self.head)?;
        } else if let Some(streamed) = self.streamed.filter(|_| kept == 0) {
            entry.adopt(streamed, entry.expiry(), self.head)?;
        } else if !entry.extend_extent(more, self.head)? {
            // What an earlier try left in a draft may be out of date.
            let draft = self.draft.as_mut().filter(|draft| draft.extent().capacity as usize >= len);
            let draft = draft.ok_or(Stall::Draft(len))?;
            draft.rewind();
            draft.fill(entry.value().unwrap_or_default())?;
            draft.fill(more)?;
            entry.adopt(draft, entry.expiry(), self.head)?;
        }
        entry.count(Count::Writes, 1);
        Ok(Answer::Integer(len as i64))
    }

    #[inline(never)]
    fn expire(
        &mut self,
        entry: &mut Entry<'_, '_>,
        expiry: Expiry,
    ) -> Result<Answer<'static>, Stall> {
        if expiry.has_passed() {
            entry.remove();
        } else {
            entry.set_expiry(expiry, self.head)?;
        }
        entry.count(Count::Writes, 1);
        Ok(Answer::Flag(true))
    }
}

fn time_to_live(expiry: Expiry) -> i64 {
    match expiry {
        Expiry::NEVER => -1,
        Expiry(at) => at.saturating_sub(Expiry::now().0).try_into().unwrap_or(i64::MAX),
    }
}

/// Reads a number only if an increment would write it just so: no `+`, spaces or leading zeroes.
fn parse_integer(value: &[u8]) -> Option<i64> {
    let number = str::from_utf8(value.get(..21).unwrap_or(value)).ok()?.parse().ok()?;
    (itoa::Buffer::new().format(number).as_bytes() == value).then_some(number)
}
