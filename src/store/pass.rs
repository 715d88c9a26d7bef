//! What a compactor does to the records of a segment, a stretch at a time.

use super::Engine;
use super::counters::Count;
use super::durable::Permit;
use super::entry::Entry;
use super::log::{HeadId, Logs};
use super::pinned::{MAX_KEYS, Pinned};
use super::stall::Stall;
use nibble_compactor::{Origin, SegmentId, Treatment};
use nibble_layout::hash::Hash;
use nibble_layout::record::{Expiry, Record};
use nibble_numa::SocketId;
use std::cell::Cell;
use std::sync::Arc;

/// The most records, and about the most bytes, that one epoch of a pass covers.
const STRETCH: usize = 256;
const STRETCH_BYTES: usize = 128 << 10;

/// The hand that moves over one socket's segments.
pub(super) struct Hand {
    engine: Arc<Engine>,
    socket: SocketId,
    records: Vec<(Record, Hash)>,
    /// A moving average, by bytes, of whether survivors were read again.
    pub reuse: Cell<f64>,
    /// Whether a record had to stay in memory, though a writer starves.
    pub is_futile: Cell<bool>,
}

impl Hand {
    pub fn new(engine: Arc<Engine>, socket: SocketId) -> Self {
        Self {
            engine,
            socket,
            records: Vec::new(),
            reuse: Cell::new(0.0),
            is_futile: Cell::new(false),
        }
    }

    fn logs(&self) -> &Arc<Logs> {
        &self.engine.logs
    }

    /// Treats a stretch that starts `from` bytes into the segment. Returns how far it got, and
    /// whether it stopped because the survivors need a new segment.
    pub fn advance(
        &mut self,
        segment: SegmentId,
        from: usize,
        treatment: Treatment,
    ) -> (usize, bool) {
        let end = self.read(segment, from, treatment);
        let (logs, start) = (self.logs(), self.logs().plan.start_of(segment));
        let permit = logs.durable.as_ref().and_then(|durable| durable.tier.permit());
        let mut pinned = logs.pin_at(logs.epochs.read_clock(), logs.survivors_of(self.socket));
        let (done, needs_room) = self.treat_all(&mut pinned, treatment, permit.as_ref()).map_or(
            (end, false),
            |(record, stall)| {
                ((record.at.0 - start.0) as usize, matches!(stall, Some(Stall::Head(_))))
            },
        );
        let empties = !matches!(treatment, Treatment::Sweep | Treatment::EvictExtent);
        if let Some(pending) = pinned.pending.as_mut().filter(|_| empties && done > from) {
            pending.transaction.drain(start, start + done);
        }
        (done, needs_room)
    }

    /// Parses the next records of a segment, and lists those to be treated.
    /// Returns where the record after them starts.
    fn read(&mut self, segment: SegmentId, from: usize, treatment: Treatment) -> usize {
        let (logs, image) = (&self.engine.logs, self.engine.image());
        let (log, usage, now) = (image.log(), logs.usage(segment), Expiry::now());
        let (pools, start) = (logs.memory.pools(), logs.plan.start_of(segment));
        // In a pool, what lies before the first record that counts was never verified.
        let from =
            pools.and_then(|pools| pools.fill_of(start)).map_or(from, |fill| fill.start).max(from);
        let (mut next, end, mut earliest) =
            (from, usage.end().min(from + STRETCH_BYTES), Expiry::NEVER);
        let most = pools.map_or(STRETCH, |_| MAX_KEYS);
        self.records.clear();
        while next < end && self.records.len() < most {
            let record = Record::read(log, start + next).expect("a segment holds records");
            next += logs.plan.span(record.header.size());
            log.prefetch(record.at + 1024);
            // The field may be changing. Its writer then notes the expiry too.
            match record.expiry(log) {
                _ if pools.is_some_and(|pools| !pools.is_live(record.at)) => {}
                Some(expiry) if treatment == Treatment::Sweep && expiry > now => {
                    earliest = earliest.min(expiry)
                }
                _ if treatment == Treatment::EvictExtent && !record.is_indirect() => {}
                _ => {
                    // SAFETY: a key never changes, and only this thread frees the segment.
                    let hash = image.hash(unsafe { record.key_bytes(log) });
                    self.records.push((record, hash));
                }
            }
        }
        if earliest != Expiry::NEVER {
            usage.note_expiry(earliest.0);
        }
        next
    }

    /// Treats a record if the index still points to it. Looking and moving happen under the key's
    /// lock, so an update cannot come between them. Returns whether an extent was evicted.
    #[inline(always)]
    fn treat_one(
        &self,
        entry: &mut Entry<'_, '_>,
        survivors: HeadId,
        treatment: Treatment,
        permit: Option<&Permit<'_>>,
    ) -> Result<bool, Stall> {
        if !entry.drop_ghost() {
            return self.treat_ghost(entry, survivors, treatment).map(|()| false);
        }
        let Some(record) = entry.record() else { return Ok(false) };
        let (logs, usage) =
            (self.logs(), self.logs().usage(self.logs().plan.segment_of(record.at)));
        let used = logs.memory.image().recency().is_marked(record.at);
        if treatment == Treatment::EvictUnused && usage.origin() == Origin::Survivors {
            let bytes =
                record.header.size() + entry.extent().map_or(0, |extent| extent.capacity as usize);
            let weight = (bytes as f64 * 64.0 / logs.plan.log_budget as f64).min(0.5);
            self.reuse.set(self.reuse.get() * (1.0 - weight) + f64::from(used) * weight);
        }
        match treatment {
            Treatment::Sweep => usage.note_expiry(entry.expiry().0),
            Treatment::Keep | Treatment::EvictUnused if used || treatment == Treatment::Keep => {
                entry.relocate(entry.meta(), survivors)?;
                if used && treatment == Treatment::Keep {
                    entry.touch();
                }
            }
            // Outside a pass the reserve must not be touched, so this works only while there is room.
            Treatment::EvictExtent if used && entry.relocate(entry.meta(), survivors).is_ok() => {}
            _ if self.evict(entry, permit) => return Ok(record.is_indirect()),
            Treatment::EvictExtent => self.is_futile.set(true),
            _ => {
                self.is_futile.set(self.is_futile.get() || treatment == Treatment::EvictAll);
                entry.relocate(entry.meta(), survivors)?;
            }
        }
        Ok(false)
    }

    /// Takes a key out of memory: for good, or if the runs have it as it is.
    #[inline(always)]
    fn evict(&self, entry: &mut Entry<'_, '_>, permit: Option<&Permit<'_>>) -> bool {
        match &self.logs().durable {
            Some(durable) if durable.is_tiered() => {
                let may_leave =
                    permit.is_some_and(|permit| permit.allows(entry.hash(), self.engine.image()));
                entry.count(Count::Spilled, may_leave.into());
                may_leave && entry.unlink()
            }
            _ => {
                entry.remove();
                entry.note();
                entry.count(Count::Evicted, 1);
                true
            }
        }
    }

    /// Treats the record of an absent key that the runs do not know to be absent yet.
    #[inline(never)]
    fn treat_ghost(
        &self,
        entry: &mut Entry<'_, '_>,
        survivors: HeadId,
        treatment: Treatment,
    ) -> Result<(), Stall> {
        self.is_futile.set(
            self.is_futile.get()
                || matches!(treatment, Treatment::EvictAll | Treatment::EvictExtent),
        );
        match treatment {
            Treatment::Sweep | Treatment::EvictExtent => {
                entry.sweep_later();
                Ok(())
            }
            _ => entry.lay_tombstone(survivors),
        }
    }

    /// Treats the stretch. If it must stop early, returns the first record not treated, and why.
    fn treat_all<'a>(
        &'a self,
        pinned: &mut Pinned<'a>,
        treatment: Treatment,
        permit: Option<&Permit<'_>>,
    ) -> Option<(Record, Option<Stall>)> {
        let (logs, image) = (self.logs(), self.engine.image());
        let survivors = pinned.head;
        let mut buckets: Vec<_> =
            self.records.iter().map(|&(_, hash)| image.index().sight(hash).bucket()).collect();
        buckets.iter().for_each(|bucket| bucket.touch());
        buckets.clear();
        let homes = self.records.iter().map(|&(_, hash)| image.index().peek(hash));
        buckets.extend(homes.filter(|home| home.first().is_none()).map(|home| home.next_bucket()));
        buckets.iter().for_each(|bucket| bucket.touch());
        if let Some(durable) = logs.durable.as_ref().filter(|_| permit.is_some()) {
            self.records.iter().for_each(|&(_, hash)| durable.tier.prefetch(hash));
        }
        let mut enough = false;
        for &(record, hash) in &self.records {
            if enough {
                return Some((record, None));
            }
            // Most dead records can be told without the lock.
            let is_ours = |at| (at == record.at).then_some(at);
            if image
                .index()
                .search(hash)
                .is_some_and(|probe| probe.find(is_ours).is_none() && probe.holds())
            {
                continue;
            }
            let accept = |at| Record::read(image.log(), is_ours(at)?);
            match Entry::with_record(logs, pinned, hash, accept, |entry| {
                self.treat_one(entry, survivors, treatment, permit)
            }) {
                Ok(freed_extent) => enough = freed_extent,
                Err(stall) => return Some((record, Some(stall))),
            }
        }
        None
    }
}
