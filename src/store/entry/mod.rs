//! A key under its lock: the only way to read a record as plain bytes, or to change one.
//!
//! While the lock is held, the key's record is live, so it is not freed, and no one else changes it.
//! Each method either succeeds or changes nothing that a reader can see.

mod durable;
mod extents;
mod held;
mod short;

pub(super) use held::{Change, Held, Patches, Provisions};
pub(super) use short::ShortPut;

use super::counters::{Count, Counters};
use super::log::{HeadId, Logs, Pin};
use super::pinned::{Pending, Pinned};
use super::stall::Stall;
use crate::pool::Contents;
use nibble_layout::Offset;
use nibble_layout::bytes::SharedBytes;
use nibble_layout::hash::Hash;
use nibble_layout::index::{Locked, Slot};
use nibble_layout::record::{Expiry, Extent, Header, Meta, Record};
use nibble_numa::SocketId;
use std::sync::Arc;

const LIVE: &str = "a live record is well formed";

/// What a record adds to the live keys and to their bytes.
type Weight = (i64, i64);
const NOTHING: Weight = (0, 0);

/// A locked key, present or not.
pub(crate) struct Entry<'a, 'k> {
    logs: &'a Arc<Logs>,
    /// With pools, where each change is noted, and the lock goes in the end.
    pending: Option<&'k mut Pending<'a>>,
    log: SharedBytes,
    counters: &'a Counters,
    lock: Locked<'a>,
    hash: Hash,
    key: &'k [u8],
    found: Option<(Slot<'a>, Record)>,
    /// The record of a key that is absent: a tombstone, or one that has expired and must stay.
    ghost: Option<(Slot<'a>, Record)>,
    /// The room that a transaction has taken for the key's next record. A new key has a slot too.
    placed: Option<Record>,
}

impl<'a: 'k, 'k> Entry<'a, 'k> {
    /// Calls `act` with `key` locked. If it has expired, it is removed first.
    #[inline(always)]
    pub fn with_key<T>(
        logs: &'a Arc<Logs>,
        pinned: &'k mut Pinned<'a>,
        (hash, key): (Hash, &'k [u8]),
        act: impl FnOnce(&mut Self) -> Result<T, Stall>,
    ) -> Result<T, Stall> {
        let log = logs.memory.image().log();
        let accept = |at| {
            logs.memory.image().prefetch_record(at);
            Record::with_key(log, at, key)
        };
        Self::with_record(logs, pinned, hash, accept, |entry| {
            entry.key = key;
            act(entry)
        })
    }

    /// The same, for the key with this hash whose record `accept` takes.
    #[inline(always)]
    pub fn with_record<T>(
        logs: &'a Arc<Logs>,
        pinned: &'k mut Pinned<'a>,
        hash: Hash,
        accept: impl FnMut(Offset) -> Option<Record>,
        act: impl FnOnce(&mut Self) -> Result<T, Stall>,
    ) -> Result<T, Stall> {
        let lock = match &mut pinned.pending {
            Some(pending) => pending.lock(hash),
            None => logs.memory.image().index().lock(hash),
        };
        let Some(lock) = lock else { return Err(Stall::Frozen) };
        let mut entry = Self::new(logs, pinned, lock, hash, accept);
        entry.remove_if_expired(Expiry::has_passed);
        let result = act(&mut entry);
        if let Some(pending) = entry.pending {
            pending.keep(entry.lock);
        }
        result
    }

    #[inline(always)]
    fn new(
        logs: &'a Arc<Logs>,
        pinned: &'k mut Pinned<'a>,
        lock: Locked<'a>,
        hash: Hash,
        accept: impl FnMut(Offset) -> Option<Record>,
    ) -> Self {
        let (log, found) = (logs.memory.image().log(), lock.find(accept));
        let key = found.map_or(&[][..], |(_, record)| {
            // SAFETY: a key never changes, and its segment outlasts the epoch that is pinned.
            unsafe { record.key_bytes(log) }
        });
        let (counters, pending) = (pinned.guard.local(), pinned.pending.as_deref_mut());
        Self { logs, pending, log, counters, lock, hash, key, found, ghost: None, placed: None }
    }

    #[inline(always)]
    fn remove_if_expired(&mut self, has_passed: impl Fn(Expiry) -> bool) {
        if has_passed(self.expiry()) {
            self.lapse();
        }
    }

    #[inline(always)]
    pub fn count(&self, count: Count, amount: usize) {
        self.counters.add(count, amount as i64);
    }

    /// Ends a write: counts it, ends the key's tokens, and notes the key for its commit.
    #[inline(always)]
    pub fn wrote(&self) {
        self.count_write();
        self.note();
    }

    #[inline(always)]
    fn count_write(&self) {
        self.count(Count::Writes, 1);
        self.logs.tokens.revoke(self.hash, &self.logs.dram);
    }

    #[inline(always)]
    pub fn hash(&self) -> Hash {
        self.hash
    }

    #[inline(always)]
    pub fn record(&self) -> Option<Record> {
        self.found.map(|(_, record)| record)
    }

    #[inline(always)]
    pub fn value(&self) -> Option<&[u8]> {
        let (at, len) = self.record()?.value(self.log).expect(LIVE);
        // SAFETY: the value changes only under this lock, through `&mut self`.
        Some(unsafe { self.log.slice(at, len) })
    }

    #[inline(always)]
    pub fn expiry(&self) -> Expiry {
        self.record().map_or(Expiry::NEVER, |record| record.expiry(self.log).expect(LIVE))
    }

    #[inline(always)]
    pub fn meta(&self) -> Meta {
        self.record().map_or(Meta::NONE, |record| record.meta(self.log).expect(LIVE))
    }

    pub fn extent(&self) -> Option<Extent> {
        self.record()?.extent(self.log)
    }

    /// The socket on which the value lies.
    pub fn socket(&self) -> Option<SocketId> {
        Some(self.logs.plan.socket_of(self.record()?.value(self.log)?.0))
    }

    /// Counts as a use of the key, if the store is a cache.
    #[inline(always)]
    pub fn touch(&self) {
        if let Some(record) = self.record() {
            self.logs.memory.image().recency().mark(record.at);
        }
    }

    /// The record, unless it lies in a pool. There a crash could tear an update in place.
    #[inline(always)]
    fn changeable(&self) -> Option<Record> {
        self.record().filter(|_| self.pending.is_none())
    }

    /// The record, if it may be updated in place to `len` bytes and `meta`.
    #[inline(always)]
    fn mutable(&self, len: usize, meta: Meta) -> Option<Record> {
        self.changeable().filter(|record| {
            !record.is_indirect()
                && len <= record.room().1
                && record.can_hold(meta)
                && !self.logs.holds(self.logs.plan.segment_of(record.at)).is_held()
        })
    }

    /// Keeps the first `keep` bytes of the value, and puts `bytes` after them. The result must be
    /// short enough to lie in a record.
    #[inline(always)]
    pub fn write(
        &mut self,
        keep: usize,
        bytes: &[u8],
        meta: Meta,
        head: HeadId,
    ) -> Result<(), Stall> {
        let Some(record) = self.mutable(keep + bytes.len(), meta) else {
            return self.write_anew(keep, bytes, meta, head);
        };
        self.write_in_place(record, keep, bytes, meta);
        Ok(())
    }

    /// `mutable` must have given `record` under this lock. A later pin is for another key's value.
    #[inline(always)]
    fn write_in_place(&mut self, mut record: Record, keep: usize, bytes: &[u8], meta: Meta) {
        let (len, (room, room_len)) = (keep + bytes.len(), record.room());
        let (old_slack, slack) = (record.slack(self.log).expect(LIVE), room_len - len);
        self.lock.invalidate();
        // SAFETY: we hold the key's lock, no pin is on the segment, and the bytes fit the room.
        unsafe {
            self.log.write(room + keep, bytes);
            if slack | old_slack != 0 {
                record.write_slack(self.log, slack);
                let change = slack as i64 - old_slack as i64;
                // The writers of a segment share that line, so it is left alone if it can be.
                if change != 0 {
                    self.logs.usage(self.logs.plan.segment_of(record.at)).add_dead(change);
                    self.counters.add(Count::Payload, -change);
                }
                self.found = self.found.map(|(slot, _)| (slot, record));
            }
        }
        self.write_meta(record, meta);
        self.touch();
        self.count(Count::InPlace, 1);
    }

    /// Whether bytes of the value may be changed where they lie.
    fn can_patch(&self) -> bool {
        self.changeable().is_some_and(|record| self.logs.is_unheld(record))
    }

    /// Overwrites a part of the value. `can_patch` must have allowed that under this lock.
    fn patch(&mut self, at: usize, bytes: &[u8]) {
        let (start, len) = self.record().and_then(|record| record.value(self.log)).expect(LIVE);
        assert!(at + bytes.len() <= len);
        self.lock.invalidate();
        // SAFETY: we hold the key's lock, no pin is on the value, and the bytes lie within it.
        unsafe { self.log.write(start + at, bytes) };
        self.touch();
    }

    /// Like `write`, but always in a new record.
    #[inline(always)]
    pub fn write_anew(
        &mut self,
        keep: usize,
        bytes: &[u8],
        meta: Meta,
        head: HeadId,
    ) -> Result<(), Stall> {
        let old = self.extent();
        self.append_record(
            Header::inline(self.key.len(), keep + bytes.len(), meta),
            keep,
            bytes,
            meta,
            head,
        )?;
        self.disown(old);
        Ok(())
    }

    /// Changes the expiry and flags of a key that is present.
    pub fn set_meta(&mut self, meta: Meta, head: HeadId) -> Result<(), Stall> {
        match self.changeable().filter(|record| record.can_hold(meta)) {
            Some(record) => {
                self.lock.invalidate();
                self.write_meta(record, meta);
                Ok(())
            }
            None => self.relocate(meta, head),
        }
    }

    #[inline(always)]
    fn write_meta(&self, record: Record, meta: Meta) {
        // SAFETY: we hold the key's lock, and no one borrows the field.
        unsafe { record.write_meta(self.log, meta) };
        if meta.expiry != Expiry::NEVER && meta.expiry != Expiry::GONE {
            self.logs.usage(self.logs.plan.segment_of(record.at)).note_expiry(meta.expiry.0);
        }
    }

    /// Moves the record, which must be present, to `head`. An extent stays where it is.
    #[inline(always)]
    pub fn relocate(&mut self, meta: Meta, head: HeadId) -> Result<(), Stall> {
        if let Some((record, extent)) = self.record().zip(self.extent()) {
            return self.append_stub(extent, self.crc(record), meta, head);
        }
        let len = self.value().map_or(0, <[u8]>::len);
        self.append_record(Header::inline(self.key.len(), len, meta), len, &[], meta, head)
    }

    /// Appends a record whose room holds `keep` bytes of the old value and then `bytes`, and points
    /// the index at it.
    #[inline(always)]
    fn append_record(
        &mut self,
        header: Header,
        keep: usize,
        bytes: &[u8],
        meta: Meta,
        head: HeadId,
    ) -> Result<(), Stall> {
        let slot = match (self.found.or(self.ghost), self.placed) {
            (Some((slot, _)), _) => Some(slot),
            (None, Some(_)) => self.lock.vacancy(),
            (None, None) => self.lock.claim(),
        };
        let Some(slot) = slot else { return Err(Stall::Crowded) };
        let span = self.logs.plan.span(header.size());
        let placed = self.placed.take().inspect(|placed| assert_eq!(placed.header, header));
        let Some(at) = placed.map(|placed| placed.at).or_else(|| self.logs.allocate(head, span))
        else {
            if self.found.or(self.ghost).is_none() {
                self.lock.remove(slot);
            }
            return Err(Stall::Head(span));
        };
        let record = Record { at, header };
        let kept = if keep > 0 { &self.value().unwrap_or_default()[..keep] } else { &[] };
        // SAFETY: the head gave these bytes to us alone, so the old value lies elsewhere and stays.
        // In a pool, `pending` holds the head.
        unsafe { self.fill(record, &*std::ptr::from_ref(kept), bytes, meta) };
        if meta.expiry != Expiry::GONE {
            self.logs.usage(self.logs.plan.segment_of(at)).note_appended_expiry(meta.expiry.0);
        }
        self.lock.set(slot, at);
        self.attach(record, 1);
        let old = self.found.or(self.ghost).map_or(NOTHING, |(_, old)| self.weigh(old));
        self.book(self.weigh(record), old);
        match self.logs.head(head).socket {
            socket if head == self.logs.survivors_of(socket) => {
                self.logs.work(socket).add_copied(span)
            }
            _ => self.count(Count::Appended, span),
        }
        match self.found.replace((slot, record)) {
            Some((_, old)) => self.bury(old),
            None if self.ghost.is_some() => self.bury_ghost(),
            None => self.count(Count::Keys, 1),
        }
        Ok(())
    }

    /// Writes a new record, whose room holds `kept` and then `bytes`.
    ///
    /// # Safety
    /// The caller must own the record's bytes. In a pool, it must have held the head since it took them.
    #[inline(always)]
    unsafe fn fill(&mut self, record: Record, kept: &[u8], bytes: &[u8], meta: Meta) {
        let (room, room_len) = record.room();
        assert_eq!(kept.len() + bytes.len(), room_len);
        // SAFETY: as the caller says.
        unsafe {
            if self.pending.is_some() {
                return self.fill_in_pool(record, [kept, bytes], meta);
            }
            self.logs.prefetch_appends(record.at, record.header.size());
            record.write_front(self.log, self.key);
            record.write_meta(self.log, meta);
            if !kept.is_empty() {
                self.log.write(room, kept);
            }
            self.log.write(room + kept.len(), bytes);
        }
    }

    /// # Safety
    /// As for `fill`.
    #[inline(never)]
    unsafe fn fill_in_pool(&mut self, record: Record, room: [&[u8]; 2], meta: Meta) {
        let is_move =
            |old: &Record| room[1].is_empty() && old.header == record.header && self.meta() == meta;
        let contents =
            Contents { key: self.key, meta, room, original: self.record().filter(is_move) };
        let pending = self.pending.as_mut().expect("the record lies in a pool");
        // SAFETY: as for `fill`.
        unsafe { pending.pools.append(&mut pending.transaction, record, contents) };
    }

    /// Takes the key out of memory, and ends its tokens. Returns whether it was there.
    #[inline(always)]
    pub fn remove(&mut self) -> bool {
        self.unlink().then(|| self.logs.tokens.revoke(self.hash, &self.logs.dram)).is_some()
    }

    /// The same, but the tokens stay.
    #[inline(always)]
    pub fn unlink(&mut self) -> bool {
        let extent = self.extent();
        let Some((slot, record)) = self.found.take() else { return false };
        self.lock.remove(slot);
        self.book(NOTHING, self.weigh(record));
        self.bury(record);
        self.counters.add(Count::Keys, -1);
        self.disown(extent);
        true
    }

    /// Pins the value of a key that is present.
    pub fn pin(&mut self, head: HeadId) -> Result<Pin, Stall> {
        loop {
            // SAFETY: we hold the key's lock, so its record is live.
            match unsafe { Pin::new(self.logs, self.record().expect("the key is present")) } {
                Some(pin) => return Ok(pin),
                // Its segment is being emptied. An open one is not.
                None => self.relocate(self.meta(), head)?,
            }
        }
    }

    /// Counts one weight in place of another. It takes a single step for each counter, so that no
    /// one who reads them sees compaction move a record or drop a tombstone.
    #[inline(always)]
    fn book(&self, new: Weight, old: Weight) {
        self.counters.add(Count::Live, new.0 - old.0);
        self.counters.add(Count::Payload, new.1 - old.1);
    }

    #[inline(always)]
    fn weigh(&self, record: Record) -> Weight {
        if record.is_tombstone(self.log) {
            return NOTHING;
        }
        (1, (record.key().1 + record.value(self.log).expect(LIVE).1) as i64)
    }

    /// Attaches the record's extent, if any, to its segment, or with a `sign` of -1 detaches it.
    #[inline(always)]
    fn attach(&self, record: Record, sign: i64) {
        if let Some(extent) = record.extent(self.log) {
            self.logs
                .usage(self.logs.plan.segment_of(record.at))
                .attach(sign * i64::from(extent.capacity));
        }
    }

    /// Counts as dead a record that the index no longer points to.
    #[inline(always)]
    fn bury(&mut self, record: Record) {
        if let Some(pending) = &mut self.pending {
            pending.transaction.kill(record.at);
        }
        self.attach(record, -1);
        let live = self.logs.plan.span(record.header.size()) - record.slack(self.log).expect(LIVE);
        self.logs.usage(self.logs.plan.segment_of(record.at)).add_dead(live as i64);
    }
}
