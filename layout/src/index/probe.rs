//! The short ways into the index: the optimistic read, and the update in place.

use super::Index;
use super::bucket::{Bucket, SLOTS, Word};
use super::home::Home;
use super::partition::{Order, Partition, State};
use super::tags::Tag;
use crate::Offset;
use crate::hash::Hash;
use crate::sync::{Ordering, fence};

/// Where a key's home was at some moment. It may be used long after, and then fails to hold.
#[derive(Clone, Copy)]
pub struct Sighting<'a> {
    partition: &'a Partition,
    state: State,
    bucket: &'a Bucket,
    hash: Hash,
}

impl<'a> Sighting<'a> {
    #[inline(always)]
    pub(super) fn new(
        partition: &'a Partition,
        state: State,
        bucket: &'a Bucket,
        hash: Hash,
    ) -> Self {
        Self { partition, state, bucket, hash }
    }

    /// The key's hash.
    #[inline(always)]
    pub fn hash(&self) -> Hash {
        self.hash
    }

    /// The home bucket.
    #[inline(always)]
    pub fn bucket(&self) -> &'a Bucket {
        self.bucket
    }

    /// Where the first entry at home that may be the key's points, and whether there is one.
    #[inline(always)]
    pub fn guess(&self, index: &Index<'_>) -> (Offset, bool) {
        let slot = self.bucket.matching(Tag::of(self.hash)).first();
        (Offset(self.bucket.place(slot % SLOTS) << index.grid.shift), slot < SLOTS)
    }

    /// Takes the home's version.
    #[inline(always)]
    pub fn probe(self) -> Probe<'a> {
        // Pairs with the release in `Bucket::unlock`.
        let word = self.bucket.word(Ordering::Acquire);
        // A writer that is at work now is either still there at the end, or has changed the version,
        // or has changed nothing. So it needs no branch here.
        Probe {
            sighting: Self { state: self.state.not_rewriting(), ..self },
            word: word.unlocked(),
        }
    }
}

#[inline(never)]
#[cold]
fn first_away(index: &Index<'_>, hash: Hash) -> Offset {
    index.peek(hash).first_away().unwrap_or(Offset::NOWHERE)
}

/// A read that has taken its versions.
pub struct Probe<'a> {
    sighting: Sighting<'a>,
    word: Word,
}

impl<'a> Probe<'a> {
    /// The key's hash.
    #[inline(always)]
    pub fn hash(&self) -> Hash {
        self.sighting.hash
    }

    /// Locks the home, and calls `change` if the probe still holds: what it found then needs no
    /// second search. `change` must return whether it has changed that record. The caller must be
    /// pinned, so that the home is not given back between the check and the lock.
    #[inline(always)]
    pub fn change_if_holds(&self, change: impl FnOnce(Order) -> bool) -> bool {
        let Sighting { partition, state, bucket, .. } = self.sighting;
        // Asked before the lock too, since the home may have been given back.
        if state.is_frozen() || !self.holds() {
            return false;
        }
        let word = bucket.lock();
        let changed = word == self.word
            && partition.state() == state
            && change(state.order(word.next_version().version()));
        bucket.unlock(if changed { word.next_version() } else { word });
        changed
    }

    /// Where the first entry that may be the key's points, or [`Offset::NOWHERE`].
    #[inline(always)]
    pub fn first(&self, index: &Index<'_>) -> Offset {
        let Sighting { bucket, hash, .. } = self.sighting;
        match bucket.matching(Tag::of(hash)).next() {
            Some(slot) => Offset(bucket.place(slot) << index.grid.shift),
            None => first_away(index, hash),
        }
    }

    /// Whether nothing that concerns the key has changed since the probe began.
    #[inline(always)]
    pub fn holds(&self) -> bool {
        let Sighting { partition, state, bucket, .. } = self.sighting;
        // Pairs with the release fences in `Bucket::lock` and `Partition::begin_rewrite`: a reader
        // that saw any later write sees the lock or the new state too.
        fence(Ordering::Acquire);
        // The bucket comes first: a shrunk partition's rows read as zero once they are given back.
        bucket.word(Ordering::Acquire) == self.word && partition.state() == state
    }
}

/// A probe that can follow entries away from home.
pub struct Search<'a> {
    pub(super) probe: Probe<'a>,
    pub(super) home: Home<'a>,
}

impl<'a> Search<'a> {
    /// The versions that it has taken.
    #[inline(always)]
    pub fn probe(&self) -> &Probe<'a> {
        &self.probe
    }

    /// Offers `accept` each entry that may be the key's, until it takes one.
    #[inline(always)]
    pub fn find<T>(&self, accept: impl FnMut(Offset) -> Option<T>) -> Option<T> {
        self.home.find(self.probe.word, accept).map(|(_, found)| found)
    }

    /// As [`Probe::holds`].
    #[inline(always)]
    pub fn holds(&self) -> bool {
        self.probe.holds()
    }
}
