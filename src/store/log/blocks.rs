//! Segments and extents that share a pool.
//!
//! Segments lie above a boundary and are taken from the top. Extents lie below it, and slide to the
//! bottom. So all free room can be brought together in the middle, for either to take.

use super::{HeadId, Logs};
use crate::pool::{Pool, Pools};
use nibble_compactor::{SegmentId, State};
use nibble_numa::SocketId;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::MutexGuard;
use std::sync::atomic::Ordering::{Relaxed, Release};

/// The segments of one pool. Lock it after a head, and before the arena.
#[derive(Default)]
pub(super) struct Blocks {
    /// Those that are free, and whether this run has mapped their pages.
    pub free: BTreeMap<usize, bool>,
    /// Those that exist.
    pub all: Range<usize>,
    /// None from here on is taken, since the pool is shrinking.
    pub ceiling: usize,
    /// One that the compactor should empty, whatever that costs.
    unwanted: Option<SegmentId>,
}

impl Blocks {
    fn highest_free(&self) -> Option<usize> {
        self.free.range(..self.ceiling).next_back().map(|(&block, _)| block)
    }

    /// The lowest that is in use, or the end.
    fn lowest_used(&self) -> usize {
        self.all.clone().find(|block| !self.free.contains_key(block)).unwrap_or(self.all.end)
    }
}

impl Logs {
    pub(super) fn blocks(&self, socket: SocketId) -> MutexGuard<'_, Blocks> {
        self.sockets[socket.0].blocks.lock().expect("no holder panics")
    }

    pub fn pool(&self, socket: SocketId) -> (&Pools, &Pool) {
        let pools = self.memory.pools().expect("the store has pools");
        (pools, &pools.members[socket.0])
    }

    /// Durably changes which segments exist.
    pub(super) fn set_blocks(&self, socket: SocketId, blocks: &mut Blocks, all: Range<usize>) {
        let ((pools, pool), first) = (self.pool(socket), socket.0 * self.plan.segments_per_socket);
        pools.set_blocks(pool, all.start - first..all.end - first);
        self.sockets[socket.0].lowest.store(all.start - first, Relaxed);
        self.sockets[socket.0].touched.store(all.end - first, Release);
        blocks.all = all;
    }

    /// Turns the top of the extents' room into a free segment, if it is free.
    fn lower_boundary(&self, socket: SocketId, blocks: &mut Blocks) -> bool {
        let end = blocks.all.start * self.plan.segment;
        let is_free = self.arena(socket).give_up(end - self.plan.segment..end);
        if is_free {
            self.set_blocks(socket, blocks, blocks.all.start - 1..blocks.all.end);
            blocks.free.insert(blocks.all.start, false);
        }
        is_free
    }

    pub(super) fn take_block(&self, socket: SocketId) -> Option<(SegmentId, bool)> {
        let mut blocks = self.blocks(socket);
        while blocks.highest_free().is_none() {
            self.lower_boundary(socket, &mut blocks).then_some(())?;
        }
        let block = blocks.highest_free()?;
        Some((SegmentId(block), blocks.free.remove(&block)?))
    }

    /// Turns free segments at the boundary into room for extents, if that gives `len` bytes in one piece.
    pub fn raise_boundary(&self, socket: SocketId, len: usize) -> bool {
        let (mut blocks, segment) = (self.blocks(socket), self.plan.segment);
        let Range { start, end } = blocks.all;
        let below = self.arena(socket).free_before(start * segment);
        let raised = start + len.saturating_sub(below).div_ceil(segment);
        if raised > end || !(start..raised).all(|block| blocks.free.contains_key(&block)) {
            return false;
        }
        (start..raised).for_each(|block| _ = blocks.free.remove(&block));
        self.set_blocks(socket, &mut blocks, raised..end);
        self.arena(socket).extend(start * segment..raised * segment);
        true
    }

    /// Whether a segment could be taken now.
    pub fn has_block(&self, socket: SocketId) -> bool {
        let blocks = self.blocks(socket);
        blocks.highest_free().is_some()
            || self.arena(socket).free_before(blocks.all.start * self.plan.segment)
                >= self.plan.segment
    }

    /// The most that extents could get in one piece by sliding alone.
    pub fn room_below_segments(&self, socket: SocketId) -> usize {
        let blocks = self.blocks(socket);
        let gaps = self.arena(socket).clean().map(|gap| gap.len()).sum::<usize>();
        gaps + (blocks.lowest_used() - blocks.all.start) * self.plan.segment
    }

    /// Asks the compactor to move the lowest segment up. Returns false if that cannot be done.
    pub fn vacate_lowest(&self, socket: SocketId) -> bool {
        let blocks = self.blocks(socket);
        let lowest = blocks.lowest_used();
        blocks.highest_free().is_some_and(|free| free > lowest)
            && self.vacate(socket, blocks, lowest)
    }

    fn vacate(&self, socket: SocketId, mut blocks: MutexGuard<'_, Blocks>, block: usize) -> bool {
        blocks.unwanted = Some(SegmentId(block)).filter(|&segment| !self.holds(segment).is_held());
        self.budget.wake_compactor(socket.0);
        blocks.unwanted.is_some()
    }

    /// The segment that was last asked for.
    pub fn take_unwanted(&self, socket: SocketId) -> Option<SegmentId> {
        self.memory.pools().and_then(|_| self.blocks(socket).unwanted.take())
    }

    /// Trades an empty segment that is in the way for one that is not.
    pub fn exchange_block(&self, socket: SocketId, segment: SegmentId) -> SegmentId {
        let mut blocks = self.blocks(socket);
        let better =
            blocks.highest_free().filter(|&free| free > segment.0 || segment.0 >= blocks.ceiling);
        let Some(better) = better else { return segment };
        blocks.free.remove(&better);
        blocks.free.insert(segment.0, false);
        SegmentId(better)
    }

    /// The writers' heads, on any socket, that have `segment` open.
    pub fn heads_in(&self, segment: SegmentId) -> impl Iterator<Item = HeadId> {
        let writers = self.plan.sockets().flat_map(|socket| self.writers_of(socket));
        writers.filter(move |&head| self.head(head).tip().is_some_and(|(open, _)| open == segment))
    }

    /// Takes one step toward a pool of `size` segments, which must have room for all that is in use.
    pub fn shrink_pool(&self, socket: SocketId, size: usize) -> Shrink {
        let mut blocks = self.blocks(socket);
        let ceiling = socket.0 * self.plan.segments_per_socket + size;
        blocks.ceiling = ceiling;
        let highest = (ceiling.max(blocks.all.start)..blocks.all.end)
            .rfind(|block| !blocks.free.contains_key(block));
        while blocks.all.start > ceiling || highest.is_some() && blocks.highest_free().is_none() {
            if !self.lower_boundary(socket, &mut blocks) {
                return Shrink::Slide;
            }
        }
        let Some(highest) = highest else {
            let all = blocks.all.start..ceiling;
            self.set_blocks(socket, &mut blocks, all);
            return Shrink::Done;
        };
        if self.vacate(socket, blocks, highest) { Shrink::Wait } else { Shrink::Held }
    }

    /// Durably kills all records. The caller holds every head.
    pub(super) fn clear_pools(&self) {
        let Some(pools) = self.memory.pools() else { return };
        let segments = self.plan.sockets().flat_map(|socket| self.segments_of(socket));
        let used = segments.filter(|&segment| self.usage(segment).state() != State::Free);
        pools.clear(used.map(|segment| self.plan.start_of(segment)));
    }
}

/// What a shrinking pool needs next.
pub(crate) enum Shrink {
    Done,
    /// The compactor is at work.
    Wait,
    /// An extent must slide down.
    Slide,
    /// A view is in the way.
    Held,
}
