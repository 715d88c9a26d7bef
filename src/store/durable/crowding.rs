//! Frees a slot of the index by sending a key to the disk.
//!
//! Keys that are read or written in the order of a scan crowd a few buckets, while most are half
//! empty. They take each other's places there, and the index need not grow.

use crate::store::Engine;
use crate::store::counters::Count;
use crate::store::entry::Entry;
use crate::store::space::Halt;
use nibble_compactor::Origin;
use nibble_layout::Offset;
use nibble_layout::hash::Hash;
use nibble_layout::record::Record;

/// A home with more keys than this has far more than its share.
const CROWD: usize = 24;

impl Engine {
    /// Whether the home of `hash` has a crowd, in a store that has keys on the disk alone.
    pub(in crate::store) fn has_crowd(&self, hash: Hash) -> bool {
        let mut count = 0;
        if self.is_partial() {
            let _guard = self.logs.epochs.pin();
            self.image().index().peek(hash).glance(|_| count += 1);
        }
        count > CROWD
    }

    /// How much is lost if the record at `at` leaves: nothing if it is new and has had its one use,
    /// and the most if it is about to have that.
    fn worth(&self, at: Offset) -> u8 {
        let (recency, plan) = (self.image().recency(), &self.logs.plan);
        let is_survivor = plan.segment_of(at).0 < plan.segments()
            && self.logs.usage(plan.segment_of(at)).origin() == Origin::Survivors;
        if recency.is_discounted(at) { 2 } else { u8::from(is_survivor || recency.is_marked(at)) }
    }

    /// Drops clean records from the two buckets of `hash`: those of least worth, unless that is
    /// above `most`. Returns whether there were any.
    pub(in crate::store) fn spill_beside(&self, hash: Hash, most: u8) -> bool {
        let Some(permit) = self.logs.durable.as_ref().and_then(|durable| durable.tier.permit())
        else {
            return false;
        };
        let (image, mut pinned, mut places, mut key) =
            (self.image(), self.logs.pin(), Vec::new(), Vec::new());
        image.index().peek(hash).glance_beside(|at| places.push((self.worth(at), at)));
        places.sort_unstable();
        let mut spill = |at: Offset| {
            // All this may be garbage, until the lock says that the index points there.
            let (start, len) = Record::read(image.log(), at)?.key();
            key.clear();
            (len <= self.logs.plan.key_max)
                .then(|| image.log().append_to(start, len, &mut key))??;
            let accept = |found| {
                Record::with_key(image.log(), Some(found).filter(|&found| found == at)?, &key)
            };
            let spilled =
                Entry::with_record(&self.logs, &mut pinned, image.hash(&key), accept, |entry| {
                    let had_ghost = entry.has_ghost();
                    let is_spilled = entry.record().is_some()
                        && permit.allows(entry.hash(), image)
                        && entry.unlink();
                    entry.count(Count::Spilled, is_spilled.into());
                    Ok(is_spilled || had_ghost && entry.drop_ghost())
                });
            spilled.ok().filter(|&is_gone| is_gone)
        };
        let mut classes = places.chunk_by(|a, b| a.0 == b.0).take_while(|class| class[0].0 <= most);
        // What is worth something goes one at a time.
        classes.any(|class| {
            class
                .iter()
                .filter_map(|&(_, at)| spill(at))
                .take(if class[0].0 == 0 { usize::MAX } else { 1 })
                .count()
                > 0
        })
    }

    /// Frees a slot at any cost, or waits for the flush that allows it. Returns false if neither
    /// can be done.
    pub(in crate::store) fn force_spill(&self, hash: Hash) -> Result<bool, Halt> {
        let Some(durable) =
            self.logs.durable.as_ref().filter(|durable| !durable.discards || self.is_partial())
        else {
            return Ok(false);
        };
        match self.spill_beside(hash, u8::MAX) {
            false if durable.make_clean() => Err(Halt::Busy),
            is_freed => Ok(is_freed || self.spill_beside(hash, u8::MAX)),
        }
    }
}
