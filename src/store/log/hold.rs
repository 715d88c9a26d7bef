//! Handles that keep bytes of the log in place without a lock: pins to read, and drafts to fill.

use super::{Logs, Share};
use nibble_compactor::SegmentId;
use nibble_layout::error::{Error, Result};
use nibble_layout::record::{Extent, Record};
use nibble_layout::ring::Chunk;
use nibble_layout::{HUGE_PAGE, Offset};
use std::sync::Arc;

/// What a pin keeps from being freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Unit {
    pub at: Offset,
    pub len: usize,
}

/// A value that is not changed, moved or freed, whatever happens to its key.
pub(crate) struct Pin {
    logs: Share,
    /// The value's segment, or `None` for an extent.
    segment: Option<SegmentId>,
    unit: Unit,
    at: Offset,
    len: usize,
}

impl Logs {
    /// A share that is counted as a holder, until its owner removes that.
    pub(super) fn holder(self: &Arc<Self>) -> Share {
        let share = self.share();
        self.budget.add_holder(share.core);
        share
    }

    /// Whether no pin is on the value of a live record. Only the holder of its key's lock adds one.
    pub fn is_unheld(&self, record: Record) -> bool {
        match record.extent(self.memory.image().log()) {
            Some(Extent { at, .. }) => !self.arena(self.plan.socket_of(at)).is_held(at.0 as usize),
            None => !self.holds(self.plan.segment_of(record.at)).is_held(),
        }
    }
}

impl Pin {
    /// Pins the value of `record`. Returns `None` if its segment is being emptied.
    ///
    /// # Safety
    /// The record must be live, and the caller must hold its key's lock.
    pub unsafe fn new(logs: &Arc<Logs>, record: Record) -> Option<Self> {
        let log = logs.memory.image().log();
        let (at, len) = record.value(log)?;
        match record.extent(log) {
            Some(extent) => Some(Self::in_extent(logs, at, len, extent.capacity as usize)),
            None => Self::in_segment(logs, at, len),
        }
    }

    pub(super) fn in_extent(logs: &Arc<Logs>, at: Offset, len: usize, capacity: usize) -> Self {
        logs.arena(logs.plan.socket_of(at)).hold(at.0 as usize);
        Self { logs: logs.holder(), segment: None, unit: Unit { at, len: capacity }, at, len }
    }

    pub(super) fn in_segment(logs: &Arc<Logs>, at: Offset, len: usize) -> Option<Self> {
        let segment = logs.plan.segment_of(at);
        logs.holds(segment).hold().then_some(())?;
        let unit = Unit { at: logs.plan.start_of(segment), len: logs.plan.segment };
        Some(Self { logs: logs.holder(), segment: Some(segment), unit, at, len })
    }

    pub fn at(&self) -> Offset {
        self.at
    }

    pub fn unit(&self) -> Unit {
        self.unit
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: a held segment is not updated in place or emptied. A held extent is not moved or
        // freed, and is only ever written beyond its value.
        unsafe { self.logs.memory.image().log().slice(self.at, self.len) }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        match self.segment {
            Some(segment) => self.logs.holds(segment).let_go(),
            None => self.logs.change_arena(self.at, |arena, start| arena.let_go(start)),
        }
        self.logs.budget.remove_holder(self.logs.core);
    }
}

/// An extent that is being filled. No reader sees it until a key adopts it, and if none does, it is
/// freed when dropped.
pub(crate) struct Draft {
    logs: Share,
    at: Offset,
    capacity: usize,
    len: usize,
    resident: usize,
    /// The CRC of the contents, if they lie in a pool.
    pub crc: u32,
}

impl Draft {
    pub(super) fn new(logs: &Arc<Logs>, at: Offset, capacity: usize, resident: bool) -> Self {
        let logs = logs.holder();
        Self { logs, at, capacity, len: 0, crc: 0, resident: if resident { capacity } else { 0 } }
    }

    /// Adds `bytes` to the value, taking pages as it goes.
    pub fn fill(&mut self, bytes: &[u8]) -> Result<()> {
        self.take_pages(bytes.len())?;
        // SAFETY: the draft holds these pages, and lends out only what lies before them.
        self.crc = unsafe { self.logs.fill_extent(self.at + self.len, bytes, self.crc) };
        self.len += bytes.len();
        Ok(())
    }

    /// The same, straight from a ring. A pool's CRC must be of bytes that the client cannot change,
    /// so there they go through `buffer`.
    pub fn fill_from(&mut self, chunk: Chunk<'_>, buffer: &mut Vec<u8>) -> Result<()> {
        if self.logs.memory.pools().is_some() {
            return self.fill(chunk.copy_into(buffer));
        }
        self.take_pages(chunk.size())?;
        // SAFETY: as in `fill`.
        unsafe { chunk.copy_to(self.logs.memory.image().log(), self.at + self.len) };
        self.len += chunk.size();
        Ok(())
    }

    /// Makes `more` bytes after the value resident.
    fn take_pages(&mut self, more: usize) -> Result<()> {
        let (start, len) = (self.at.0 as usize, self.len + more);
        assert!(len <= self.capacity);
        if len > self.resident {
            let end = (start + len).next_multiple_of(HUGE_PAGE).min(start + self.capacity);
            let committed = self.logs.memory.commit_log(start + self.resident..end);
            committed.map_err(|cause| Error::os("allocate an extent", cause))?;
            self.resident = end - start;
        }
        Ok(())
    }

    /// Moves a draft that no key has adopted over the gap before it in its pool, where it may stand in
    /// the way of its own record. Returns whether there was one.
    pub fn slide(&mut self) -> bool {
        let Some(pools) = self.logs.memory.pools() else { return false };
        let Some((at, left)) = self.logs.begin_slide(self.at, usize::MAX, 1) else { return false };
        // SAFETY: the draft holds its pages, and now the gap too. Nothing borrows it.
        unsafe { pools.shift(self.at, at, self.len) };
        self.logs.end_purge(self.logs.plan.socket_of(at), left);
        (self.at, self.resident) = (at, self.capacity);
        true
    }

    /// Empties a draft that no key has adopted.
    pub fn rewind(&mut self) {
        (self.len, self.crc) = (0, 0);
    }

    pub fn extent(&self) -> Extent {
        Extent { at: self.at, len: self.len as u32, capacity: self.capacity as u32 }
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: as for the extent of a pin.
        unsafe { self.logs.memory.image().log().slice(self.at, self.len) }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.logs.change_arena(self.at, |arena, start| arena.let_go(start));
        self.logs.budget.remove_holder(self.logs.core);
    }
}
