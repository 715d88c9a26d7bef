//! Sets up the books of the logs from what an earlier run left: in pools, or in memory.

use super::arena::Arena;
use super::{Logs, Pin};
use crate::pool::Survey;
use nibble_compactor::{Origin, SegmentId, State, Usage};
use nibble_layout::Offset;
use nibble_layout::hash::Hash;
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
            // What a head had left is worth winning back. What no record fitted into is not.
            let unused = Some(self.plan.segment - segment.fill.end)
                .filter(|&unused| unused > self.plan.inline_max / 2);
            let usage = self.restore_segment(
                self.plan.segment_of(segment.at),
                segment.fill.end,
                unused.unwrap_or(0),
            );
            usage.add_dead((segment.fill.end - first - segment.live) as i64);
            usage.attach(segment.attached as i64);
            if segment.earliest_expiry != Expiry::NEVER {
                usage.note_expiry(segment.earliest_expiry.0);
            }
        }
        for &(record, extent) in &survey.extents {
            let (socket, start) = (self.plan.socket_of(extent.at), extent.at.0 as usize);
            let hash = self.memory.image().hash(self.pool(socket).0.contents(record).0);
            self.restore_extent(start..start + extent.capacity as usize, hash);
        }
    }

    pub fn restore_extent(&self, pages: Range<usize>, owner: Hash) {
        let socket = self.plan.socket_of(Offset(pages.start as u64));
        self.book(socket, pages.len());
        assert!(self.arena(socket).restore(pages, Some(owner)), "extents do not overlap");
    }

    /// Enters a sealed segment whose records all count as live.
    pub fn restore_segment(&self, segment: SegmentId, end: usize, unused: usize) -> &Usage {
        let (socket, usage) =
            (self.plan.socket_of(self.plan.start_of(segment)), self.usage(segment));
        self.blocks(socket).free.remove(&segment.0);
        self.sockets[socket.0]
            .touched
            .fetch_max(segment.0 % self.plan.segments_per_socket + 1, Relaxed);
        self.book(socket, self.plan.segment);
        usage.open(Origin::Writers, self.epochs.now());
        usage.seal(self.plan.first_record..end, unused, self.epochs.now());
        usage
    }

    fn book(&self, socket: SocketId, bytes: usize) {
        self.sockets[socket.0].used.fetch_add(bytes as u64, Relaxed);
        self.budget.overdraw(bytes as u64);
    }

    /// Pins bytes of which a client of an earlier run has a view. Their key may be long gone. Any
    /// client can lock any part of a pool, so they may also be many values, or none.
    pub fn restore_pins(self: &Arc<Self>, Range { mut start, end }: Range<usize>) -> Vec<Pin> {
        let mut pins = Vec::new();
        while start < end {
            let at = Offset(start as u64);
            let (socket, segment) = (self.plan.socket_of(at), self.plan.segment_of(at));
            if self.segment_numbers(socket).contains(&segment.0) {
                // A segment with a view is never freed.
                let is_used = self.usage(segment).state() != State::Free;
                start = end.min((segment.0 + 1) * self.plan.segment);
                pins.extend(
                    is_used.then(|| Pin::in_segment(self, at, start - at.0 as usize)).flatten(),
                );
                continue;
            }
            let pages =
                start / self.plan.page * self.plan.page..end.next_multiple_of(self.plan.page);
            let Some((extent, is_new)) = self.arena(socket).cover(pages) else { break };
            if is_new {
                self.book(socket, extent.len());
            }
            pins.push(Pin::in_extent(
                self,
                Offset(extent.start as u64),
                end.min(extent.end) - extent.start,
                extent.len(),
            ));
            start = extent.end;
        }
        pins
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
