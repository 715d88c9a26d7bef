//! Taking and freeing extents: runs of whole pages, one for each large value.

use super::arena::Arena;
use super::{Draft, Logs};
use nibble_layout::Offset;
use nibble_layout::hash::Hash;
use nibble_numa::SocketId;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, MutexGuard};

/// The most that one system call gives back, so that no caller waits long for it.
const PURGE_STEP: usize = 8 << 20;

impl Logs {
    pub(super) fn arena(&self, socket: SocketId) -> MutexGuard<'_, Arena> {
        self.sockets[socket.0].arena.lock().expect("no holder panics")
    }

    /// Takes an extent of `capacity` bytes, which the caller has charged, on or near `socket`.
    /// Returns `None` if no arena has that much in one piece.
    pub fn take_extent(self: &Arc<Self>, socket: SocketId, capacity: usize) -> Option<Draft> {
        let take = |socket| Some((socket, self.arena(socket).take(capacity)?));
        let make_way =
            |socket| self.memory.pools().is_some() && self.raise_boundary(socket, capacity);
        let (socket, (start, dirty)) = self.spill_order(socket, capacity).find_map(|socket| {
            take(socket).or_else(|| make_way(socket).then(|| take(socket))?)
        })?;
        self.sockets[socket.0].used.fetch_add(capacity as u64, Relaxed);
        if dirty {
            self.budget.uncache(capacity);
        } else {
            self.trade_cached(capacity);
        }
        self.make_resident_fit();
        Some(Draft::new(self, Offset(start as u64), capacity, dirty))
    }

    /// Copies `bytes` to `at`. In a pool, it returns the CRC of what had `crc` and now ends in them.
    ///
    /// # Safety
    /// The caller must own the target.
    pub unsafe fn fill_extent(&self, at: Offset, bytes: &[u8], crc: u32) -> u32 {
        let Some(pools) = self.memory.pools() else {
            // SAFETY: as the caller says.
            unsafe { self.memory.image().log().write(at, bytes) };
            return 0;
        };
        // SAFETY: as the caller says.
        unsafe { pools.fill(at, bytes) };
        let mut crc = crc32fast::Hasher::new_with_initial(crc);
        crc.update(bytes);
        crc.finalize()
    }

    /// Changes the arena that holds `at`, and books the bytes that `change` says it freed.
    pub(super) fn change_arena(&self, at: Offset, change: impl FnOnce(&mut Arena, usize) -> usize) {
        let socket = self.plan.socket_of(at);
        let mut arena = self.arena(socket);
        let freed = change(&mut arena, at.0 as usize);
        if freed > 0 {
            // Under the lock, so that no one takes the pages from the cache before they are in it.
            self.budget.cache(self.memory.log().map_or(0, |_| freed));
            drop(arena);
            self.sockets[socket.0].used.fetch_sub(freed as u64, Relaxed);
            self.budget.release(freed as u64);
        }
    }

    /// Gives the extent at `at` to a key, or takes it away. The caller holds the key's lock.
    pub fn set_extent_owner(&self, at: Offset, owner: Option<Hash>) {
        self.change_arena(at, |arena, start| arena.set_owner(start, owner));
    }

    /// The extents that belong to keys, with the hashes of those.
    pub fn owned_extents(&self) -> impl Iterator<Item = (Range<usize>, Hash)> {
        self.plan.sockets().flat_map(|socket| self.arena(socket).owned())
    }

    /// Takes all extents from their keys. The index must be frozen.
    pub(super) fn disown_extents(&self) {
        for socket in self.plan.sockets() {
            let at = Offset(self.plan.segment_range(socket).start as u64);
            self.change_arena(at, |arena, _| arena.disown_all());
        }
    }

    pub(super) fn purge_extent(&self, socket: SocketId) -> bool {
        let Some(range) = self.arena(socket).begin_purge(PURGE_STEP) else { return false };
        self.end_purge(socket, range.clone());
        self.budget.note_purged(range.len());
        true
    }

    /// Gives back the pages of a range that is out of its arena, and puts it in again.
    pub fn end_purge(&self, socket: SocketId, range: Range<usize>) {
        self.memory.release_log(range.clone());
        self.arena(socket).purged(range);
    }

    /// Makes the free space of `socket` clean, so that it merges. Returns whether it already was.
    pub fn settle_arena(&self, socket: SocketId) -> bool {
        self.arena(socket).is_settled() || {
            while self.purge_extent(socket) {}
            false
        }
    }

    /// Whether `socket` has `len` clean bytes in one piece.
    pub fn has_extent_space(&self, socket: SocketId, len: usize) -> bool {
        self.arena(socket).clean().any(|range| range.len() >= len)
    }

    /// The lowest extent of `socket` that could slide into a gap, and the hash of its key.
    pub fn first_movable_extent(&self, socket: SocketId) -> Option<(Offset, Hash)> {
        self.arena(socket).first_movable().map(|(start, owner)| (Offset(start as u64), owner))
    }

    /// Books the slide of the extent at `at` over a gap of up to `most` bytes. Returns its new
    /// place, and a range for `end_purge`. The caller holds the key's lock, and `holds` on the extent.
    pub fn begin_slide(
        &self,
        at: Offset,
        most: usize,
        holds: usize,
    ) -> Option<(Offset, Range<usize>)> {
        let (start, left) =
            self.arena(self.plan.socket_of(at)).begin_slide(at.0 as usize, most, holds)?;
        Some((Offset(start as u64), left))
    }
}
