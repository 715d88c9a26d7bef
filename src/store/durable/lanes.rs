//! Walks the index in the order of ranks: a stretch of each lane, and then those sorted.

use crate::disk::{LANES, Rank};
use crate::store::Engine;
use nibble_layout::hash::Hash;
use nibble_layout::record::{Expiry, Record};
use nibble_layout::sync::Backoff;

impl Engine {
    /// Calls `act` with the keys from `from` on in about `homes` buckets of each lane, in order,
    /// each with whether it is live, and with the rank where they end. `act` must not wait.
    pub(in crate::store) fn with_stretch<T>(
        &self,
        from: Rank,
        homes: u64,
        act: impl FnOnce(&[(Rank, &[u8], bool)], Option<Rank>) -> T,
    ) -> T {
        let (image, log, index, mut backoff) =
            (self.image(), self.image().log(), self.image().index(), Backoff::default());
        let all = (index.directory().len() * self.rows()) as u64;
        let until = (u64::MAX / all)
            .checked_mul(homes * LANES)
            .and_then(|width| from.0.checked_add(width))
            .map(Rank);
        let start = Expiry::now();
        let last = until.map_or(Rank(u64::MAX), |until| Rank(until.0 - 1));
        let (mut places, mut keys) =
            (Vec::with_capacity((LANES * (homes + 1)) as usize * 8), Vec::new());
        let _guard = 'listing: loop {
            let (guard, mut buckets) = (self.logs.epochs.pin(), Vec::new());
            for lane in 0..LANES {
                let starts =
                    std::iter::successors(Some(from.in_lane(lane)), |&hash| index.peek_next(hash));
                buckets.extend(
                    starts
                        .take_while(|&hash| hash <= last.in_lane(lane))
                        .map(|hash| index.sight(hash).bucket()),
                );
            }
            buckets.iter().for_each(|bucket| bucket.touch());
            for lane in 0..LANES {
                let mut next = Some(from.in_lane(lane));
                while let Some(hash) = next.filter(|&hash| hash <= last.in_lane(lane)) {
                    let Some(lock) = index.lock(hash) else {
                        drop(guard);
                        places.clear();
                        backoff.wait();
                        continue 'listing;
                    };
                    next = index.next_home(hash, &lock);
                    let end = next
                        .map_or(Hash(u64::MAX), |next| Hash(next.0 - 1))
                        .min(last.in_lane(lane));
                    lock.for_each(|at| places.push((at, hash..=end)));
                }
            }
            break guard;
        };
        keys.reserve(places.len());
        for group in places.chunks(64) {
            group.iter().for_each(|(at, _)| log.touch(*at, 24));
            for (at, hashes) in group {
                let record = Record::read(log, *at).expect("an entry points to a record");
                // SAFETY: a key never changes, and its segment outlasts the epoch that is pinned.
                let key = unsafe { record.key_bytes(log) };
                let hash = image.hash(key);
                if hashes.contains(&hash) && (from..=last).contains(&Rank::of(hash)) {
                    keys.push((Rank::of(hash), key, self.is_live(record, hash, start)));
                }
            }
        }
        act(&sorted(&keys, from, last), until)
    }

    /// Whether a record that was in the index after `start` had not expired by then.
    #[inline(always)]
    fn is_live(&self, record: Record, hash: Hash, start: Expiry) -> bool {
        let is_live = || record.expiry(self.image().log()).is_some_and(|expiry| expiry > start);
        // Without the lock, the field may have been torn by a write.
        is_live() || (self.image().index().lock(hash), is_live()).1
    }

    /// Replaces `ranks` with those of a stretch, each once. Returns where that ends.
    pub(super) fn ranks_from(&self, from: Rank, homes: u64, ranks: &mut Vec<Rank>) -> Option<Rank> {
        ranks.clear();
        let until = self.with_stretch(from, homes, |keys, until| {
            (ranks.extend(keys.iter().map(|key| key.0)), until).1
        });
        ranks.dedup();
        until
    }
}

/// Ranks are spread evenly, so dealing them into as many piles leaves little to compare.
fn sorted<'a>(
    keys: &[(Rank, &'a [u8], bool)],
    from: Rank,
    last: Rank,
) -> Vec<(Rank, &'a [u8], bool)> {
    let shift =
        (64 - (last.0 - from.0).leading_zeros()).saturating_sub(keys.len().max(2).ilog2() + 1);
    let pile = |rank: Rank| ((rank.0 - from.0) >> shift) as usize;
    let mut starts = vec![0u32; pile(last) + 2];
    keys.iter().for_each(|key| starts[pile(key.0) + 1] += 1);
    (1..starts.len()).for_each(|nth| starts[nth] += starts[nth - 1]);
    let mut dealt = keys.to_vec();
    for key in keys {
        let start = &mut starts[pile(key.0)];
        dealt[*start as usize] = *key;
        *start += 1;
    }
    for nth in 1..dealt.len() {
        let mut at = nth;
        while at > 0 && dealt[at - 1] > dealt[at] {
            dealt.swap(at - 1, at);
            at -= 1;
        }
    }
    dealt
}
