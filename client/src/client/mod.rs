//! The client, and the operations that go to the daemon.

mod commits;
mod reads;

use crate::session::Session;
use crate::view::View;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::pipeline::Pipeline;
use nibble_layout::stats::Stats;
use nibble_layout::wire::page::{self, Cursor, Page};
use nibble_layout::wire::reply::{self, Answer, Reply, Ttl};
use nibble_layout::wire::request::{self, Code, Request};
use std::cell::Cell;
use std::path::Path;
use std::time::Duration;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// A handle on a daemon's store.
///
/// Keys have up to 64 KiB and values up to 1 GiB, and both may be empty. Each operation on a key is
/// atomic, and a read sees every write that has returned, in any process.
///
/// Threads can share a client, and the child of a `fork` can go on using it: each gets connections
/// of its own. If the daemon ends, calls fail until one runs again, and then reach that one. No
/// write is ever sent twice: see [`Error::outcome_unknown`].
pub struct Client {
    session: Session,
}

fn contents(reply: Reply) -> Result<Vec<u8>> {
    reply.value()?.ok_or_else(|| Error::protocol("a reply has no contents"))
}

impl Client {
    /// Connects to the daemon that listens at `path`, with a timeout of 30 seconds.
    pub fn connect(path: impl AsRef<Path>) -> Result<Self> {
        Self::connect_timeout(path, DEFAULT_TIMEOUT)
    }

    /// Connects with another timeout, which later calls keep.
    pub fn connect_timeout(path: impl AsRef<Path>, timeout: Duration) -> Result<Self> {
        Session::open(path.as_ref(), Some(timeout)).map(|session| Self { session })
    }

    /// Sets how long a call waits for a daemon that makes no progress. `None` is for ever.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.session.timeout = timeout;
    }

    fn call(&self, request: Request<'_>) -> Result<Reply> {
        request.check()?;
        self.session.with_link(|link| link.call(&request))?
    }

    /// The value of `key`, with no copy. Taking a view costs some microseconds, so it pays for large
    /// values. It fails as [`ErrorKind::Limit`] if views pin too much.
    pub fn view(&self, key: impl AsRef<[u8]>) -> Result<Option<View>> {
        let request = Request::new(Code::View, key.as_ref());
        request.check()?;
        self.session.with_link(|link| match link.call(&request)?.and_then(Reply::value) {
            Ok(Some(place)) if !place.is_empty() => {
                let (offset, len) = reply::decode_place(&place)?;
                Ok(View::map(&link.take_descriptor()?, offset, len).map(Some))
            }
            other => Ok(other.map(|empty| empty.map(|_| View::EMPTY))),
        })?
    }

    /// Stores `value`, with no expiry.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.call(Request::with_value(Code::Put, key.as_ref(), value.as_ref())).map(drop)
    }

    /// Stores `value` until `ttl` has passed on the wall clock.
    pub fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        self.call(Request::with_value(Code::Put, key.as_ref(), value.as_ref()).ttl(ttl)).map(drop)
    }

    /// Stores the pairs in order, without waiting for each. It stops at the first error, and
    /// [`Error::completed`] then says how many were stored. None after those was, unless
    /// [`Error::outcome_unknown`] says so.
    pub fn put_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        pairs: impl IntoIterator<Item = (K, V)>,
    ) -> Result<()> {
        self.put_all(pairs, None)
    }

    /// The same, with each value stored until `ttl` has passed.
    pub fn put_many_with_ttl<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        pairs: impl IntoIterator<Item = (K, V)>,
        ttl: Duration,
    ) -> Result<()> {
        self.put_all(pairs, Some(request::millis(ttl)))
    }

    #[inline(always)]
    fn put_all<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        pairs: impl IntoIterator<Item = (K, V)>,
        number: Option<u64>,
    ) -> Result<()> {
        let (mut stored, mut refusal, refused) = (0, None, Cell::new(false));
        let mut count = |answer: Result<Answer<'_>>| match answer {
            Ok(answer) => stored += usize::from(answer != Answer::Skipped),
            Err(error) => (refusal, _) = (Some(error), refused.set(true)),
        };
        let sent = self.session.with_link(|link| {
            let mut checked = Ok(());
            for (nth, (key, value)) in pairs.into_iter().enumerate() {
                let request = Request {
                    chained: nth > 0,
                    number,
                    ..Request::chained_put(key.as_ref(), value.as_ref())
                };
                checked = request.check();
                if checked.is_err() || refused.get() {
                    break;
                }
                link.send(&request, &mut count)?;
            }
            link.finish(&mut count).map(|()| checked)
        });
        refusal.map_or_else(|| sent?, Err).map_err(|error| error.after(stored))
    }

    /// Stores `value` if `key` is absent. Returns whether it did.
    pub fn put_if_absent(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        self.call(Request::with_value(Code::PutIfAbsent, key.as_ref(), value.as_ref()))?.flag()
    }

    /// The same, until `ttl` has passed.
    pub fn put_if_absent_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<bool> {
        self.call(Request::with_value(Code::PutIfAbsent, key.as_ref(), value.as_ref()).ttl(ttl))?
            .flag()
    }

    /// Stores `value` if `key` holds `expected`, and keeps its expiry. Returns whether it did.
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<bool> {
        self.call(
            Request::with_value(Code::Swap, key.as_ref(), value.as_ref())
                .expecting(expected.as_ref()),
        )?
        .flag()
    }

    /// Removes `key`. Returns whether it was there. This works on a full store.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.call(Request::new(Code::Delete, key.as_ref()))?.flag()
    }

    /// Removes `key` if it holds `expected`. Returns whether it did.
    pub fn compare_and_delete(
        &self,
        key: impl AsRef<[u8]>,
        expected: impl AsRef<[u8]>,
    ) -> Result<bool> {
        self.call(Request::new(Code::Delete, key.as_ref()).expecting(expected.as_ref()))?.flag()
    }

    /// Adds `by` to a value that is a decimal 64-bit integer, or to 0 if `key` is absent. Returns
    /// the sum, and keeps the expiry.
    pub fn increment(&self, key: impl AsRef<[u8]>, by: i64) -> Result<i64> {
        self.call(Request::new(Code::Increment, key.as_ref()).number(by as u64))?.integer()
    }

    /// Adds `more` to the end of the value, or stores it if `key` is absent. Returns the new length,
    /// and keeps the expiry.
    pub fn append(&self, key: impl AsRef<[u8]>, more: impl AsRef<[u8]>) -> Result<usize> {
        Ok(self.call(Request::with_value(Code::Append, key.as_ref(), more.as_ref()))?.integer()?
            as usize)
    }

    /// Has `key` expire after `ttl`. Returns whether it was there.
    pub fn expire(&self, key: impl AsRef<[u8]>, ttl: Duration) -> Result<bool> {
        self.call(Request::new(Code::Expire, key.as_ref()).ttl(ttl))?.flag()
    }

    /// Has `key` never expire. Returns whether it was there.
    pub fn persist(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.call(Request::new(Code::Expire, key.as_ref()))?.flag()
    }

    /// How long `key` has left.
    pub fn ttl(&self, key: impl AsRef<[u8]>) -> Result<Ttl> {
        self.call(Request::new(Code::TimeToLive, key.as_ref()))?.ttl()
    }

    /// Removes all keys, atomically.
    pub fn clear(&self) -> Result<()> {
        self.call(Request::new(Code::Clear, &[])).map(drop)
    }

    /// The keys that start with `prefix`. A key that is there throughout comes exactly once. One
    /// that is added or removed meanwhile comes once or not at all.
    pub fn scan(&self, prefix: impl AsRef<[u8]>) -> impl Iterator<Item = Result<Vec<u8>>> {
        let mut first_daemon = None;
        page::keys(move |cursor| {
            let (page, daemon) = self.scan_page_of_instance(cursor, prefix.as_ref())?;
            let restarted =
                || Error::new(ErrorKind::Disconnected, "the daemon restarted during the scan");
            (*first_daemon.get_or_insert(daemon) == daemon).then_some(page).ok_or_else(restarted)
        })
    }

    /// One step of [`Client::scan`], with the run of the daemon that gave the page.
    #[doc(hidden)]
    pub fn scan_page_of_instance(&self, cursor: Cursor, prefix: &[u8]) -> Result<(Page, u64)> {
        let request = Request::new(Code::Scan, prefix).number(cursor.into());
        request.check()?;
        let (reply, instance) =
            self.session.with_link(|link| Ok((link.call(&request)?, link.instance())))?;
        Ok((page::decode(&contents(reply?)?)?, instance))
    }

    /// Runs a pipeline, and returns the result of each operation. The outer error is for a lost
    /// connection or a timeout.
    pub fn run(&self, pipeline: &Pipeline) -> Result<Vec<Result<Reply>>> {
        let mut replies = Vec::with_capacity(pipeline.len());
        let ran = self.session.with_link(|link| {
            let mut keep = |answer: Result<Answer<'_>>| replies.push(answer.map(Answer::to_reply));
            for request in pipeline.requests() {
                match request.check() {
                    Ok(()) => link.send(&request, &mut keep)?,
                    Err(error) => link.finish(&mut keep).map(|()| keep(Err(error)))?,
                }
            }
            link.finish(&mut keep)
        });
        ran.map_err(|error| error.after(replies.len())).map(|()| replies)
    }

    /// A number that changes when the client has found another run of the daemon.
    #[doc(hidden)]
    pub fn instance(&self) -> u64 {
        self.session.attachment().instance
    }

    /// The number of keys. If some are on the disk alone, the daemon may have to read all that is there.
    pub fn count(&self) -> Result<u64> {
        Ok(self.call(Request::new(Code::Count, &[]))?.integer()? as u64)
    }

    /// The store's counters.
    pub fn stats(&self) -> Result<Stats> {
        Stats::decode(&contents(self.call(Request::new(Code::Stats, &[]))?)?)
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").field("path", &self.session.path).finish_non_exhaustive()
    }
}
