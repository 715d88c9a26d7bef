//! The keys of a transaction under their locks, and changing them all or none.
//!
//! All that could be lacking is taken first: drafts, slots in the index, and room in the log. The
//! locks stay until every change is made and, in a pool, durable.

use super::{Entry, LIVE};
use crate::pool::STUB;
use crate::store::Engine;
use crate::store::counters::Count;
use crate::store::growth::Standstill;
use crate::store::log::{Draft, HeadId, Logs, Pin, Spare};
use crate::store::pinned::Pinned;
use crate::store::space::Claim;
use crate::store::stall::{Lack, Stall};
use nibble_layout::Offset;
use nibble_layout::hash::Hash;
use nibble_layout::index::{Frozen, LockId, LockSet, Locked, NoSlot};
use nibble_layout::record::{Expiry, Extent, Header, Meta, Record};
use nibble_layout::stages::GROUP;
use std::borrow::Cow;
use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::sync::Arc;

/// What a note takes beside its key and value, and how much of notes a transaction need not claim.
const NOTE_BYTES: usize = 48;
const FREE_NOTES: usize = 16 << 10;

/// Single bytes of a large value that change.
pub(crate) type Patches = BTreeMap<usize, u8>;

/// What becomes of a key.
pub(crate) enum Change<'r> {
    Remove,
    /// The value stays where it is.
    Keep(Patches, Meta),
    /// A value that fits a record.
    Put(Cow<'r, [u8]>, Meta),
    /// The value in the draft with this number.
    Adopt(usize, Meta),
}

/// What a transaction keeps from one try to the next.
#[derive(Default)]
pub(crate) struct Provisions {
    pub drafts: Vec<Draft>,
    pub spare: Spare,
    /// Whether it has found no slot in an index that is mostly empty.
    pub was_crowded: bool,
}

struct HeldKey<'r> {
    hash: Hash,
    key: &'r [u8],
    lock: LockId,
    record: Option<Record>,
    /// Whether it is absent and has a record, or has none and may be on the disk.
    has_ghost: bool,
    is_unknown: bool,
}

/// Dropping it commits, and then unlocks.
pub(crate) struct Held<'a, 'r> {
    engine: &'a Engine,
    pinned: Pinned<'a>,
    locks: LockSet<'a>,
    standstill: Option<Standstill<'a>>,
    keys: Vec<HeldKey<'r>>,
}

impl<'a, 'r> Held<'a, 'r> {
    /// What each key takes in here, and while it is changed.
    pub const KEY_BYTES: usize = size_of::<HeldKey<'_>>() + size_of::<Option<Locked<'_>>>() + 96;

    /// Locks `keys`, which are in order and distinct, and removes those that have expired.
    pub(in crate::store) fn lock(
        engine: &'a Engine,
        standstill: Option<Standstill<'a>>,
        pinned: Pinned<'a>,
        keys: &[(Hash, &'r [u8])],
    ) -> Result<Self, Stall> {
        let (index, log) = (engine.image().index(), engine.image().log());
        let locks = LockSet::new(*index, keys.len());
        let mut held =
            Self { engine, pinned, locks, standstill, keys: Vec::with_capacity(keys.len()) };
        for group in keys.chunks(GROUP) {
            group.iter().for_each(|&(hash, _)| index.sight(hash).bucket().touch());
            group
                .iter()
                .filter_map(|&(hash, _)| index.peek(hash).first())
                .for_each(|at| log.touch(at, 63));
            for &(hash, key) in group {
                let ours = held.standstill.as_ref().map_or(&[][..], |all| &all.partitions);
                let lock = held.locks.add(hash, ours).ok_or(Stall::Frozen)?;
                held.keys.push(HeldKey {
                    hash,
                    key,
                    lock,
                    record: None,
                    has_ghost: false,
                    is_unknown: false,
                });
            }
        }
        // Only now, so that all that is found was true at one moment.
        let now = LazyCell::new(Expiry::now);
        let has_passed = |expiry| expiry != Expiry::NEVER && expiry <= *now;
        (0..keys.len())
            .for_each(|nth| held.with_entry(nth, |entry| entry.remove_if_expired(has_passed)));
        Ok(held)
    }

    fn logs(&self) -> &'a Arc<Logs> {
        &self.engine.logs
    }

    fn with_entry<T>(&mut self, nth: usize, act: impl FnOnce(&mut Entry<'a, '_>) -> T) -> T {
        let (logs, log, held) = (self.logs(), self.engine.image().log(), &mut self.keys[nth]);
        self.locks.lend(held.lock, held.hash, |lock| {
            let vacant = lock.vacant();
            let accept = |at| Record::with_key(log, Some(at).filter(|&at| at != vacant)?, held.key);
            let mut entry = Entry::new(logs, &mut self.pinned, lock, held.hash, accept);
            entry.key = held.key;
            if held.has_ghost {
                entry.ghost = entry.found.take();
            }
            let result = act(&mut entry);
            (held.record, held.has_ghost, held.is_unknown) =
                (entry.record(), entry.ghost.is_some(), entry.is_unknown());
            (entry.lock, result)
        })
    }

    /// The number of `key`, if it is among these.
    pub fn find(&self, key: &[u8]) -> Option<usize> {
        let wanted = (self.engine.image().hash(key), key);
        self.keys.binary_search_by(|held| (held.hash, held.key).cmp(&wanted)).ok()
    }

    pub fn key(&self, nth: usize) -> (Hash, &'r [u8]) {
        (self.keys[nth].hash, self.keys[nth].key)
    }

    /// The value, expiry and flags of a key that is present.
    pub fn stored(&self, nth: usize) -> Option<(&[u8], Meta)> {
        let (log, record) = (self.engine.image().log(), self.keys[nth].record?);
        let (at, len) = record.value(log).expect(LIVE);
        // SAFETY: the value changes only under this lock, through `&mut self`.
        Some((unsafe { log.slice(at, len) }, record.meta(log).expect(LIVE)))
    }

    pub fn is_unknown(&self, nth: usize) -> bool {
        self.keys[nth].is_unknown
    }

    /// Counts as a use of the key, if the store is a cache.
    pub fn touch(&self, nth: usize) {
        self.keys[nth].record.inspect(|record| self.engine.image().recency().mark(record.at));
    }

    /// Pins the value, if it has an extent.
    pub fn pin(&self, nth: usize) -> Option<Pin> {
        // SAFETY: we hold the key's lock, so its record is live.
        unsafe {
            Pin::new(self.logs(), self.keys[nth].record.filter(|record| record.is_indirect())?)
        }
    }

    /// Whether the value has an extent that may be changed where it lies.
    pub fn can_patch(&self, nth: usize) -> bool {
        let record = self.keys[nth].record.filter(|record| record.is_indirect());
        self.pinned.pending.is_none() && record.is_some_and(|record| self.logs().is_unheld(record))
    }

    /// Visits the keys of a store that stands still, but for those that are held or have expired.
    pub fn for_each_other(&self, mut visit: impl FnMut(Hash, &[u8])) -> Result<(), Stall> {
        let (image, log) = (self.engine.image(), self.engine.image().log());
        let all = self.standstill.as_ref().expect("the transaction has the whole store");
        for at in all.partitions.iter().flat_map(Frozen::offsets) {
            let record = Record::read(log, at).expect(LIVE);
            // SAFETY: a key never changes, and no record of a frozen partition dies.
            let key = unsafe { record.key_bytes(log) };
            if !record.expiry(log).expect(LIVE).has_passed() && self.find(key).is_none() {
                visit(image.hash(key), key);
            }
        }
        Ok(self
            .engine
            .for_each_cold(|hash, key| _ = self.find(key).is_none().then(|| visit(hash, key)))?)
    }

    /// Makes the changes, and removes all other keys if `clears`. After a stall, none is made.
    pub fn apply(
        &mut self,
        changes: &[(usize, Change<'_>)],
        clears: bool,
        provisions: &mut Provisions,
        claim: &mut Claim,
    ) -> Result<(), Stall> {
        self.admit(changes, clears, provisions, claim)?;
        let headers: Vec<_> = changes
            .iter()
            .map(|(nth, change)| self.with_entry(*nth, |entry| entry.header_for(change)))
            .collect();
        let is_new = |(change, header): (&(usize, Change<'_>), &Option<Header>)| {
            let held = &self.keys[change.0];
            header.and((held.record.is_none() && !held.has_ghost).then_some(change.0))
        };
        let new: Vec<_> = changes.iter().zip(&headers).filter_map(is_new).collect();
        self.set_slots_aside(&new)?;
        let places = self
            .allocate(&headers, &mut provisions.spare)
            .inspect_err(|_| self.give_up_slots(&new))?;

        let (mut places, head) = (places.into_iter(), self.pinned.head);
        if clears {
            let all = self.standstill.as_mut().expect("the transaction has the whole store");
            all.partitions.iter_mut().for_each(Frozen::shut_out_readers);
        }
        for ((nth, change), header) in changes.iter().zip(headers) {
            let placed = header
                .map(|header| Record { at: places.next().expect("each has a place"), header });
            self.with_entry(*nth, |entry| {
                entry.placed = placed;
                entry.make(change, &provisions.drafts, head).expect("all that it needs was taken");
                assert!(entry.placed.is_none(), "a segment must have no gap");
                entry.count_write();
            });
        }
        if clears {
            self.remove_others();
        }
        self.note(changes, clears);
        Ok(())
    }

    /// Stalls unless a data directory can take the changes, and memory their notes.
    fn admit(
        &self,
        changes: &[(usize, Change<'_>)],
        clears: bool,
        provisions: &Provisions,
        claim: &mut Claim,
    ) -> Result<(), Stall> {
        let Some(durable) = &self.logs().durable else { return Ok(()) };
        let (mut noted, mut total, mut stores) = (0, 0, false);
        for (nth, change) in changes {
            let len = match change {
                Change::Remove => None,
                Change::Keep(..) => self.stored(*nth).map(|(value, _)| value.len()),
                Change::Put(value, _) => Some(value.len()),
                Change::Adopt(draft, _) => Some(provisions.drafts[*draft].bytes().len()),
            };
            let (key, value) = (self.keys[*nth].key.len(), len.unwrap_or(0));
            noted +=
                NOTE_BYTES + key + if value > self.logs().plan.inline_max { key } else { value };
            (total, stores) = (total + key + value, stores || len.is_some());
        }
        if stores || !clears {
            durable.gate.admit(stores.then_some(total))?;
        }
        // The notes are a loan afterwards, which this makes room for.
        if noted > FREE_NOTES { claim.add(noted) } else { Ok(()) }
    }

    /// Notes all changes for one commit.
    fn note(&mut self, changes: &[(usize, Change<'_>)], clears: bool) {
        let (logs, notebook) = (self.logs(), &self.pinned.guard.local().notebook);
        let Some(durable) = &logs.durable else { return };
        let is_large =
            |(nth, _): &(usize, _)| self.keys[*nth].record.is_some_and(Record::is_indirect);
        let mut pen = if clears {
            durable.pen_after_clear(logs, notebook)
        } else {
            durable.pen(notebook, changes.iter().any(is_large))
        };
        changes.iter().for_each(|(nth, _)| self.with_entry(*nth, |entry| entry.note_in(&mut pen)));
    }

    fn set_slots_aside(&mut self, new: &[usize]) -> Result<(), Stall> {
        for (done, &nth) in new.iter().enumerate() {
            let HeldKey { hash, lock, .. } = self.keys[nth];
            if let Err(why) = self.locks.set_aside(lock, hash) {
                self.give_up_slots(&new[..done]);
                return Err(match why {
                    NoSlot::Crowded => Stall::Lacks(Lack::Slots(new.len(), hash)),
                    NoSlot::Contended => Stall::Later,
                });
            }
        }
        Ok(())
    }

    fn give_up_slots(&mut self, keys: &[usize]) {
        keys.iter().for_each(|&nth| self.locks.give_up(self.keys[nth].lock, self.keys[nth].hash));
    }

    /// Takes room for all the new records.
    fn allocate(
        &self,
        headers: &[Option<Header>],
        spare: &mut Spare,
    ) -> Result<Vec<Offset>, Stall> {
        let (logs, head) = (self.logs(), self.pinned.head);
        let spans: Vec<_> =
            headers.iter().flatten().map(|header| logs.plan.span(header.size())).collect();
        let total = spans.iter().sum();
        // With no segment to spare, another head or the survivors' may still have the room.
        let is_last_room = || {
            total <= logs.plan.segment - logs.plan.first_record
                && spare.len() == 0
                && logs.budget.available() < logs.plan.segment as u64
        };
        if total == 0 {
            Ok(Vec::new())
        } else if let Some(start) = logs.allocate(head, total) {
            Ok(spans
                .iter()
                .scan(start, |next, &span| Some(std::mem::replace(next, *next + span)))
                .collect())
        } else if total <= logs.plan.inline_max || is_last_room() {
            Err(Stall::Head(total))
        } else {
            logs.allocate_across(head, &spans, spare)
                .map_err(|count| Stall::Lacks(Lack::Segments(count)))
        }
    }

    fn remove_others(&mut self) {
        let (logs, image, log) = (self.logs(), self.engine.image(), self.engine.image().log());
        let mut all = self.standstill.take().expect("the transaction has the whole store");
        for at in all.partitions.iter().flat_map(Frozen::offsets) {
            let record = Record::read(log, at).expect(LIVE);
            // SAFETY: a key never changes, and its segment outlasts the epoch that is pinned.
            let key = unsafe { record.key_bytes(log) };
            if self.find(key).is_none() {
                let (hash, accept) = (image.hash(key), |found| (found == at).then_some(record));
                self.locks.lend_frozen(hash, &all.partitions, |lock| {
                    let mut entry = Entry::new(logs, &mut self.pinned, lock, hash, accept);
                    entry.remove();
                    entry.lock
                });
            }
        }
        self.pinned.guard.local().add(Count::Writes, 1);
        all.note_emptying();
        self.standstill = Some(all);
    }
}

impl<'a: 'k, 'k> Entry<'a, 'k> {
    /// The header of the new record that `change` needs, if it needs one.
    fn header_for(&self, change: &Change<'_>) -> Option<Header> {
        let room = if self.pending.is_some() { STUB } else { Extent::ENCODED };
        let in_place = |meta| self.changeable().filter(|record| record.can_hold(meta));
        let (is_done_in_place, inline_len, meta) = match *change {
            Change::Remove => {
                let is_needed =
                    self.keeps_tombstones() && (self.found.is_some() || self.is_unknown());
                return is_needed.then(|| self.tombstone_header());
            }
            Change::Put(ref value, meta) => {
                (self.mutable(value.len(), meta).is_some(), Some(value.len()), meta)
            }
            Change::Adopt(_, meta) => (in_place(meta).is_some_and(Record::is_indirect), None, meta),
            Change::Keep(_, meta) => {
                let len = self.value().filter(|_| self.extent().is_none()).map(<[u8]>::len);
                (meta == self.meta() || in_place(meta).is_some(), len, meta)
            }
        };
        (!is_done_in_place).then(|| match inline_len {
            Some(len) => Header::inline(self.key.len(), len, meta),
            None => Header::indirect(self.key.len(), room, meta),
        })
    }

    /// Makes `change`, in a new record just if one was placed.
    fn make(&mut self, change: &Change<'_>, drafts: &[Draft], head: HeadId) -> Result<(), Stall> {
        match *change {
            Change::Remove if self.placed.is_some() => self.lay_tombstone(head)?,
            Change::Remove => _ = self.remove(),
            Change::Put(ref value, meta) => match self.record().filter(|_| self.placed.is_none()) {
                Some(record) => self.write_in_place(record, 0, value, meta),
                None => self.write_anew(0, value, meta, head)?,
            },
            Change::Adopt(nth, meta) => self.adopt(&drafts[nth], meta, head)?,
            Change::Keep(ref patches, meta) => {
                patches.iter().for_each(|(&at, &byte)| self.patch(at, &[byte]));
                if meta != self.meta() {
                    self.set_meta(meta, head)?;
                }
            }
        }
        Ok(())
    }
}
