//! Sets up the books of the logs from what their pools hold.

use super::arena::Arena;
use super::{Logs, Pin};
use crate::pool::Survey;
use nibble_compactor::{Origin, SegmentId, State};
use nibble_layout::Offset;
use nibble_layout::record::Expiry;
use nibble_numa::SocketId;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

impl Logs {
    pub fn restore(&self, survey: &Survey) {
        for socket in self.plan.sockets() {
            let ((pools, pool), first) =
                (self.pool(socket), socket.0 * self.plan.segments_per_socket);
            let (mut blocks, own) = (self.blocks(socket), pools.blocks(pool));
            self.set_blocks(socket, &mut blocks, first + own.start..first + own.end);
            blocks.free = blocks.all.clone().map(|block| (block, false)).collect();
            blocks.ceiling = blocks.all.end;
            let extents = pool.range.start + pools.geometry.first_extent()
                ..blocks.all.start * self.plan.segment;
            *self.arena(socket) = Arena::in_pool(extents);
        }
        let first = self.plan.first_record;
        for segment in survey.segments.iter().filter(|segment| segment.fill.end > first) {
            let usage = self.restore_segment(self.plan.segment_of(segment.at), segment.fill.end);
            usage.add_dead((segment.fill.end - first - segment.live) as i64);
            usage.attach(segment.attached as i64);
            if segment.earliest_expiry != Expiry::NEVER {
                usage.note_expiry(segment.earliest_expiry.0);
            }
        }
        for &(record, extent) in &survey.extents {
            let (socket, start) = (self.plan.socket_of(extent.at), extent.at.0 as usize);
            let hash = self.memory.image().hash(self.pool(socket).0.contents(record).0);
            assert!(
                self.arena(socket).restore(start..start + extent.capacity as usize, Some(hash))
            );
            self.book(socket, extent.capacity as usize);
        }
    }

    fn restore_segment(&self, segment: SegmentId, end: usize) -> &nibble_compactor::Usage {
        let (socket, usage) =
            (self.plan.socket_of(self.plan.start_of(segment)), self.usage(segment));
        self.blocks(socket).free.remove(&segment.0);
        self.book(socket, self.plan.segment);
        // What a head had left is worth winning back. What no record fitted into is not.
        let unused =
            Some(self.plan.segment - end).filter(|&unused| unused > self.plan.inline_max / 2);
        usage.open(Origin::Writers, self.epochs.now());
        usage.seal(self.plan.first_record..end, unused.unwrap_or(0), self.epochs.now());
        usage
    }

    fn book(&self, socket: SocketId, bytes: usize) {
        self.sockets[socket.0].used.fetch_add(bytes as u64, Relaxed);
        self.budget.overdraw(bytes as u64);
    }

    /// Pins bytes of which a client of an earlier run has a view. Their key may be long gone.
    pub fn restore_pin(self: &Arc<Self>, view: Range<usize>) -> Option<Pin> {
        let at = Offset(view.start as u64);
        let (socket, segment) = (self.plan.socket_of(at), self.plan.segment_of(at));
        if self.blocks(socket).all.contains(&segment.0) {
            if self.usage(segment).state() == State::Free {
                self.restore_segment(segment, self.plan.first_record);
            }
            return Pin::in_segment(self, at, view.len());
        }
        let pages = view.start..view.start + view.len().next_multiple_of(self.plan.page);
        if self.arena(socket).restore(pages.clone(), None) {
            self.book(socket, pages.len());
        }
        let capacity = self.arena(socket).capacity(view.start)?;
        Some(Pin::in_extent(self, at, view.len().min(capacity), capacity))
    }

    /// A pool that crashed in the middle of a pass may have no segment left for a reserve. Gives the
    /// survivors the segment that they had, and returns a victim whose live records fit in it.
    pub fn resume_pass(&self, socket: SocketId) -> Option<SegmentId> {
        let sealed =
            || self.segments_of(socket).filter(|&id| self.usage(id).state() == State::Sealed);
        let room = |id: SegmentId| self.plan.segment - self.usage(id).end();
        let mut roomiest: Vec<_> = sealed().collect();
        roomiest.sort_by_key(|&id| std::cmp::Reverse(room(id)));
        roomiest.into_iter().take(2).find_map(|survivors| {
            let others = sealed().filter(|&id| id != survivors && !self.holds(id).is_held());
            let victim = others.min_by_key(|&id| self.usage(id).live())?;
            (self.usage(victim).live() <= room(survivors))
                .then(|| self.reopen(self.survivors_of(socket), survivors))?;
            Some(victim)
        })
    }
}
