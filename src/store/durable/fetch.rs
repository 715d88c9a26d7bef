//! Brings cold keys into memory. The operation that needed one then runs again, as on a hot key.
//!
//! A key that the disk lacks gets a tombstone, so that the answer is there either way.

use super::errand::{Errand, Fetch, Wait};
use super::loader::{Loader, Purpose};
use crate::disk::{Edition, Entry, Rank, Ring, Search, Sizes};
use crate::store::Engine;
use crate::store::counters::Count;
use crate::store::space::{Halt, Progress};
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::hash::Hash;
use nibble_layout::record::{Expiry, Record};
use nibble_numa::current_core;
use std::collections::HashSet;

/// An operation whose keys have left memory again this often is refused.
const MAX_ROUNDS: usize = 32;
/// The most keys, and about the most bytes of them, that are fetched for later operations.
const AHEAD: usize = 256;
const AHEAD_BYTES: usize = 16 << 10;
/// Their values take at most one part in this many of the memory, or they would push each other out.
const AHEAD_SHARE: u64 = 32;
/// The most fetchers, if they have rings and if not.
const MAX_RINGS: usize = 16;
const MAX_THREADS: usize = 32;
/// What a read takes, with the basket that its entry goes through.
pub(super) const READ_BYTES: usize = 20 << 10;

/// How many reads all fetchers have under way at most.
pub(super) fn depth(sizes: &Sizes) -> usize {
    1 << (sizes.memory as usize / 96 / READ_BYTES).clamp(8, 1024).ilog2()
}

/// One for each socket, as far as each then has two fetchers, whichever way they read.
pub(super) fn queues(sizes: &Sizes, sockets: usize) -> usize {
    sockets.min(depth(sizes) / 4).min(MAX_RINGS / 2)
}

/// Each has a ring, and reads for up to that many keys at a time. Or else it has none, and one key.
pub(super) fn fetchers(engine: &Engine) -> Vec<(Option<Ring>, usize)> {
    let (durable, cores) =
        (engine.durable(), std::thread::available_parallelism().map_or(1, usize::from));
    let all = depth(&durable.directory.sizes);
    let count = (cores / 8).clamp(2 * durable.fetches.len(), MAX_RINGS);
    let each = (all / count).clamp(1, 64);
    let rings = (0..count).map(|_| Ring::new(each).map(|ring| (Some(ring), each)));
    match durable.may_use_ring.then(|| rings.collect()) {
        Some(Ok(fetchers)) => return fetchers,
        Some(Err(error)) => tracing::info!(
            "cold keys are read by a pool of threads, since io_uring is not available: {error}"
        ),
        None => {}
    }
    (0..(all / 2).min(MAX_THREADS)).map(|_| (None, 1)).collect()
}

pub(super) fn run(engine: &Engine, nth: usize, (mut ring, depth): (Option<Ring>, usize)) {
    let queues = &engine.durable().fetches;
    while let Some(mut fetches) = queues[nth % queues.len()].take(depth) {
        let is_moot = |fetch: &mut Fetch| fetch.errand.strong_count() == 0 || !fetch.admits(0);
        fetches.extract_if(.., is_moot).for_each(|fetch| fetch.end(Ok(())));
        let edition = engine.durable().directory.glance();
        let hashes = fetches.iter().map(|fetch| engine.image().hash(&fetch.key));
        let mut searches: Vec<_> =
            hashes.map(|hash| Search::new(&edition, Rank::of(hash))).collect();
        // One read alone is quicker made directly.
        if let Some(ring) = ring.as_mut().filter(|_| searches.len() > 1) {
            ring.read(&mut searches);
        }
        let mut loader =
            Loader::new(engine, Purpose::Promote { edition: &edition, is_asked: true });
        for (fetch, search) in fetches.into_iter().zip(searches) {
            let outcome = engine
                .promote(&mut loader, search, &fetch.key, |bytes| fetch.admits(bytes))
                .and_then(|is_done| if is_done { Ok(()) } else { engine.fetch(&fetch.key) });
            fetch.end(outcome);
        }
    }
}

impl Engine {
    /// Hands `fetches` to the fetchers of this thread's socket.
    fn order(&self, fetches: Vec<Fetch>) {
        let (queues, socket) =
            (&self.durable().fetches, self.logs.topology.socket_of(current_core()));
        queues[socket.0 % queues.len()].add(fetches);
    }

    /// Ends a lookup, and puts what it finds into memory if the caller `admits` a value of that
    /// length. Returns false if that was out of date.
    fn promote(
        &self,
        loader: &mut Loader<'_>,
        mut search: Search<'_>,
        key: &[u8],
        admits: impl Fn(usize) -> bool,
    ) -> Result<bool> {
        let (found, counters) = (search.finish(key)?, self.logs.epochs.local());
        counters.add(Count::ColdLookups, 1);
        counters.add(Count::ColdReads, search.reads as i64);
        match found {
            Some(entries) if !admits(entries.entry().len) => return Ok(true),
            Some(mut entries) => loader.add(search.rank.hash(), &mut entries, Expiry::now())?,
            None => loader.add_whole(search.rank.hash(), Entry::gone(key))?,
        }
        loader.finish().map(|()| std::mem::take(&mut loader.stale).is_empty())
    }

    /// Brings a key into memory on this thread, which must not be pinned.
    pub(super) fn fetch(&self, key: &[u8]) -> Result<()> {
        let once = |edition: &Edition| {
            let mut loader = Loader::new(self, Purpose::Promote { edition, is_asked: true });
            let search = Search::new(edition, Rank::of(self.image().hash(key)));
            self.promote(&mut loader, search, key, |_| true)
        };
        while !once(&self.durable().directory.glance())? {}
        Ok(())
    }

    /// Whether the index seems to lack a key that could be on the disk.
    fn seems_cold(&self, hash: Hash, key: &[u8]) -> bool {
        let (image, has_key) = (self.image(), |at| Record::with_key(self.image().log(), at, key));
        key.len() <= self.logs.plan.key_max
            && image.index().search(hash).is_some_and(|search| search.find(has_key).is_none())
    }

    /// Has the keys that an operation needs brought into memory. A caller with one key and a
    /// thread to itself reads that. Any other is woken when they are there.
    pub(in crate::store) fn fetch_for(
        &self,
        keys: Vec<Box<[u8]>>,
        progress: &mut Progress,
    ) -> Result<(), Halt> {
        // The fetcher may need the very memory that this would hold, or wait for.
        progress.leave_queue();
        let (waker, is_alone) = (progress.waker(), progress.is_alone());
        let wait = Wait::of(progress);
        if let Some(errand) = &wait.errand {
            errand.is_done().then_some(()).ok_or(Halt::Parked)?;
            errand.failure.get().cloned().map_or(Ok(()), Err)?;
        }
        wait.rounds += 1;
        if wait.rounds > MAX_ROUNDS {
            let message = "the keys of this operation do not stay in memory together; use fewer at a time, or raise --memory";
            return Err(Error::new(ErrorKind::Full, message).into());
        } else if let [key] = &keys[..]
            && is_alone
        {
            return Ok(self.fetch(key)?);
        }
        let errand = wait.errand.insert(Errand::new(waker));
        let fetches: Vec<_> = keys
            .into_iter()
            .map(|key| Fetch { errand: errand.part(), key, is_needed: true })
            .collect();
        self.order(fetches);
        Err(Halt::Parked)
    }

    /// If an operation has just begun to wait for a key, has those of later ones fetched with it.
    /// If its key has left again by then, the next round fetches that alone.
    pub fn fetch_ahead<'k>(&self, keys: impl Iterator<Item = &'k [u8]>, progress: &mut Progress) {
        let Some(Wait { errand: Some(errand), is_ahead: is_ahead @ false, rounds: 1, .. }) =
            progress.wait.as_deref_mut()
        else {
            return;
        };
        let (mut bytes, guard) = (0, self.logs.epochs.pin());
        let cold = keys.take(4 * AHEAD).filter(|key| self.seems_cold(self.image().hash(key), key));
        let cold = cold.take(AHEAD).take_while(|key| (bytes < AHEAD_BYTES, bytes += key.len()).0);
        let mut keys: Vec<_> = cold.collect();
        drop(guard);
        // They stay in order, so that the allowance goes to those that are needed first.
        let mut seen = HashSet::with_capacity(keys.len());
        keys.retain(|&key| seen.insert(key));
        errand.allow(self.durable().directory.sizes.memory / AHEAD_SHARE);
        let fetches: Vec<_> = keys
            .into_iter()
            .map(|key| Fetch { errand: errand.part(), key: key.into(), is_needed: false })
            .collect();
        *is_ahead = true;
        if !fetches.is_empty() {
            self.order(fetches);
        }
    }
}
