//! A thread at work on the store: its epoch, its head and, with pools, its transaction.
//!
//! This is where pools enter the write path. Operations change the index as they do in memory, but
//! each key stays locked until the change is durable, so no reader sees one that is not.

use super::counters::Counters;
use super::entry::ShortPut;
use super::log::{HeadId, Logs};
use crate::pool::{MAX_KILLS, Pools, Transaction};
use nibble_compactor::Guard;
use nibble_layout::Offset;
use nibble_layout::hash::Hash;
use nibble_layout::index::{Locked, Sighting};
use nibble_layout::record::{Expiry, Meta};
use nibble_numa::{CoreId, Stamp};
use std::sync::MutexGuard;

/// A transaction is committed once it has this many operations or bytes, since readers wait for it.
pub(super) const MAX_KEYS: usize = 128;
const MAX_BYTES: usize = 256 << 10;
// An operation kills one record at most.
const _: () = assert!(MAX_KEYS <= MAX_KILLS);

/// Dropping it commits, and then unpins.
pub(crate) struct Pinned<'a> {
    pub pending: Option<Box<Pending<'a>>>,
    pub guard: Guard<'a, Counters>,
    pub head: HeadId,
    wall_clock: Option<Expiry>,
}

/// Changes to the pools that are not durable yet.
pub(crate) struct Pending<'a> {
    logs: &'a Logs,
    pub pools: &'a Pools,
    journal: Offset,
    /// Holding it keeps other threads out of the head and its journal.
    pub transaction: MutexGuard<'a, Transaction>,
    locks: Vec<Locked<'a>>,
    operations: usize,
    /// Extents that are free once the records that point to them are durably dead.
    pub disowned: Vec<Offset>,
}

impl Logs {
    /// Pins this thread with an earlier `reading` of the clock, for writing to `head`.
    #[inline(always)]
    pub fn pin_at(&self, reading: (Stamp, CoreId), head: HeadId) -> Pinned<'_> {
        let pending = self.memory.pools().map(|pools| Pending::new(self, pools, head));
        Pinned { pending, guard: self.epochs.pin_at(reading.0), head, wall_clock: None }
    }

    /// Pins this thread for writing to the head of its core.
    pub fn pin(&self) -> Pinned<'_> {
        let reading = self.epochs.read_clock();
        self.pin_at(reading, self.head_of(reading.1))
    }
}

impl Pinned<'_> {
    /// The expiry for a time to live in milliseconds. Reading the clock waits for all cache misses
    /// under way, so one reading serves all the requests of a pin, which had arrived before it.
    #[inline(always)]
    fn expiry_after(&mut self, ttl: Option<u64>) -> Expiry {
        ttl.map_or(Expiry::NEVER, |ttl| self.wall_clock.get_or_insert_with(Expiry::now).later(ttl))
    }

    /// Drops the reading of the wall clock, before work that may take long.
    #[inline(always)]
    pub fn forget_time(&mut self) {
        self.wall_clock = None;
    }

    /// Tries the shortest ways to store a value, which expires after `ttl` milliseconds if that is
    /// given. Returns whether it did.
    #[inline(always)]
    pub fn try_put(
        &mut self,
        logs: &Logs,
        sighting: Sighting<'_>,
        (key, value): (&[u8], &[u8]),
        ttl: Option<u64>,
        flags: u32,
    ) -> bool {
        if self.pending.is_some() {
            return false;
        }
        let meta = Meta { expiry: self.expiry_after(ttl), flags };
        let put = ShortPut { hash: sighting.hash(), key, value, meta };
        put.overwrite(logs, &self.guard, sighting) || put.run(logs, &self.guard, Some(self.head))
    }
}

impl<'a> Pending<'a> {
    #[inline(never)]
    fn new(logs: &'a Logs, pools: &'a Pools, head: HeadId) -> Box<Self> {
        let (socket, nth) = logs.place_of(head);
        let (journal, transaction) =
            (pools.journal(&pools.members[socket.0], nth), logs.head(head).turn());
        Box::new(Self {
            logs,
            pools,
            journal,
            transaction,
            locks: Vec::new(),
            operations: 0,
            disowned: Vec::new(),
        })
    }

    /// Locks a key. Whoever holds locks waits for no other, so there is no deadlock.
    #[inline]
    pub fn lock(&mut self, hash: Hash) -> Option<Locked<'a>> {
        let index = self.logs.memory.image().index();
        self.operations += 1;
        if !self.locks.is_empty() {
            if self.operations <= MAX_KEYS && self.transaction.appended_bytes() < MAX_BYTES {
                let lock = index.try_lock(hash).or_else(|| {
                    Some(self.locks.swap_remove(index.own_lock(&self.locks, hash)?).reuse(hash))
                });
                if lock.is_some() {
                    return lock;
                }
            }
            self.commit();
            self.operations = 1;
        }
        index.lock(hash)
    }

    /// Keeps a key locked until the commit.
    #[inline(always)]
    pub fn keep(&mut self, lock: Locked<'a>) {
        self.locks.push(lock);
    }

    fn commit(&mut self) {
        self.pools.commit(self.journal, &mut self.transaction);
        self.disowned.drain(..).for_each(|extent| self.logs.set_extent_owner(extent, None));
        self.locks.clear();
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            // The index may be ahead of the transaction, and unlocking would show that.
            std::process::abort();
        }
        self.commit();
    }
}
