//! The commonest writes in a straight line, with no `Entry`: those whose old and new record have a
//! short header. Each declines, with nothing changed, whatever needs more: room in the index or the
//! head, an expired key, a tombstone. The store must have no pools.

use super::LIVE;
use crate::disk;
use crate::store::counters::{Count, Counters};
use crate::store::durable::Durable;
use crate::store::log::{HeadId, Logs};
use nibble_compactor::Guard;
use nibble_layout::Offset;
use nibble_layout::hash::Hash;
use nibble_layout::index::{Locked, Order, Probe, Sighting, Slot};
use nibble_layout::record::{Expiry, Header, Meta, Record};

/// A value for a key.
#[derive(Clone, Copy)]
pub struct ShortPut<'a> {
    pub hash: Hash,
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// Its expiry must not be that of a tombstone.
    pub meta: Meta,
}

impl ShortPut<'_> {
    /// Stores the value over one of the same length, if the key lies at home. Such a write needs no
    /// search under the lock. Returns whether it did.
    #[inline(always)]
    pub fn overwrite(
        self,
        logs: &Logs,
        guard: &Guard<'_, Counters>,
        sighting: Sighting<'_>,
    ) -> bool {
        let (image, probe) = (logs.memory.image(), sighting.probe());
        let (log, (at, is_there)) = (image.log(), sighting.guess(image.index()));
        let header = self.admit(logs).filter(|_| is_there);
        let Some(record) = header.and_then(|header| Record::with_header(log, at, header)) else {
            return false;
        };
        record.has_key(log, self.key)
            && record.expiry(log).is_some_and(|expiry| !expiry.has_passed())
            && probe.change_if_holds(
                #[inline(always)]
                // SAFETY: the home is locked, and is as it was when it led to this record.
                |order| unsafe { self.replace(logs, guard.local(), record, order) },
            )
    }

    /// Stores the value: in place if it fits, and otherwise at `head` or that of this core. Returns
    /// whether it did.
    #[inline(never)]
    pub fn run(self, logs: &Logs, guard: &Guard<'_, Counters>, head: Option<HeadId>) -> bool {
        let (image, counters) = (logs.memory.image(), guard.local());
        let (log, Some(header)) = (image.log(), self.admit(logs)) else { return false };
        let Some(mut lock) = image.index().lock(self.hash) else { return false };
        // A record with a long header may be the key's, so it ends the search too.
        let found = lock.find(
            #[inline(always)]
            |at| match Record::read_short(log, at) {
                Some(record) => record.has_key(log, self.key).then_some(Some(record)),
                None => Some(None),
            },
        );
        let old = match found {
            None => None,
            Some((slot, Some(old))) if !old.expiry(log).expect(LIVE).has_passed() => {
                Some((slot, old))
            }
            Some(_) => return false,
        };
        if old.is_some_and(
            #[inline(always)]
            // SAFETY: we hold the key's lock, and the index leads to the record.
            |(_, old)| unsafe { self.write_in_place(logs, counters, old) },
        ) {
            lock.invalidate();
        } else if !self.append(logs, counters, &mut lock, old, (header, head)) {
            return false;
        }
        self.finish(logs, counters, || image.index().order(self.hash, &lock));
        true
    }

    /// Stores the value in the record at `at`, if it fits, nothing has changed since `probe` found
    /// that record, and the expiry has not passed. Returns whether it did.
    #[inline(always)]
    pub fn replace_found(
        self,
        logs: &Logs,
        guard: &Guard<'_, Counters>,
        at: Offset,
        probe: &Probe<'_>,
    ) -> bool {
        let (log, counters) = (logs.memory.image().log(), guard.local());
        let Some(header) = self.admit(logs) else { return false };
        probe.change_if_holds(
            #[inline(always)]
            // SAFETY: the home is locked, and is as it was when it had an entry for `at`.
            |order| unsafe {
                !self.meta.expiry.has_passed()
                    && match Record::with_header(log, at, header) {
                        Some(record) => self.replace(logs, counters, record, order),
                        None => self.replace_resized(logs, counters, at, order),
                    }
            },
        )
    }

    /// # Safety
    /// As for [`ShortPut::write_in_place`].
    #[inline(always)]
    unsafe fn replace(
        self,
        logs: &Logs,
        counters: &Counters,
        record: Record,
        order: Order,
    ) -> bool {
        // SAFETY: as the caller says.
        let is_done = unsafe { self.write_in_place(logs, counters, record) };
        if is_done {
            self.finish(logs, counters, || order);
        }
        is_done
    }

    /// # Safety
    /// The caller must hold the key's lock, and the index must lead to `at`.
    #[inline(never)]
    unsafe fn replace_resized(
        self,
        logs: &Logs,
        counters: &Counters,
        at: Offset,
        order: Order,
    ) -> bool {
        Record::read_short(logs.memory.image().log(), at)
            // SAFETY: as the caller says.
            .is_some_and(|record| unsafe { self.replace(logs, counters, record, order) })
    }

    /// The header of a new record, if that is short and the store takes the write now.
    #[inline(always)]
    fn admit(self, logs: &Logs) -> Option<Header> {
        let (len, header) =
            (self.value.len(), Header::short(self.key.len(), self.value.len(), self.meta)?);
        let is_open = logs.durable.as_ref().is_none_or(|durable| durable.gate.is_open_for(len));
        (is_open && len <= logs.plan.inline_max && self.key.len() <= logs.plan.key_max)
            .then_some(header)
    }

    /// Returns false if the value does not fit the record, or a reader holds its segment.
    ///
    /// # Safety
    /// The caller must hold the key's lock, and the index must lead to `record`.
    #[inline(always)]
    unsafe fn write_in_place(self, logs: &Logs, counters: &Counters, mut record: Record) -> bool {
        let (image, segment) = (logs.memory.image(), logs.plan.segment_of(record.at));
        let (log, (room, room_len)) = (image.log(), record.room());
        if self.value.len() > room_len
            || !record.can_hold(self.meta)
            || logs.holds(segment).is_held()
        {
            return false;
        }
        let (old_slack, slack) = (record.slack(log).expect(LIVE), room_len - self.value.len());
        // SAFETY: we hold the key's lock, no pin is on the segment, and the value fits the room.
        unsafe {
            // A locked instruction waits for all earlier stores, so the value is written last.
            record.write_meta(log, self.meta);
            if self.meta.expiry != Expiry::NEVER {
                logs.usage(segment).note_expiry(self.meta.expiry.0);
            }
            if slack != old_slack {
                logs.usage(segment).add_dead(slack as i64 - old_slack as i64);
                counters.add(Count::Payload, old_slack as i64 - slack as i64);
                record.write_slack(log, slack);
            }
            log.write(room, self.value);
        }
        image.recency().mark(record.at);
        counters.add(Count::InPlace, 1);
        true
    }

    /// Points the key at a new record. Returns false if the index or the head has no room for it.
    #[inline(always)]
    fn append<'a>(
        self,
        logs: &Logs,
        counters: &Counters,
        lock: &mut Locked<'a>,
        old: Option<(Slot<'a>, Record)>,
        (header, head): (Header, Option<HeadId>),
    ) -> bool {
        let (log, span) = (logs.memory.image().log(), logs.plan.span(header.size()));
        let Some(slot) = old.map(|(slot, _)| slot).or_else(
            #[inline(always)]
            || lock.claim(),
        ) else {
            return false;
        };
        let head = head.unwrap_or_else(|| logs.head_of(logs.epochs.read_clock().1));
        let Some(at) = logs.allocate(head, span) else {
            if old.is_none() {
                lock.remove(slot);
            }
            return false;
        };
        if let Some((_, old)) = old {
            let slack = old.slack(log).expect(LIVE);
            // The segment cannot be freed before the index has let go of it, since we are pinned.
            let live = logs.plan.span(old.header.size()) - slack;
            logs.usage(logs.plan.segment_of(old.at)).add_dead(live as i64);
            counters.add(Count::Payload, self.value.len() as i64 - (old.room().1 - slack) as i64);
        } else {
            counters.add_keys(1, (self.key.len() + self.value.len()) as i64);
        }
        let record = Record { at, header };
        // SAFETY: the head gave these bytes to us alone.
        unsafe {
            record.write_front(log, self.key);
            record.write_meta(log, self.meta);
            log.write(record.room().0, self.value);
        }
        logs.usage(logs.plan.segment_of(at)).note_appended_expiry(self.meta.expiry.0);
        lock.set(slot, at);
        logs.prefetch_appends(at, span);
        counters.add(Count::Appended, span as i64);
        true
    }

    /// Counts the write, ends the key's tokens, and logs the value for its commit. The caller holds
    /// the key's lock.
    #[inline(always)]
    fn finish(self, logs: &Logs, counters: &Counters, order: impl FnOnce() -> Order) {
        counters.add(Count::Writes, 1);
        logs.tokens.revoke(self.hash, &logs.dram);
        if let Some(durable) = &logs.durable {
            log_write(durable, counters, (self.hash, order()), self.key, self.value, self.meta);
        }
    }
}

#[inline(never)]
fn log_write(
    durable: &Durable,
    counters: &Counters,
    (hash, order): (Hash, Order),
    key: &[u8],
    value: &[u8],
    meta: Meta,
) {
    durable.pen(&counters.notebook, false).write(hash, order, disk::Entry::new(key, value, meta));
}
