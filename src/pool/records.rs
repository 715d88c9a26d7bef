//! A record in a pool: as in memory, with a check in the four bytes before it.
//!
//! The check's lowest bit says that the record is live. Death changes half of its other bits too, so
//! damage cannot turn one state into the other.

use super::format::{self, CHECK, STUB};
use super::{Pools, Transaction};
use nibble_layout::Offset;
use nibble_layout::limits::{MAX_KEY_LEN, MAX_VALUE_LEN};
use nibble_layout::record::{ALIGNED_FROM, Extent, Meta, Record, VALUE_ALIGN};
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const LIVE: u32 = 1;
pub(super) const DEATH: u32 = 0x9e37_79b9;

/// The part of a stub that a record's check covers. The rest says where the extent lies, which
/// changes in place, and which the value's CRC confirms.
const COVERED: Range<usize> = 8..Extent::ENCODED + 4;
const ADDRESS: usize = COVERED.end;

/// What goes into a new record.
pub(crate) struct Contents<'a> {
    pub key: &'a [u8],
    pub meta: Meta,
    /// The room, in two parts.
    pub room: [&'a [u8]; 2],
    /// A live record that says the same. Its check is carried over, and with it any damage.
    pub original: Option<Record>,
}

#[inline(always)]
pub(super) fn check_at(record: Offset) -> Offset {
    Offset(record.0 - CHECK as u64)
}

impl Pools {
    #[inline(always)]
    fn salt(&self, record: Record) -> u32 {
        format::salt(self.set, self.address(record.at)) & !LIVE
    }

    /// The check of `record` while it lives. `room` holds the same as its room.
    #[inline(always)]
    fn check_of(&self, record: Record, room: &[u8]) -> u32 {
        // SAFETY: the record is the caller's, or no one writes the pools.
        let bytes = |(at, len)| unsafe { self.log.slice(at, len) };
        let in_two =
            |room| format::digest(bytes(record.front())) ^ format::digest(room).rotate_left(1);
        let digest = match room.len() {
            _ if record.is_indirect() => in_two(&room[COVERED]),
            ALIGNED_FROM.. => in_two(room),
            _ => format::digest(bytes((record.at, record.header.size()))),
        };
        (digest as u32 | LIVE) ^ self.salt(record)
    }

    /// Writes a record, which counts once `transaction` is committed.
    ///
    /// # Safety
    /// The caller must own the record's bytes. They must follow the transaction's last record, or
    /// start a segment.
    #[inline]
    pub unsafe fn append(
        &self,
        transaction: &mut Transaction,
        record: Record,
        contents: Contents<'_>,
    ) {
        let (Contents { key, meta, room: [first, second], original }, (room, len)) =
            (contents, record.room());
        assert_eq!(first.len() + second.len(), len);
        let end = record.at + self.geometry.span(record.header.size());
        // The check reads the record back, and so waits for lines that its stores have missed.
        self.log.prefetch(end + 1024);
        self.log.prefetch_rest(end + 1024, 128);
        // SAFETY: as the caller says. The commit fences, and it comes before the key's unlock.
        let room = unsafe {
            record.write_front(self.log, key);
            record.write_meta(self.log, meta);
            // What an earlier use of the segment left in padding could pass for a record in a salvage.
            if record.room().1 >= ALIGNED_FROM || self.geometry.align > CHECK {
                for (start, end) in
                    [(record.at + record.front().1, room), (room + len, check_at(end))]
                {
                    self.log.write(start, &[0; 2 * VALUE_ALIGN][..(end.0 - start.0) as usize]);
                }
            }
            for (at, part) in [(room, first), (room + first.len(), second)] {
                let streamed = self.copy(&mut transaction.barrier, at, part);
                if !streamed.is_empty() {
                    transaction.streamed.push(streamed);
                }
            }
            // What was streamed is in no cache, so its source is quicker to read.
            if first.is_empty() { second } else { self.log.slice(room, len) }
        };
        let check = match original {
            Some(old) => {
                self.half_word(check_at(old.at)).load(Relaxed) ^ self.salt(old) ^ self.salt(record)
            }
            None => self.check_of(record, room),
        };
        self.half_word(check_at(record.at)).store(check, Relaxed);
        transaction.earlier.extend(transaction.appended.take_if(|last| last.end != record.at));
        transaction.appended.get_or_insert(check_at(record.at)..end).end = end;
    }

    /// The room of a record for `extent`. The transaction takes on what the filling left to do.
    pub fn stub(&self, transaction: &mut Transaction, extent: Extent, crc: u32) -> [u8; STUB] {
        self.include(&mut transaction.barrier, extent.at, extent.len as usize);
        let parts =
            [&extent.encode()[..], &crc.to_le_bytes(), &self.address(extent.at).to_le_bytes()];
        parts.concat().try_into().expect("the length is right")
    }

    /// The CRC of the value of a record with an extent.
    pub fn crc_of(&self, record: Record) -> u32 {
        self.log.word(record.room().0 + Extent::ENCODED).expect("a record lies in a pool") as u32
    }

    /// The extent of a record, by its stored address, if all of that lies in a pool.
    pub(super) fn stored_extent(&self, record: Record) -> Option<Extent> {
        let (extent, address) =
            (record.extent(self.log)?, self.log.word(record.room().0 + ADDRESS)?);
        let at = self.locate(address, extent.capacity as usize)?;
        (extent.len <= extent.capacity && extent.len as usize <= MAX_VALUE_LEN)
            .then_some(Extent { at, ..extent })
    }

    /// Has a stub say that its extent lies at `at`. Returns the bytes that recovery goes by.
    ///
    /// # Safety
    /// No one else may use the record's room.
    pub(super) unsafe fn repoint(&self, record: Record, at: Offset) -> (Offset, usize) {
        let room = record.room().0;
        for (field, value) in [(room, at.0), (room + ADDRESS, self.address(at))] {
            // A page that stays clean need not be written back.
            if self.log.word(field) != Some(value) {
                // SAFETY: as the caller says.
                unsafe { self.log.write(field, &value.to_le_bytes()) };
            }
        }
        (room + ADDRESS, 8)
    }

    /// Whether the record at `at` has not been marked as dead. If it has, that is as good as durable.
    #[inline(always)]
    pub fn is_live(&self, at: Offset) -> bool {
        // Pairs with the release in `mark_dead`.
        self.half_word(check_at(at)).load(Acquire) & LIVE != 0
    }

    /// Marks a record as dead, unless it is. The caller flushes the check.
    #[inline(always)]
    pub(super) fn mark_dead(&self, at: Offset) {
        let check = self.half_word(check_at(at));
        let live = check.load(Relaxed);
        if live & LIVE != 0 {
            check.store(live ^ DEATH, Release);
        }
    }

    /// The record at `at`, if it is sound and ends by `end`, and whether it lives. No one may write
    /// the pools meanwhile.
    #[inline(always)]
    pub(super) fn verified(&self, at: Offset, end: Offset) -> Option<(Record, bool)> {
        let (record, mark) = self.marked(at, end)?;
        (mark == 0 || mark == DEATH).then_some((record, mark == 0))
    }

    /// The same for a record that may not be sound, with how its check differs from a live one's.
    #[inline(always)]
    pub(super) fn marked(&self, at: Offset, end: Offset) -> Option<(Record, u32)> {
        let record = Record::read(self.log, at)?;
        let is_plausible = record.header.is_as_written()
            && record.key().1 <= MAX_KEY_LEN
            && (!record.is_indirect() || record.room().1 == STUB)
            && at + self.geometry.span(record.header.size()) <= end;
        is_plausible.then_some(())?;
        // SAFETY: as the caller says.
        let live =
            self.check_of(record, unsafe { self.log.slice(record.room().0, record.room().1) });
        Some((record, self.half_word(check_at(at)).load(Relaxed) ^ live))
    }
}
