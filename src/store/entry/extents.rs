//! What a locked key does with a value that lies in an extent.

use super::{Entry, LIVE};
use crate::store::log::{Draft, HeadId};
use crate::store::stall::Stall;
use nibble_layout::record::{Extent, Header, Meta, Record};

impl<'a: 'k, 'k> Entry<'a, 'k> {
    /// Makes the contents of `draft` the value.
    pub fn adopt(&mut self, draft: &Draft, meta: Meta, head: HeadId) -> Result<(), Stall> {
        let old = self.extent();
        self.point_at(draft.extent(), draft.crc, meta, head)?;
        self.logs.set_extent_owner(draft.extent().at, Some(self.hash));
        self.disown(old);
        Ok(())
    }

    /// Describes `extent` in the key's record. Pins hold extents, so that can be done in place.
    fn point_at(
        &mut self,
        extent: Extent,
        crc: u32,
        meta: Meta,
        head: HeadId,
    ) -> Result<(), Stall> {
        match self.changeable().filter(|r| r.is_indirect() && r.can_hold(meta)) {
            Some(record) => {
                self.repoint(record, extent);
                self.write_meta(record, meta);
                self.touch();
                Ok(())
            }
            None => self.append_stub(extent, crc, meta, head),
        }
    }

    pub(super) fn append_stub(
        &mut self,
        extent: Extent,
        crc: u32,
        meta: Meta,
        head: HeadId,
    ) -> Result<(), Stall> {
        let stored = self.pending.as_mut().map(|p| p.pools.stub(&mut p.transaction, extent, crc));
        let room = stored.as_ref().map_or(&extent.encode()[..], |stored| stored).to_vec();
        self.append_record(Header::indirect(self.key.len(), room.len(), meta), 0, &room, meta, head)
    }

    /// The CRC of an extent's value, which only a pool keeps.
    pub(super) fn crc(&self, record: Record) -> u32 {
        self.pending.as_ref().map_or(0, |pending| pending.pools.crc_of(record))
    }

    fn repoint(&mut self, record: Record, extent: Extent) {
        self.lock.invalidate();
        let old = self.weigh(record);
        self.attach(record, -1);
        // SAFETY: we hold the key's lock, and no one borrows the room of an indirect record.
        unsafe { self.log.write(record.room().0, &extent.encode()) };
        self.attach(record, 1);
        self.book(self.weigh(record), old);
    }

    /// Adds `bytes` to a value whose extent has room for them. Returns false if it has none.
    pub fn extend_extent(&mut self, bytes: &[u8], head: HeadId) -> Result<bool, Stall> {
        let fits = |extent: &Extent| extent.len as usize + bytes.len() <= extent.capacity as usize;
        let Some((record, extent)) = self.record().zip(self.extent().filter(fits)) else {
            return Ok(false);
        };
        // SAFETY: we hold the key's lock, and pins reach no further than the present value.
        let crc = unsafe {
            self.logs.fill_extent(extent.at + extent.len as usize, bytes, self.crc(record))
        };
        let longer = Extent { len: extent.len + bytes.len() as u32, ..extent };
        self.point_at(longer, crc, self.meta(), head).map(|()| true)
    }

    /// Moves the value's extent down over a gap of up to `most` bytes, if nothing holds it.
    pub fn slide_extent(&mut self, most: usize) {
        let Some((record, extent)) = self.record().zip(self.extent()) else { return };
        let Some((at, left)) = self.logs.begin_slide(extent.at, most, 0) else { return };
        let [from, to] =
            [extent.at, at].map(|at| self.log.address(at, extent.len as usize).expect(LIVE));
        // SAFETY: we hold the key's lock, no pin is on the extent, and the gap is now part of it.
        unsafe {
            match &self.pending {
                Some(pending) => pending.pools.slide(record, at),
                None => std::ptr::copy(from, to, extent.len as usize),
            }
        }
        self.repoint(record, Extent { at, ..extent });
        self.logs.end_purge(self.logs.plan.socket_of(at), left);
    }

    /// Lets go of an extent that the index no longer leads to.
    #[inline(always)]
    pub(super) fn disown(&mut self, extent: Option<Extent>) {
        match (extent, &mut self.pending) {
            (Some(extent), Some(pending)) => pending.disowned.push(extent.at),
            (Some(extent), None) => self.logs.set_extent_owner(extent.at, None),
            (None, _) => {}
        }
    }
}
