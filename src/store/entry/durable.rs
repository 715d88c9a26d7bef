//! What a locked key does in a store with a data directory. In any other, all of this is trivial.

use super::{Entry, LIVE};
use crate::disk;
use crate::store::counters::Count;
use crate::store::durable::{Durable, Pen};
use crate::store::log::{HeadId, Pin};
use crate::store::stall::Stall;
use nibble_layout::record::{Expiry, Header, Meta};

impl<'a: 'k, 'k> Entry<'a, 'k> {
    #[inline(always)]
    fn durable(&self) -> Option<&'a Durable> {
        self.logs.durable.as_deref()
    }

    #[inline(always)]
    pub(super) fn keeps_tombstones(&self) -> bool {
        self.durable().is_some_and(|durable| durable.tier.keeps_tombstones())
    }

    /// Whether the key only seems to be absent, and may be on the disk.
    #[inline(always)]
    pub fn is_unknown(&self) -> bool {
        self.found.is_none()
            && self.ghost.is_none()
            && self.durable().is_some_and(|durable| durable.tier.has_cold(self.logs.memory.image()))
            && self.key.len() <= self.logs.plan.key_max
    }

    /// Stalls unless the key may be given a value of `len` bytes now, or with `None` be deleted.
    #[inline(always)]
    pub fn admit(&self, len: Option<usize>) -> Result<(), Stall> {
        self.durable().map_or(Ok(()), |durable| durable.gate.admit(len))
    }

    /// Notes the key as it is now, for its commit.
    #[inline(always)]
    pub fn note(&self) {
        if let Some(durable) = self.durable() {
            self.note_in(&mut durable.pen(&self.counters.notebook, self.extent().is_some()));
        }
    }

    #[inline(never)]
    pub(super) fn note_in(&self, pen: &mut Pen<'_>) {
        let order = self.logs.memory.image().index().order(self.hash, &self.lock);
        let entry = self.value().map_or(disk::Entry::gone(self.key), |value| {
            disk::Entry::new(self.key, value, self.meta())
        });
        match self.extent() {
            Some(_) => pen.write_pinned(self.hash, order, entry, self.pin_extent()),
            None => pen.write(self.hash, order, entry),
        }
    }

    fn pin_extent(&self) -> Pin {
        // SAFETY: we hold the key's lock, so its record is live.
        unsafe { self.record().and_then(|record| Pin::new(self.logs, record)) }.expect(LIVE)
    }

    /// Overwrites a part of the value where it lies and ends the write, unless something holds it.
    pub fn try_patch(&mut self, at: usize, bytes: &[u8]) -> bool {
        let (Some(durable), Some(record)) =
            (self.durable(), self.record().filter(|record| record.is_indirect()))
        else {
            return self.can_patch().then(|| (self.patch(at, bytes), self.wrote())).is_some();
        };
        let pen =
            durable.pen_for_patch(&self.counters.notebook, self.logs, self.key, record, || {
                self.pin_extent()
            });
        let Some(mut pen) = pen else { return false };
        self.patch(at, bytes);
        self.count_write();
        self.note_in(&mut pen);
        true
    }

    /// Deletes the key, present or not, and ends the write.
    #[inline(always)]
    pub fn delete(&mut self, head: HeadId) -> Result<(), Stall> {
        self.admit(None)?;
        match self.keeps_tombstones() && self.key.len() <= self.logs.plan.key_max {
            true => self.lay_tombstone(head)?,
            false => _ = self.remove(),
        }
        self.wrote();
        Ok(())
    }

    /// Gives the key a record that says that it is absent.
    #[inline(never)]
    pub fn lay_tombstone(&mut self, head: HeadId) -> Result<(), Stall> {
        let is_in_runs = self.durable().is_some_and(|durable| !durable.tier.is_dirty(self.hash));
        let bytes = self
            .value()
            .filter(|_| is_in_runs)
            .map(|value| disk::Entry::new(self.key, value, self.meta()).size());
        self.write_anew(0, &[], Meta::GONE, head)?;
        self.count(Count::Deleted, bytes.unwrap_or(0) as usize);
        self.ghost = self.found.take();
        Ok(())
    }

    pub(super) fn tombstone_header(&self) -> Header {
        Header::inline(self.key.len(), 0, Meta::GONE)
    }

    /// Has a key that has expired seem absent. Its record stays if it may hide an older value.
    #[inline(never)]
    pub(super) fn lapse(&mut self) {
        self.ghost = self.found.take();
        if !self.keeps_tombstones() {
            self.remove_ghost();
        }
    }

    fn remove_ghost(&mut self) {
        let Some((_, record)) = self.ghost else { return };
        self.found = self.ghost.take();
        // A tombstone goes unnoticed by those who watch its key.
        if record.is_tombstone(self.log) {
            self.unlink();
        } else {
            self.remove();
            self.count(Count::Expired, 1);
        }
    }

    /// Removes the record of an absent key, if the runs say the same. Returns whether none is left.
    #[inline(always)]
    pub fn drop_ghost(&mut self) -> bool {
        if self.ghost.is_some()
            && self.durable().is_none_or(|durable| !durable.tier.is_dirty(self.hash))
        {
            self.remove_ghost();
        }
        self.ghost.is_none()
    }

    pub fn has_ghost(&self) -> bool {
        self.ghost.is_some()
    }

    /// Has a later sweep come back for a record that has expired and must stay for now.
    pub fn sweep_later(&self) {
        if let Some((_, record)) = self.ghost.filter(|_| self.has_expired_value()) {
            self.logs
                .usage(self.logs.plan.segment_of(record.at))
                .note_expiry(Expiry::after(1000).0);
        }
    }

    /// Whether the key's record has expired, and is no mere tombstone.
    fn has_expired_value(&self) -> bool {
        self.ghost.is_some_and(|(_, record)| !record.is_tombstone(self.log))
    }

    /// Counts as dead a ghost whose slot another record has taken.
    #[inline(never)]
    pub(super) fn bury_ghost(&mut self) {
        self.count(Count::Expired, self.has_expired_value().into());
        let (_, record) = self.ghost.take().expect("there is one");
        self.bury(record);
        self.disown(record.extent(self.log));
    }
}
