//! Defines [`Client`] and the operations that are sent to the daemon.
//!
//! `reads` adds the reads from shared memory, `commits` the durability methods, `changes` the
//! change feed, `cluster` the reads from other shards, and `dump` the methods for reading a whole store.

mod changes;
mod cluster;
mod commits;
mod dump;
mod reads;

use crate::connection_pool::ConnectionPool;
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

/// How many keys at the start of a batch decide whether it is treated as one for other shards too.
const SAMPLED_KEYS: usize = 8;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// A handle on a daemon's store.
///
/// Keys have up to 64 KiB and values up to 1 GiB, and both may be empty. Each operation on a key is
/// atomic, and a read sees every write that has returned, in any process. A replica and a front cache
/// can lag behind the writes that are made through other daemons.
///
/// Threads can share a client, and the child of a `fork` can go on using it: each gets connections
/// of its own. If the daemon ends, calls fail until a new daemon runs, and then go to the new
/// daemon. No write is ever sent twice: see [`Error::outcome_unknown`].
pub struct Client {
    pool: ConnectionPool,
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
        ConnectionPool::open(path.as_ref(), Some(timeout)).map(|pool| Self { pool })
    }

    /// Sets how long a call waits for a daemon that makes no progress. `None` is for ever.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.pool.timeout = timeout;
    }

    fn call(&self, request: Request<'_>) -> Result<Reply> {
        request.check()?;
        self.pool.with_connection(|connection| connection.call(&request))?
    }

    /// The value of `key`, with no copy. Taking a view costs some microseconds, so it pays for
    /// large values. It fails as [`ErrorKind::Limit`] if views pin too much.
    pub fn view(&self, key: impl AsRef<[u8]>) -> Result<Option<View>> {
        let request = Request::new(Code::View, key.as_ref());
        request.check()?;
        self.pool.with_connection(|connection| {
            match connection.call(&request)?.and_then(Reply::value) {
                Ok(Some(place)) if !place.is_empty() => {
                    let (offset, len) = reply::decode_place(&place)?;
                    let lease = connection.take_descriptor()?;
                    // SAFETY: the daemon leaves the value unchanged while its lease is open.
                    Ok(unsafe { View::map(&lease, offset, len) }.map(Some))
                }
                other => Ok(other.map(|empty| empty.map(|_| View::EMPTY))),
            }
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

    nibble_layout::shared_operations!();

    #[inline(always)]
    fn put_all<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        pairs: impl IntoIterator<Item = (K, V)>,
        number: Option<u64>,
    ) -> Result<()> {
        let (mut stored, mut refusal, refused) = (0, None, Cell::new(false));
        let mut count = |answer: Result<Answer<'_>>| match answer {
            Ok(answer) => stored += usize::from(answer != Answer::Skipped),
            Err(error) => {
                refusal = Some(error);
                refused.set(true);
            }
        };
        let sent = self.pool.with_connection(|connection| {
            let mut checked = Ok(());
            for (nth, (key, value)) in pairs.into_iter().enumerate() {
                if nth < SAMPLED_KEYS {
                    connection.is_forwarded |= self.is_foreign(key.as_ref());
                }
                let request = Request {
                    chained: nth > 0,
                    number,
                    ..Request::chained_put(key.as_ref(), value.as_ref())
                };
                checked = request.check();
                if checked.is_err() || refused.get() {
                    break;
                }
                connection.send(&request, &mut count)?;
            }
            connection.finish(&mut count).map(|()| checked)
        });
        refusal.map_or_else(|| sent?, Err).map_err(|error| error.after(stored))
    }

    /// The keys that start with `prefix`. A key that exists throughout the scan is returned exactly
    /// once. A key that is added or removed meanwhile is returned once or not at all.
    pub fn scan(&self, prefix: impl AsRef<[u8]>) -> impl Iterator<Item = Result<Vec<u8>>> {
        let mut first_daemon = None;
        page::keys(move |cursor| {
            let (page, daemon) = self.scan_page_of_instance(cursor, prefix.as_ref())?;
            let first = *first_daemon.get_or_insert(daemon);
            if daemon != first {
                let message = "the daemon restarted during the scan";
                return Err(Error::new(ErrorKind::Disconnected, message));
            }
            Ok(page)
        })
    }

    /// Reads one page of [`Client::scan`]. Returns the page and the daemon's instance number.
    #[doc(hidden)]
    pub fn scan_page_of_instance(&self, cursor: Cursor, prefix: &[u8]) -> Result<(Page, u64)> {
        let request = Request::new(Code::Scan, prefix).number(cursor.into());
        request.check()?;
        let (reply, instance) = self.pool.with_connection(|connection| {
            Ok((connection.call(&request)?, connection.instance()))
        })?;
        Ok((page::decode(&contents(reply?)?)?, instance))
    }

    /// Runs a pipeline, and returns the result of each operation. The outer error is for a lost
    /// connection or a timeout.
    pub fn run(&self, pipeline: &Pipeline) -> Result<Vec<Result<Reply>>> {
        let mut replies = Vec::with_capacity(pipeline.len());
        let ran = self.pool.with_connection(|connection| {
            let mut keep = |answer: Result<Answer<'_>>| replies.push(answer.map(Answer::to_reply));
            connection.is_forwarded =
                pipeline.requests().take(SAMPLED_KEYS).any(|request| self.is_foreign(request.key));
            for request in pipeline.requests() {
                match request.check() {
                    Ok(()) => connection.send(&request, &mut keep)?,
                    Err(error) => {
                        // Earlier replies come first, to keep the results in order.
                        connection.finish(&mut keep)?;
                        keep(Err(error));
                    }
                }
            }
            connection.finish(&mut keep)
        });
        ran.map_err(|error| error.after(replies.len())).map(|()| replies)
    }

    /// A number that changes when the client has found another run of the daemon.
    #[doc(hidden)]
    pub fn instance(&self) -> u64 {
        self.pool.daemon_mapping().instance
    }

    /// The store's counters.
    pub fn stats(&self) -> Result<Stats> {
        Stats::decode(&contents(self.call(Request::new(Code::Stats, &[]))?)?)
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").field("path", &self.pool.path).finish_non_exhaustive()
    }
}
