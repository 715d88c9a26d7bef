//! The embeddable store: the engine's operations as blocking calls.

mod reads;
mod update;

use super::engine::Crew;
use super::entry::{Entry, ShortPut};
use super::{Batch, Bequest, Engine, Halt, Options, Progress, Sink};
use nibble_layout::commit::{Commit, CommitStatus};
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::pipeline::Pipeline;
use nibble_layout::record::{Expiry, Meta};
use nibble_layout::stats::Stats;
use nibble_layout::wire::page::{self, Cursor, Page};
use nibble_layout::wire::reply::{Answer, Reply, Ttl};
use nibble_layout::wire::request::{self, Code, Request};
use nibble_numa::{SocketId, Topology};
use std::sync::Arc;
use std::time::Duration;

/// How many requests of a batch are gathered at a time.
const GROUP: usize = 512;

/// A store in this process, to be shared between threads.
///
/// Keys have up to 64 KiB and values up to 1 GiB, and both may be empty. Each operation on a key is
/// atomic. A write waits for compaction, and fails as [`ErrorKind::Full`] only if the live data does
/// not fit. The child of a `fork` must neither use nor drop its parent's store.
pub struct Store {
    pub(crate) engine: Arc<Engine>,
    /// Whether a write is done once it is in the index: no pool to flush, no commit to await.
    has_short_writes: bool,
    _crew: Crew,
}

/// Hands each reply to a function.
struct Replies<F>(F);

impl<F: FnMut(Result<Answer<'_>>)> Sink for Replies<F> {
    #[inline(always)]
    fn answer(&mut self, answer: Answer<'_>) {
        self.0(Ok(answer));
    }

    fn error(&mut self, error: Error) {
        self.0(Err(error));
    }
}

impl Store {
    /// Opens a store: an empty one, or the one in its pools or its data directory.
    pub fn open(options: Options) -> Result<Self> {
        Self::open_on(&options, options.topology()?, None)
    }

    pub(crate) fn open_on(
        options: &Options,
        topology: Topology,
        mut bequest: Option<Bequest<'_>>,
    ) -> Result<Self> {
        let (engine, crew) = Engine::open(options, topology, &mut bequest)?;
        let has_short_writes = engine.logs.memory.pools().is_none() && !engine.is_sync();
        let store = Self { engine, has_short_writes, _crew: crew };
        bequest.map_or(Ok(()), |bequest| bequest.copy_into(&store, &options.meter()))?;
        Ok(store)
    }

    #[inline(always)]
    pub(super) fn run_all(
        &self,
        requests: &[Request<'_>],
        progress: &mut Progress,
        reply: impl FnMut(Result<Answer<'_>>),
    ) -> Result<()> {
        let (mut batch, mut sink) = (Batch::new(requests), Replies(reply));
        let ran = progress.block_on(|progress| self.engine.run(&mut batch, progress, &mut sink));
        ran.expect("failures go to the sink");
        if self.engine.is_sync() && requests.iter().any(|request| request.code.writes()) {
            let commit = self.engine.last_commit();
            progress
                .block_on(|progress| self.engine.await_commit(commit, progress))
                .map_err(Error::with_unknown_outcome)?;
        }
        Ok(())
    }

    fn call_on(&self, socket: Option<SocketId>, request: Request<'_>) -> Result<Reply> {
        let (mut progress, mut result) = (Progress::default(), Ok(Reply::No));
        progress.socket = socket;
        self.run_all(&[request], &mut progress, |answer| result = answer.map(Answer::to_reply))?;
        result
    }

    #[inline]
    fn call(&self, request: Request<'_>) -> Result<Reply> {
        self.call_on(None, request)
    }

    /// Stores `value`, with no expiry.
    #[inline]
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.put_one(key.as_ref(), value.as_ref(), None)
    }

    #[inline(always)]
    fn put_one(&self, key: &[u8], value: &[u8], ttl: Option<u64>) -> Result<()> {
        if self.has_short_writes {
            let (logs, meta) =
                (&*self.engine.logs, Meta::expiring(ttl.map_or(Expiry::NEVER, Expiry::after)));
            let (image, guard) = (logs.memory.image(), logs.epochs.pin_briefly());
            let sighting = image.index().sight(image.hash(key));
            // All its lines then miss together, and before the lock is taken.
            if let (record, true) = sighting.guess(image.index()) {
                image.prefetch_record(record);
            }
            let put = ShortPut { hash: sighting.hash(), key, value, meta };
            if put.overwrite(logs, &guard, sighting) || put.run(logs, &guard, None) {
                return Ok(());
            }
        }
        self.call(Request { number: ttl, ..Request::with_value(Code::Put, key, value) }).map(drop)
    }

    /// Stores `value` until `ttl` has passed on the wall clock.
    pub fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        self.put_one(key.as_ref(), value.as_ref(), Some(request::millis(ttl)))
    }

    /// Stores `value` in the memory of `node`, one of [`Store::nodes`], or near it if that is full.
    pub fn put_on_node(
        &self,
        node: usize,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        let unknown = || {
            Error::new(
                ErrorKind::InvalidInput,
                format!("node {node} is not one of {:?}", self.nodes()),
            )
        };
        let socket =
            self.engine.logs.plan.sites.iter().position(|s| s.node == node).ok_or_else(unknown)?;
        self.call_on(
            Some(SocketId(socket)),
            Request::with_value(Code::Put, key.as_ref(), value.as_ref()),
        )
        .map(drop)
    }

    /// Stores the pairs in order. It stops at the first error, and [`Error::completed`] then says
    /// how many were stored.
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
        let (mut pairs, mut progress, mut group) =
            (pairs.into_iter().fuse(), Progress::default(), Vec::new());
        let (mut stored, mut failure) = (0, None);
        while failure.is_none() {
            group.clear();
            let mut bytes = 0;
            // The pairs may own their values, so only a few large ones are taken at a time.
            while group.len() < GROUP
                && bytes < 1 << 20
                && let Some(pair) = pairs.next()
            {
                bytes += pair.1.as_ref().len();
                group.push(pair);
            }
            if group.is_empty() {
                break;
            }
            let before = stored;
            let requests: Vec<_> = group
                .iter()
                .map(|(key, value)| Request {
                    number,
                    ..Request::chained_put(key.as_ref(), value.as_ref())
                })
                .collect();
            self.run_all(&requests, &mut progress, |answer| match answer {
                Ok(answer) => stored += usize::from(answer != Answer::Skipped),
                Err(error) => failure = Some(error),
            })
            .map_err(|error| error.after(before))?;
        }
        failure.map_or(Ok(()), |error| Err(error.after(stored)))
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
        page::keys(move |cursor| self.scan_page(cursor, prefix.as_ref()))
    }

    /// One step of [`Store::scan`].
    #[doc(hidden)]
    pub fn scan_page(&self, cursor: Cursor, prefix: impl AsRef<[u8]>) -> Result<Page> {
        nibble_layout::limits::check(prefix.as_ref().len(), 0)?;
        Progress::default().block_on(|progress| self.engine.scan(cursor, prefix.as_ref(), progress))
    }

    /// Runs a pipeline, and returns the result of each operation.
    pub fn run(&self, pipeline: &Pipeline) -> Result<Vec<Result<Reply>>> {
        let (requests, mut replies): (Vec<_>, _) =
            (pipeline.requests().collect(), Vec::with_capacity(pipeline.len()));
        for group in requests.chunks(GROUP) {
            let before = replies.len();
            self.run_all(group, &mut Progress::default(), |answer| {
                replies.push(answer.map(Answer::to_reply))
            })
            .map_err(|error| error.after(before))?;
        }
        Ok(replies)
    }

    /// The number of keys. If some are on the disk alone, it may have to read all that is there.
    pub fn count(&self) -> Result<u64> {
        Ok(self.call(Request::new(Code::Count, &[]))?.integer()? as u64)
    }

    /// Waits until all writes so far are durable, and returns the last durable commit. It fails as
    /// [`ErrorKind::Unsupported`] if the data is in memory alone.
    pub fn sync(&self) -> Result<Commit> {
        self.call(Request::new(Code::Sync, &[]))?.commit()
    }

    /// The commit that this thread's last write belongs to.
    pub fn last_commit(&self) -> Commit {
        self.engine.last_commit()
    }

    /// The last commit that is durable.
    pub fn durable_commit(&self) -> Result<Commit> {
        self.engine.durable_commit()
    }

    /// What has become of `commit`, which may be from before the store was last opened.
    pub fn commit_status(&self, commit: Commit) -> Result<CommitStatus> {
        Ok(self.engine.commit_status(commit))
    }

    /// The store's counters.
    pub fn stats(&self) -> Result<Stats> {
        Ok(self.engine.stats())
    }

    /// The kernel's numbers for the NUMA nodes on which the store keeps data.
    pub fn nodes(&self) -> Vec<usize> {
        let nodes = self.engine.logs.plan.sites.iter().map(|site| site.node);
        std::collections::BTreeSet::from_iter(nodes).into_iter().collect()
    }

    /// The node in whose log the value of `key` lies, if that is in memory.
    #[doc(hidden)]
    pub fn node_of(&self, key: impl AsRef<[u8]>) -> Result<Option<usize>> {
        let (logs, key) = (&self.engine.logs, key.as_ref());
        let socket = Progress::default().block_on(|_| {
            Entry::with_key(logs, &mut logs.pin(), (self.engine.image().hash(key), key), |entry| {
                Ok(entry.socket())
            })
            .map_err(|_| Halt::Busy)
        })?;
        Ok(socket.map(|socket| logs.plan.sites[socket.0].node))
    }
}

impl std::fmt::Debug for Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Store")
            .field("memory", &self.engine.logs.plan.budget)
            .finish_non_exhaustive()
    }
}
