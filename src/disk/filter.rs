//! A cuckoo filter of the ranks in a slice, with 16 bits for each.
//!
//! Ranks come in order and their number is not known, so it is built in parts of a few thousand.

use super::rank::Rank;

const PART: usize = 4096;
/// How many fingerprints an insert moves before it calls the part too small.
const KICKS: usize = 500;

#[derive(Default)]
pub(super) struct Filter {
    /// For each part, its lowest rank and its first bucket.
    pub parts: Vec<u64>,
    /// Four fingerprints each. Zero is none.
    pub buckets: Vec<u64>,
}

/// The fingerprint, and the first of its two buckets.
#[inline(always)]
fn locate(rank: Rank, buckets: usize) -> (u16, usize) {
    let mixed = (rank.0 >> 16).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    ((rank.0 as u16).max(1), (mixed as usize * buckets) >> 32)
}

/// It is its own inverse.
#[inline(always)]
fn other(bucket: usize, print: u16, buckets: usize) -> usize {
    let sum = (u32::from(print).wrapping_mul(0x9e37_79b1) as usize * buckets) >> 32;
    if sum >= bucket { sum - bucket } else { sum + buckets - bucket }
}

/// Fingerprints enter at the low end, so one with an empty high end has room.
fn insert(buckets: &mut [u64], rank: Rank) -> bool {
    let (mut print, mut at) = locate(rank, buckets.len());
    let second = other(at, print, buckets.len());
    at = if buckets[second].leading_zeros() / 16 > buckets[at].leading_zeros() / 16 {
        second
    } else {
        at
    };
    for _ in 0..KICKS {
        let pushed_out = (buckets[at] >> 48) as u16;
        buckets[at] = buckets[at] << 16 | u64::from(print);
        if pushed_out == 0 {
            return true;
        }
        (print, at) = (pushed_out, other(at, pushed_out, buckets.len()));
    }
    false
}

impl Filter {
    /// Whether the parts lie within the buckets.
    pub fn is_sound(&self) -> bool {
        let starts =
            self.parts.iter().skip(1).step_by(2).copied().chain([self.buckets.len() as u64]);
        self.parts.len().is_multiple_of(2) && starts.is_sorted_by(|a, b| a < b)
    }

    #[inline]
    pub fn may_hold(&self, rank: Rank) -> bool {
        let parts = self.parts.as_chunks::<2>().0;
        let next = parts.partition_point(|part| part[0] <= rank.0);
        let Some([_, start]) = next.checked_sub(1).map(|nth| parts[nth]) else { return false };
        let buckets = &self.buckets
            [start as usize..parts.get(next).map_or(self.buckets.len(), |next| next[1] as usize)];
        let (print, at) = locate(rank, buckets.len());
        let holds = |bucket: u64| (0..4).any(|slot| (bucket >> (16 * slot)) as u16 == print);
        holds(buckets[at]) | holds(buckets[other(at, print, buckets.len())])
    }

    pub fn memory(&self) -> u64 {
        8 * (self.parts.capacity() + self.buckets.capacity()) as u64
    }
}

#[derive(Default)]
pub(super) struct Builder {
    filter: Filter,
    ranks: Vec<Rank>,
}

impl Builder {
    /// `rank` must be higher than all before.
    #[inline]
    pub fn add(&mut self, rank: Rank) {
        self.ranks.push(rank);
        if self.ranks.len() == PART {
            self.end_part();
        }
    }

    fn end_part(&mut self) {
        let Some(first) = self.ranks.first() else { return };
        let (buckets, mut count) = (&mut self.filter.buckets, self.ranks.len() * 10 / 37 + 1);
        let start = buckets.len();
        loop {
            buckets.resize(start + count, 0);
            if self.ranks.iter().all(|&rank| insert(&mut buckets[start..], rank)) {
                break;
            }
            buckets.truncate(start);
            count += count / 16 + 1;
        }
        self.filter.parts.extend([first.0, start as u64]);
        self.ranks.clear();
    }

    pub fn finish(mut self) -> Filter {
        self.end_part();
        self.filter.buckets.shrink_to_fit();
        self.filter
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    #[test]
    fn it_holds_all_that_was_added_and_little_else() {
        let mut random = SmallRng::seed_from_u64(1);
        for (count, shift) in [(1, 0), (5, 0), (PART, 0), (100_000, 0), (100_000, 20)] {
            let mut ranks =
                Vec::from_iter((0..count).map(|_| Rank(random.random::<u64>() >> shift)));
            ranks.sort();
            let mut builder = Builder::default();
            ranks.iter().for_each(|&rank| builder.add(rank));
            let filter = builder.finish();
            assert!(filter.is_sound() && ranks.iter().all(|&rank| filter.may_hold(rank)));
            let wrong =
                (0..100_000).filter(|_| filter.may_hold(Rank(random.random::<u64>() >> shift)));
            assert!(wrong.count() < 40 && filter.memory() < count as u64 * 22 / 10 + 64);
        }
    }
}
