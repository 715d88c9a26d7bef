//! The log of each socket: segments for records, filled through heads, and extents for large values.

mod arena;
mod blocks;
mod extents;
mod heads;
mod hold;
mod ranges;
mod restore;
mod segments;
mod share;
mod spare;

pub(crate) use blocks::Shrink;
pub(crate) use heads::{Head, HeadId};
pub(crate) use hold::{Draft, Pin, Unit};
pub(crate) use share::{Share, Stakes};
pub(crate) use spare::Spare;

use super::counters::Counters;
use super::durable::Durable;
use super::memory::Memory;
use super::per_core::PerCore;
use super::plan::Plan;
use super::space::{Budget, Headroom, Need};
use super::tokens::Tokens;
use arena::Arena;
use blocks::Blocks;
use crossbeam_utils::CachePadded;
use nibble_compactor::{Epochs, Usage};
use nibble_layout::sync::Backoff;
use nibble_numa::{SocketId, Topology};
use segments::{FreeSegments, Holds};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};

/// Free pages of up to one part in this many of those in use are kept even as new ones are taken.
const SPARE_SHARE: u64 = 16;

struct SocketLog {
    free: Mutex<FreeSegments>,
    /// In a pool, this stands in for `free`.
    blocks: Mutex<Blocks>,
    /// The numbers, within the socket, from and up to which its segments may be in use.
    lowest: AtomicUsize,
    touched: AtomicUsize,
    arena: Mutex<Arena>,
    /// Bytes of its segments and extents that are in use.
    used: AtomicU64,
    work: CachePadded<Work>,
    /// The first of its heads. Those for writers come first, and the last is for survivors.
    first_head: usize,
}

/// What a log has cost so far.
#[derive(Default)]
pub(crate) struct Work {
    /// Bytes of records that its compactor has moved.
    pub copied: AtomicU64,
    /// Segments that it has emptied.
    pub reclaimed: AtomicU64,
    /// How often one of its writers waited for room.
    pub stalls: AtomicU64,
}

impl Work {
    /// Only the compactor calls this.
    #[inline(always)]
    pub fn add_copied(&self, bytes: usize) {
        self.copied.store(self.copied.load(Relaxed) + bytes as u64, Relaxed);
    }
}

/// All logs, and the memory and budget that they draw on. Every operation reads this, so it is
/// aligned away from its reference count.
#[repr(align(128))]
pub(crate) struct Logs {
    pub plan: Plan,
    pub topology: Topology,
    pub memory: Memory,
    /// What segments and extents draw on,
    pub budget: Arc<Budget>,
    /// and what the index and connections do. They are one, unless the logs lie in pools.
    pub dram: Arc<Budget>,
    pub epochs: Epochs<Counters>,
    pub headroom: CachePadded<Headroom>,
    pub tokens: Tokens,
    pub durable: Option<Box<Durable>>,
    sockets: Box<[CachePadded<SocketLog>]>,
    heads: Box<[CachePadded<Head>]>,
    head_of_core: Box<[HeadId]>,
    usage: Box<[Usage]>,
    holds: Box<[Holds]>,
    stakes: OnceLock<PerCore<Weak<share::Stake>>>,
}

impl Logs {
    pub fn new(
        plan: Plan,
        topology: Topology,
        memory: Memory,
        dram: Arc<Budget>,
        headroom: u64,
        durable: Option<Box<Durable>>,
    ) -> Self {
        let (mut heads, mut head_of_core, mut sockets) = (Vec::new(), Vec::new(), Vec::new());
        for (id, socket) in plan.sockets().zip(&plan.sites) {
            let (first_head, writers) = (heads.len(), plan.heads[id.0]);
            heads.extend((0..=writers).map(|_| CachePadded::new(Head::new(id))));
            for (nth, core) in socket.cores.iter().enumerate() {
                head_of_core.resize(head_of_core.len().max(core.0 + 1), HeadId(0));
                head_of_core[core.0] = HeadId(first_head + nth % writers);
            }
            let arena = Mutex::new(Arena::new(plan.extent_range(id)));
            let (free, blocks, lowest, touched, used, work) = Default::default();
            sockets.push(CachePadded::new(SocketLog {
                free,
                blocks,
                lowest,
                touched,
                arena,
                used,
                work,
                first_head,
            }));
        }

        let advice = "delete keys, raise --pmem-size, or use --evict";
        Self {
            budget: memory
                .pools()
                .map_or(dram.clone(), |_| Arc::new(Budget::new(plan.log_budget, advice))),
            tokens: Tokens::new(dram.limit()),
            durable,
            dram,
            usage: (0..plan.segments()).map(|_| Usage::default()).collect(),
            holds: (0..plan.segments()).map(|_| Holds::default()).collect(),
            epochs: Epochs::new(nibble_numa::Clock::detect()),
            sockets: sockets.into(),
            heads: heads.into(),
            stakes: OnceLock::new(),
            head_of_core: head_of_core.into(),
            plan,
            topology,
            memory,
            headroom: Headroom::new(headroom).into(),
        }
    }

    /// Bytes of the segments and extents that are in use on `socket`.
    pub fn used_on(&self, socket: SocketId) -> u64 {
        self.sockets[socket.0].used.load(Relaxed)
    }

    #[inline(always)]
    pub fn work(&self, socket: SocketId) -> &Work {
        &self.sockets[socket.0].work
    }

    /// What `socket` can take before it spills.
    pub fn room_on(&self, socket: SocketId) -> u64 {
        self.plan.capacities[socket.0].saturating_sub(self.used_on(socket))
    }

    /// What to wait for, if none of `sockets` has room for `bytes`. The budget counts all pools as
    /// one, so this is more than it has: compactors then work on, until one pool has the room.
    pub fn need_on(
        &self,
        sockets: impl IntoIterator<Item = SocketId>,
        bytes: usize,
    ) -> Option<Need> {
        let most = sockets.into_iter().map(|socket| self.room_on(socket)).max()? as usize;
        (most < bytes)
            .then(|| Need::bytes(bytes.max(self.budget.available() as usize + bytes - most)))
    }

    /// The budget of memory, if the logs do not share it.
    pub fn separate_dram(&self) -> Option<&Budget> {
        self.memory.pools().map(|_| &*self.dram)
    }

    /// The one budget, or both.
    pub fn budgets(&self) -> impl Iterator<Item = &Budget> {
        [&*self.budget].into_iter().chain(self.separate_dram())
    }

    /// The sockets that can take `bytes`, nearest to `socket` first, and then the others.
    fn spill_order(&self, socket: SocketId, bytes: usize) -> impl Iterator<Item = SocketId> {
        let nearest = self.plan.sites[socket.0].nearest.iter().copied();
        nearest.clone().filter(move |&other| self.room_on(other) >= bytes as u64).chain(nearest)
    }

    /// Call after taking from the budget and before touching the memory.
    pub fn make_resident_fit(&self) {
        if self.budget.available() < self.plan.low_water() {
            self.budget.wake_compactors();
        }
        let is_over = || self.budget.cached() > self.budget.available();
        let mut backoff = Backoff::default();
        while is_over() {
            if !self.drop_some_cached() {
                self.budget.settle();
                if is_over() {
                    // Another thread is giving the last of it back.
                    backoff.wait();
                }
            }
        }
    }

    /// Call before touching `bytes` of new pages. Free segments are of no use for extents, nor the
    /// other way round, so when sizes shift as many free pages must go, or both kinds are resident.
    fn trade_cached(&self, bytes: usize) {
        let spare = self.budget.used() / SPARE_SHARE + 2 * self.plan.segment as u64;
        self.drop_cached(self.budget.cached().saturating_sub(bytes as u64).max(spare));
    }

    /// Gives free pages back to the kernel until `keep` bytes of them are left.
    pub fn drop_cached(&self, keep: u64) {
        while self.budget.cached() > keep && self.drop_some_cached() {}
    }

    fn drop_some_cached(&self) -> bool {
        self.plan.sockets().any(|socket| self.purge_extent(socket))
            || self.plan.sockets().any(|socket| self.purge_segment(socket))
    }

    /// Gives back the pages that stale readers have brought into being, by reading where a segment
    /// or an extent was.
    pub fn drop_strays(&self) {
        let expected = self.plan.sockets().map(|socket| self.used_on(socket)).sum::<u64>();
        if self.memory.log().is_some_and(|log| log.resident() > expected + self.budget.cached()) {
            for socket in self.plan.sockets() {
                self.purge_cold_segments(socket);
                self.arena(socket).clean().for_each(|range| self.memory.release_log(range));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{Options, Store};
    use nibble_numa::SocketId;
    use std::time::{Duration, Instant};

    #[test]
    fn pages_that_stale_readers_touch_are_given_back_and_no_others() {
        const MIB: usize = 1 << 20;
        let tuning = "segment=65536,topology=numa:1 pu:1".parse().unwrap();
        let store = Store::open(Options::new().memory(128 << 20).tuning(tuning)).unwrap();
        let (logs, socket) = (&store.engine.logs, SocketId(0));
        let pairs = |bytes: usize| {
            let of = move |len| (0..bytes / len).map(move |nth| (format!("{len}/{nth}"), len));
            of(1000).chain(of(MIB)).map(|(key, len)| (key, vec![7; len]))
        };
        store.put_many(pairs(24 * MIB)).and_then(|()| store.clear()).unwrap();
        store.put_many(pairs(MIB)).unwrap();
        let is_small = || logs.memory.log().unwrap().resident() < 8 * MIB as u64;
        let began = Instant::now();
        while !is_small() {
            assert!(began.elapsed() < Duration::from_secs(60), "the cleared pages stay");
            logs.drop_cached(0);
        }

        // Where the first segments and the first extents were.
        let extents = logs.arena(socket).clean().next().unwrap().start;
        for start in [0, extents] {
            logs.memory.commit_log(start..start + 16 * MIB).unwrap();
        }
        while !is_small() {
            assert!(began.elapsed() < Duration::from_secs(60), "the stray pages stay");
            logs.drop_strays();
        }
        assert!(pairs(MIB).all(|(key, value)| store.get(key) == Ok(Some(value))));
    }
}
