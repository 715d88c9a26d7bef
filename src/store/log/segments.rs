//! Taking and freeing segments, and the holds that keep one in place.

use super::Logs;
use nibble_compactor::{SegmentId, State, Usage};
use nibble_layout::error::{Error, Result};
use nibble_layout::sync::Backoff;
use nibble_numa::SocketId;
use std::ops::Range;
use std::sync::MutexGuard;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// The segments of a socket that were used and are free again.
#[derive(Default)]
pub(super) struct FreeSegments {
    /// Still resident.
    warm: Vec<SegmentId>,
    cold: Vec<SegmentId>,
}

/// The number of pins on values in a segment, or a mark that says it is being emptied.
#[derive(Default)]
pub(crate) struct Holds(AtomicU32);

impl Holds {
    const CONDEMNED: u32 = 1 << 31;

    /// Adds a hold, unless the segment is being emptied.
    pub(super) fn hold(&self) -> bool {
        self.0
            .fetch_update(Relaxed, Relaxed, |holds| (holds != Self::CONDEMNED).then_some(holds + 1))
            .is_ok()
    }

    pub(super) fn let_go(&self) {
        self.0.fetch_sub(1, Release);
    }

    #[inline(always)]
    pub fn is_held(&self) -> bool {
        // Pairs with the release in `let_go`.
        self.0.load(Acquire) & !Self::CONDEMNED != 0
    }

    /// Forbids new holds, unless there is one.
    pub fn condemn(&self) -> bool {
        // Pairs with the release in `let_go`.
        self.0.compare_exchange(0, Self::CONDEMNED, Acquire, Relaxed).is_ok()
    }
}

impl Logs {
    #[inline(always)]
    pub fn usage(&self, segment: SegmentId) -> &Usage {
        &self.usage[segment.0]
    }

    #[inline(always)]
    pub fn holds(&self, segment: SegmentId) -> &Holds {
        &self.holds[segment.0]
    }

    pub(super) fn segment_numbers(&self, socket: SocketId) -> Range<usize> {
        let (log, first) = (&self.sockets[socket.0], socket.0 * self.plan.segments_per_socket);
        first + log.lowest.load(Relaxed)..first + log.touched.load(Acquire)
    }

    /// The segments of `socket` that may be in use.
    pub fn segments_of(&self, socket: SocketId) -> impl Iterator<Item = SegmentId> + use<> {
        self.segment_numbers(socket).map(SegmentId)
    }

    /// Lists as free the segments between those that were inherited.
    pub fn list_free_segments(&self) {
        for socket in self.plan.sockets() {
            self.free(socket).cold.extend(
                self.segments_of(socket).filter(|&id| self.usage(id).state() == State::Free),
            );
        }
    }

    fn free(&self, socket: SocketId) -> MutexGuard<'_, FreeSegments> {
        self.sockets[socket.0].free.lock().expect("no holder panics")
    }

    fn range_of(&self, segment: SegmentId) -> Range<usize> {
        segment.0 * self.plan.segment..(segment.0 + 1) * self.plan.segment
    }

    /// Takes a segment, which the caller has charged, on or near `socket`. Also says whether it is
    /// resident. In memory, the sockets together have more segments than the budget. In pools, the
    /// room may lie between extents, and then there is none.
    pub fn take_segment(&self, socket: SocketId) -> Option<(SegmentId, bool)> {
        let mut backoff = Backoff::default();
        loop {
            let mut sockets = self.spill_order(socket, self.plan.segment);
            if let Some(taken @ (_, warm)) = sockets.find_map(|socket| self.take_segment_on(socket))
            {
                if !warm {
                    self.trade_cached(self.plan.segment);
                }
                self.make_resident_fit();
                return Some(taken);
            }
            self.memory.log()?;
            backoff.wait();
        }
    }

    /// The same, on `socket` alone.
    pub fn take_segment_on(&self, socket: SocketId) -> Option<(SegmentId, bool)> {
        let taken = if self.memory.pools().is_some() {
            self.take_block(socket)
        } else {
            self.take_pages(socket)
        }?;
        self.sockets[socket.0].used.fetch_add(self.plan.segment as u64, Relaxed);
        Some(taken)
    }

    fn take_pages(&self, socket: SocketId) -> Option<(SegmentId, bool)> {
        let (log, mut free) = (&self.sockets[socket.0], self.free(socket));
        let untouched = || {
            let next = |touched| (touched < self.plan.segments_per_socket).then_some(touched + 1);
            let nth = log.touched.fetch_update(Release, Relaxed, next).ok()?;
            Some(SegmentId(socket.0 * self.plan.segments_per_socket + nth))
        };
        let warm = free.warm.pop().inspect(|_| self.budget.uncache(self.plan.segment));
        let segment = warm.or_else(|| free.cold.pop()).or_else(untouched)?;
        Some((segment, warm.is_some()))
    }

    /// Makes a segment resident.
    pub fn commit_segment(&self, segment: SegmentId) -> Result<()> {
        self.memory
            .commit_log(self.range_of(segment))
            .map_err(|cause| Error::os("allocate a segment", cause))
    }

    /// Frees a segment that no thread can reach, with its part of the budget.
    pub fn return_segment(&self, segment: SegmentId) {
        let socket = self.plan.socket_of(self.plan.start_of(segment));
        if self.memory.pools().is_some() {
            self.blocks(socket).free.insert(segment.0, true);
        } else {
            self.budget.cache(self.plan.segment);
            self.free(socket).warm.push(segment);
        }
        self.sockets[socket.0].used.fetch_sub(self.plan.segment as u64, Relaxed);
        self.budget.release(self.plan.segment as u64);
    }

    /// Readies a segment that held records for its next use.
    pub fn wipe_segment(&self, segment: SegmentId) {
        // A clear holds every head, so the two do not change the segment's first word together.
        let turning = self.memory.pools().map(|pools| {
            let at = self.plan.start_of(segment);
            (self.head(self.survivors_of(self.plan.socket_of(at))).turn(), pools.wipe(at))
        });
        self.usage(segment).free();
        drop(turning);
        self.holds(segment).0.store(0, Relaxed);
        self.memory.image().recency().clear(self.plan.start_of(segment), self.plan.segment);
    }

    pub(super) fn purge_segment(&self, socket: SocketId) -> bool {
        let Some(segment) = self.free(socket).warm.pop() else { return false };
        self.memory.release_log(self.range_of(segment));
        if let Some(map) = self.memory.recency() {
            let Range { start, end } = self.range_of(segment);
            map.release(
                start / nibble_layout::recency::COVERED..end / nibble_layout::recency::COVERED,
            );
        }
        self.free(socket).cold.push(segment);
        self.budget.note_purged(self.plan.segment);
        true
    }

    pub(super) fn purge_cold_segments(&self, socket: SocketId) {
        self.free(socket)
            .cold
            .iter()
            .for_each(|&segment| self.memory.release_log(self.range_of(segment)));
    }
}
