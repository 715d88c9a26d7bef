//! A mapped store, and the optimistic read that the daemon and its clients both run on it.
//!
//! A read takes no lock and writes nothing but a recency bit. Until `Probe::holds` has passed, all
//! that it saw may be garbage.

use crate::Offset;
use crate::bytes::{SharedBytes, Windows};
use crate::hash::{Hash, HashKind, Hasher};
use crate::index::{Index, Probe, Search, Sighting};
use crate::recency::Recency;
use crate::record::{MAX_PLAIN, Meta, Record};
use crate::shape::{COLD_AT, DIRECTORY_AT, Shape, ShapeWords};
use crate::shortcut::Shortcut;
use crate::sync::Backoff;
use crate::target::Target;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::slice;
use std::sync::atomic::{AtomicU64, Ordering::Acquire};

/// How often a read starts over before it reports [`Found::Busy`].
const TRIES: usize = 48;
/// A long copy is validated this often, so that a stale one stops before it has touched, and so
/// allocated, many pages that the store has given back.
const COPY_STEP: usize = 256 << 10;

/// The outcome of a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    /// The key is there.
    Hit,
    /// It is not.
    Miss,
    /// Writers got in the way, or the key may be on the disk. Ask under the key's lock.
    Busy,
}

/// What a read has found out about a key.
#[derive(Clone, Copy, Debug)]
pub struct Hit {
    /// Where its record lies.
    pub at: Offset,
    /// The length of its value.
    pub len: usize,
    /// Its expiry and flags.
    pub meta: Meta,
}

/// The memory of a store, as one process has mapped it.
pub struct Image {
    // These borrow the mappings, and are handed out for no longer than `self`.
    index: Index<'static>,
    recency: Recency<'static>,
    cold: &'static AtomicU64,
    log: SharedBytes,
    plain_records: Windows<MAX_PLAIN>,
    hasher: Hasher,
    shift: u32,
    /// Whether the store has the fast hash, no shift and no recency map.
    is_plain: bool,
}

impl Image {
    /// Reads the header. Returns `None` if the layout is not one that this release understands.
    ///
    /// # Safety
    /// The three ranges must be page-aligned or empty, and stay mapped while the image is used.
    /// `recency` must be writable, and only a store may write `index`.
    pub unsafe fn new(
        index: NonNull<[u8]>,
        log: NonNull<[u8]>,
        recency: NonNull<[u8]>,
    ) -> Option<Self> {
        let base = index.cast::<u8>().as_ptr();
        // SAFETY: the header is read only if it is mapped, and the slices only if the header says
        // that they lie within `index`. They consist of atomics, for which any bits are valid.
        unsafe {
            let words =
                (index.len() >= DIRECTORY_AT).then(|| base.cast::<ShapeWords>().read_volatile());
            let shape = Shape::decode(words?).filter(|shape| shape.index_len() <= index.len())?;
            let (grid, buckets) = (shape.grid, shape.grid.tables * shape.grid.table_buckets);
            let directory =
                slice::from_raw_parts(base.add(DIRECTORY_AT).cast(), shape.partitions());
            let buckets = slice::from_raw_parts(base.add(shape.table_at(0)).cast(), buckets);
            let log = SharedBytes::new(log.cast().as_ptr(), log.len());
            Some(Self {
                index: Index::new(grid, directory, buckets),
                recency: Recency(slice::from_raw_parts(recency.cast().as_ptr(), recency.len())),
                log,
                plain_records: log.windows(),
                cold: &*base.add(COLD_AT).cast(),
                hasher: Hasher::new(shape.hash, shape.seed),
                shift: grid.shift,
                is_plain: shape.hash == HashKind::Fast && grid.shift == 0 && recency.is_empty(),
            })
        }
    }

    /// The index.
    #[inline(always)]
    pub fn index(&self) -> &Index<'_> {
        &self.index
    }

    /// The short reads that the store and the CPU allow, the fastest first.
    ///
    /// # Safety
    /// The store must stay mapped while the result is used.
    pub unsafe fn shortcuts(&self) -> impl Iterator<Item = Shortcut<'static>> {
        self.is_plain
            .then(|| Shortcut::each(&self.index, self.log, &self.hasher))
            .into_iter()
            .flatten()
    }

    /// The log space.
    #[inline(always)]
    pub fn log(&self) -> SharedBytes {
        self.log
    }

    /// The recency map.
    #[inline(always)]
    pub fn recency(&self) -> Recency<'_> {
        self.recency
    }

    /// The word that is odd while keys may be on the disk alone. Only a store may write it.
    #[inline(always)]
    pub fn cold(&self) -> &AtomicU64 {
        self.cold
    }

    /// What it means that the index lacks a key. The probe must be validated afterwards: then the
    /// key was not in the index at the moment of this load.
    #[inline(always)]
    fn absence(&self) -> Found {
        // The word is odd before a key leaves, and even only after the last one has come back.
        if self.cold.load(Acquire).is_multiple_of(2) { Found::Miss } else { Found::Busy }
    }

    /// Hashes `key` as the store does.
    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> Hash {
        self.hasher.hash(key)
    }

    /// Looks `key` up. After a hit, `out` holds the value and nothing else.
    #[inline(always)]
    pub fn read(&self, key: &[u8], out: &mut Vec<u8>) -> Found {
        // A CPU overlaps the cache misses of as many reads as its reorder buffer holds, so on a large
        // store the time of a read goes with its count of instructions. Only `Shortcut` has fewer.
        if self.is_plain
            && let Some(hash) = self.hasher.hash_short(key)
            && self.read_plain(key, &self.index.sight(hash).probe(), 0, out).is_some()
        {
            return Found::Hit;
        }
        self.read_unusual(key, out)
    }

    #[inline(never)]
    fn read_unusual(&self, key: &[u8], out: &mut Vec<u8>) -> Found {
        match self.is_plain && self.hasher.hash_short(key).is_some() {
            true => self.read_any(key, Some(out)),
            false => self.read_sighted(key, self.index.sight(self.hash(key)), out),
        }
    }

    /// Like [`Image::read`], for a key that has been through the stages.
    #[inline(always)]
    pub fn read_sighted(&self, key: &[u8], sighting: Sighting<'_>, out: &mut Vec<u8>) -> Found {
        match self.try_read(key, sighting, out) {
            Some(_) => Found::Hit,
            None => self.read_any(key, Some(out)),
        }
    }

    /// Reads a short value with no flags, and returns its record with the probe that vouches for it.
    #[inline(always)]
    pub fn try_read<'a>(
        &self,
        key: &[u8],
        sighting: Sighting<'a>,
        out: &mut Vec<u8>,
    ) -> Option<(Offset, Probe<'a>)> {
        let probe = sighting.probe();
        let at = self.read_plain(key, &probe, self.shift, out)?;
        self.recency.mark(at);
        Some((at, probe))
    }

    /// The common case in a straight line: a short record with no flags, and no other key with its tag.
    #[inline(always)]
    fn read_plain(
        &self,
        key: &[u8],
        probe: &Probe<'_>,
        shift: u32,
        out: &mut Vec<u8>,
    ) -> Option<Offset> {
        let at = probe.first(&self.index, shift);
        (Record::copy_plain(self.plain_records, at, key, out) && probe.holds()).then_some(at)
    }

    /// Whether `key` is there.
    pub fn contains(&self, key: &[u8]) -> Found {
        self.read_any(key, None)
    }

    #[inline(never)]
    fn read_any(&self, key: &[u8], out: Option<&mut Vec<u8>>) -> Found {
        let Some(out) = out else { return self.inspect(key, &mut [] as &mut [MaybeUninit<u8>]).0 };
        let (found, hit) = self.inspect(key, out);
        hit.inspect(|hit| self.recency.mark(hit.at));
        found
    }

    /// Looks `key` up, and gives the value's length. `out` starts with the value, if it has room.
    #[inline(always)]
    pub fn read_to_slice(&self, key: &[u8], out: &mut [MaybeUninit<u8>]) -> (Found, usize) {
        let probe = self.index.sight(self.hash(key)).probe();
        let at = probe.first(&self.index, self.shift);
        if let Some(record) =
            self.plain_records.at(at).inspect(|record| record.prefetch(Offset(64)))
            && let Some((value, len)) = Record::plain_value(record, key)
            && out.get_mut(..len).is_none_or(|out| record.copy_to_uninit(value, out).is_some())
            && probe.holds()
        {
            self.recency.mark(at);
            return (Found::Hit, len);
        }
        self.read_any_to_slice(key, out)
    }

    #[inline(never)]
    fn read_any_to_slice(&self, key: &[u8], out: &mut [MaybeUninit<u8>]) -> (Found, usize) {
        let (found, hit) = self.inspect(key, out);
        (found, hit.inspect(|hit| self.recency.mark(hit.at)).map_or(0, |hit| hit.len))
    }

    /// Looks `key` up in any kind of record. It does not count as a use.
    #[inline(always)]
    pub fn inspect(&self, key: &[u8], out: &mut (impl Target + ?Sized)) -> (Found, Option<Hit>) {
        let mut backoff = Backoff::default();
        let (hash, mut copied) = (self.hash(key), 0);
        for _ in 0..TRIES {
            if let Some(probe) = self.index.search(hash) {
                if let Some(outcome) = self.attempt(&probe, key, out, &mut copied) {
                    return outcome;
                } else if copied > 4 * COPY_STEP {
                    break;
                }
            }
            backoff.wait();
        }
        (Found::Busy, None)
    }

    /// Tries once to add the value of `key` to `out`, after what `front` adds. That is given what
    /// was found, and may decline it. Unless this is a hit, the caller must cut `out` back.
    #[inline(always)]
    pub fn append_value(
        &self,
        (hash, key): (Hash, &[u8]),
        out: &mut Vec<u8>,
        front: impl FnOnce(Hit, &mut Vec<u8>) -> bool,
    ) -> Found {
        let attempt = || {
            let probe = self.index.search(hash)?;
            let Some(record) = probe.find(|at| Record::with_key(self.log, at, key)) else {
                return Some(self.absence()).filter(|_| probe.holds());
            };
            let (meta, (at, len)) = (record.meta(self.log)?, record.value(self.log)?);
            (len <= COPY_STEP && front(Hit { at: record.at, len, meta }, out)).then_some(())?;
            self.log.append_to(at, len, out)?;
            let found = if meta.expiry.has_passed() { Found::Miss } else { Found::Hit };
            probe.holds().then(|| self.recency.mark(record.at)).map(|()| found)
        };
        attempt().unwrap_or(Found::Busy)
    }

    #[inline(always)]
    fn attempt(
        &self,
        probe: &Search<'_>,
        key: &[u8],
        out: &mut (impl Target + ?Sized),
        copied: &mut usize,
    ) -> Option<(Found, Option<Hit>)> {
        let record = probe.find(|at| {
            self.log.prefetch_record(at);
            Record::with_key(self.log, at, key)
        });
        let Some(record) = record else {
            return Some((self.absence(), None)).filter(|_| probe.holds());
        };
        let (meta, (at, len)) = (record.meta(self.log)?, record.value(self.log)?);
        // This check also keeps a garbage length from being allocated.
        if probe.holds().then(|| out.begin(len))? {
            for done in (0..len).step_by(COPY_STEP) {
                let step = COPY_STEP.min(len - done);
                *copied += step;
                (done == 0 || probe.holds())
                    .then(|| out.copy(self.log, at + done, done..done + step))??;
            }
        }
        // The clock comes first, so that the record is known to have been current at that time.
        let expired = meta.expiry.has_passed();
        let hit = (!expired).then_some(Hit { at: record.at, len, meta });
        probe.holds().then_some((if expired { Found::Miss } else { Found::Hit }, hit))
    }
}
