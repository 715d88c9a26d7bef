//! Which records may leave memory, and what it means that the index lacks a key.
//!
//! While the data fits well, nothing is tracked: a delete removes its key, and a flush writes all
//! of memory. Once it may not fit, each write marks its key as dirty until its generation is
//! flushed, and a delete leaves a tombstone. A record that is not dirty is in the runs as it is.
//!
//! ```text
//! untracked ──► keeps tombstones ──► tracked ──────────► may spill ──► has cold keys
//!            flag, then an epoch   next generation   the last is flushed   one has left
//! ```

use crate::disk::Sizes;
use crossbeam_utils::CachePadded;
use nibble_layout::hash::Hash;
use nibble_layout::image::Image;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{RwLock, RwLockReadGuard};

/// The memory for the marks.
pub(super) fn marks_bytes(sizes: &Sizes) -> usize {
    (sizes.generation as usize / 24).max(1 << 10)
}

pub(crate) struct Tier {
    /// A bit for each of some hashes, in the word of an even and of an odd generation.
    marks: Box<[[AtomicU64; 2]]>,
    keeps_tombstones: AtomicBool,
    /// Compactors hold it for reading while they drop records.
    may_spill: CachePadded<RwLock<bool>>,
    /// Whether a key has left memory since the store began to warm.
    has_spilled: AtomicBool,
    /// The last generation that is in the runs, and the last that has removed all keys.
    flushed: AtomicU64,
    cleared: AtomicU64,
}

/// The right to drop clean records.
pub(crate) struct Permit<'a> {
    tier: &'a Tier,
    _may_spill: RwLockReadGuard<'a, bool>,
}

impl Tier {
    /// A store starts out tracked, so that it can replay more than fits.
    pub(super) fn new(sizes: &Sizes) -> Self {
        let (has_spilled, flushed, cleared) = Default::default();
        let marks = (0..marks_bytes(sizes) / 16).map(|_| Default::default()).collect();
        Self {
            marks,
            keeps_tombstones: true.into(),
            may_spill: RwLock::new(true).into(),
            has_spilled,
            flushed,
            cleared,
        }
    }

    #[inline(always)]
    fn cell(&self, hash: Hash) -> (&[AtomicU64; 2], u64) {
        let nth = (u128::from(hash.0) * self.marks.len() as u128) >> 64;
        (&self.marks[nth as usize], 1 << (hash.0 & 63) | 1 << (hash.0 >> 6 & 63))
    }

    /// The caller holds the key's lock.
    #[inline(always)]
    pub(super) fn mark(&self, hash: Hash, generation: u64) {
        let (words, bits) = self.cell(hash);
        let word = &words[generation as usize % 2];
        if word.load(Relaxed) & bits != bits {
            word.fetch_or(bits, Relaxed);
        }
    }

    /// Whether the key may have a write that is not in the runs. The caller holds its lock.
    #[inline(always)]
    pub fn is_dirty(&self, hash: Hash) -> bool {
        let (words, bits) = self.cell(hash);
        // Pairs with the release in `note_flush`.
        words.iter().any(|word| word.load(Acquire) & bits == bits)
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: Hash) {
        nibble_layout::sync::prefetch(self.cell(hash).0);
    }

    /// Whether a key that is deleted or has expired must keep a record. The caller is pinned.
    #[inline(always)]
    pub fn keeps_tombstones(&self) -> bool {
        self.keeps_tombstones.load(Acquire)
    }

    /// Whether a key that the index lacks may be on the disk. The caller holds its lock.
    #[inline]
    pub fn has_cold(&self, image: &Image) -> bool {
        image.cold().load(SeqCst) % 2 == 1 && !self.voids(self.flushed())
    }

    pub(super) fn flushed(&self) -> u64 {
        self.flushed.load(SeqCst)
    }

    /// Whether all keys have been removed since the runs of `generation`.
    pub(super) fn voids(&self, generation: u64) -> bool {
        self.cleared.load(SeqCst) > generation
    }

    pub(super) fn note_clear(&self, generation: u64) {
        self.cleared.store(generation, SeqCst);
    }

    /// The caller must not be pinned yet.
    pub fn permit(&self) -> Option<Permit<'_>> {
        let may_spill = self.may_spill.read().expect("no holder panics");
        (*may_spill).then_some(Permit { tier: self, _may_spill: may_spill })
    }

    fn exclusively<T>(&self, change: impl FnOnce(&mut bool) -> T) -> T {
        change(&mut self.may_spill.write().expect("no holder panics"))
    }

    /// The first step towards tracking. An epoch must pass before the next generation begins.
    pub(super) fn begin_tracking(&self) {
        self.keeps_tombstones.store(true, SeqCst);
    }

    /// The first step back. Returns false if a key is cold, or may be about to be.
    pub(super) fn end_tracking(&self, image: &Image) -> bool {
        let Ok(mut may_spill) = self.may_spill.try_write() else { return false };
        *may_spill &= image.cold().load(SeqCst) % 2 == 1;
        !*may_spill
    }

    /// Takes note that `generation` is in the edition, and of whether the next `is_tracked`.
    pub(super) fn note_flush(&self, generation: u64, was_tracked: bool, is_tracked: bool) {
        self.flushed.store(generation, SeqCst);
        if was_tracked {
            self.marks.iter().for_each(|words| words[generation as usize % 2].store(0, Release));
        }
        if was_tracked != is_tracked {
            self.keeps_tombstones.store(is_tracked, SeqCst);
            self.exclusively(|may_spill| *may_spill = is_tracked);
        }
    }

    /// Says that keys may be on the disk alone.
    pub(super) fn declare_cold(&self, image: &Image) {
        if image.cold().load(SeqCst).is_multiple_of(2) {
            image.cold().fetch_or(1, SeqCst);
        }
    }

    /// Says that the keys in memory are all that count, and lets no more of them leave.
    pub(super) fn give_up_cold(&self, image: &Image) {
        self.exclusively(|may_spill| {
            *may_spill = false;
            image.cold().fetch_add(image.cold().load(SeqCst) % 2, SeqCst);
        });
    }

    /// Call before taking the edition whose keys are all to be brought in.
    pub(super) fn begin_warming(&self) {
        self.exclusively(|_| self.has_spilled.store(false, Relaxed));
    }

    pub(super) fn has_spilled(&self) -> bool {
        self.has_spilled.load(Relaxed)
    }

    /// Says that all keys are in memory, unless one has left meanwhile.
    pub(super) fn end_warming(&self, image: &Image) {
        self.exclusively(|_| {
            if !self.has_spilled() {
                image.cold().fetch_add(image.cold().load(SeqCst) % 2, SeqCst);
            }
        });
    }
}

impl Permit<'_> {
    /// Whether the key, whose lock the caller holds, may leave. If so, readers now expect that.
    #[inline]
    pub fn allows(&self, hash: Hash, image: &Image) -> bool {
        if self.tier.is_dirty(hash) {
            return false;
        } else if !self.tier.has_spilled() {
            self.tier.has_spilled.store(true, Relaxed);
        }
        self.tier.declare_cold(image);
        true
    }
}
