//! A mapped store, and the optimistic read that the daemon and its clients both run on it.
//!
//! A read takes no lock and writes nothing but a recency bit. Until `Probe::holds` has passed, all
//! that it saw may be garbage.

use crate::Offset;
use crate::bytes::SharedBytes;
use crate::hash::{Hash, Hasher};
use crate::index::{Index, Probe};
use crate::recency::Recency;
use crate::record::Record;
use crate::shape::{DIRECTORY_AT, Shape, ShapeWords};
use crate::sync::Backoff;
use std::ptr::NonNull;
use std::slice;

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
    /// Writers got in the way. Ask under the key's lock.
    Busy,
}

/// The memory of a store, as one process has mapped it.
pub struct Image {
    // These borrow the mappings, and are handed out for no longer than `self`.
    index: Index<'static>,
    recency: Recency<'static>,
    log: SharedBytes,
    hasher: Hasher,
}

impl Image {
    /// Reads the header. Returns `None` if the layout is not one that this release understands.
    ///
    /// # Safety
    /// The three ranges must be page-aligned or empty, and stay mapped while the image is used.
    /// `recency` must be writable.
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
            Some(Self {
                index: Index { grid, directory, buckets },
                recency: Recency(slice::from_raw_parts(recency.cast().as_ptr(), recency.len())),
                log: SharedBytes::new(log.cast().as_ptr(), log.len()),
                hasher: Hasher::new(shape.hash, shape.seed),
            })
        }
    }

    /// The index.
    #[inline(always)]
    pub fn index(&self) -> &Index<'_> {
        &self.index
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

    /// Hashes `key` as the store does.
    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> Hash {
        self.hasher.hash(key)
    }

    /// Asks for the start of the record at `at`: all of it, if it has up to 128 bytes.
    #[inline(always)]
    pub fn prefetch_record(&self, at: Offset) {
        self.log.prefetch(at);
        self.log.prefetch(at + 64);
        self.log.prefetch(at + 127);
    }

    /// Looks `key` up. After a hit, `out` holds the value and nothing else.
    #[inline(always)]
    pub fn read(&self, key: &[u8], hash: Hash, out: &mut Vec<u8>) -> Found {
        // The common case in a straight line: short enough for the CPU to overlap the cache misses
        // of one read with those of the next.
        if let Some(probe) = self.index.probe(hash)
            && let Some(at) = probe.first()
        {
            self.prefetch_record(at);
            out.clear();
            if let Some((value, len)) = Record::plain_value(self.log, at, key)
                && self.log.append_to(value, len, out).is_some()
                && probe.holds()
            {
                self.recency.mark(at);
                return Found::Hit;
            }
        }
        self.read_any(key, hash, Some(out))
    }

    /// Whether `key` is there.
    pub fn contains(&self, key: &[u8]) -> Found {
        self.read_any(key, self.hash(key), None)
    }

    #[inline(never)]
    fn read_any(&self, key: &[u8], hash: Hash, mut out: Option<&mut Vec<u8>>) -> Found {
        let mut backoff = Backoff::default();
        let mut failed_bytes = 0;
        for _ in 0..TRIES {
            if let Some(probe) = self.index.probe(hash) {
                if let Some(found) = self.attempt(&probe, key, out.as_deref_mut()) {
                    return found;
                }
                failed_bytes += out.as_ref().map_or(0, |out| out.len());
                if failed_bytes > 4 * COPY_STEP {
                    break;
                }
            }
            backoff.wait();
        }
        Found::Busy
    }

    #[inline(always)]
    fn attempt(&self, probe: &Probe<'_>, key: &[u8], out: Option<&mut Vec<u8>>) -> Option<Found> {
        let record = probe.find(|at| {
            self.prefetch_record(at);
            Record::with_key(self.log, at, key)
        });
        let Some(record) = record else { return probe.holds().then_some(Found::Miss) };
        let expiry = record.expiry(self.log)?;
        let is_use = out.is_some();
        if let Some(out) = out {
            let (at, len) = record.value(self.log)?;
            out.clear();
            for done in (0..len).step_by(COPY_STEP) {
                // The first check also keeps a garbage length from being allocated.
                probe.holds().then(|| out.reserve(len - done))?;
                self.log.append_to(at + done, COPY_STEP.min(len - done), out)?;
            }
        }
        // The clock comes first, so that the record is known to have been current at that time.
        let expired = expiry.has_passed();
        probe.holds().then_some(())?;
        if is_use && !expired {
            self.recency.mark(record.at);
        }
        Some(if expired { Found::Miss } else { Found::Hit })
    }
}
