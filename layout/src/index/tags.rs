//! Tags, and matching one against the eight of a bucket.

use crate::hash::Hash;

/// The number of buckets to which the entries of one home can be displaced.
pub(super) const CLASSES: usize = 15;

/// Fifteen bits of a key's hash, never all zero, and a bit that says the entry is away from home.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tag(pub u16);

impl Tag {
    pub const EMPTY: Self = Self(0);
    const AWAY: u16 = 1 << 15;

    #[inline(always)]
    pub fn of(hash: Hash) -> Self {
        Self((hash.0 as u16 & !Self::AWAY).max(1))
    }

    #[inline(always)]
    pub fn away(self) -> Self {
        Self(self.0 | Self::AWAY)
    }

    #[inline(always)]
    pub fn at_home(self) -> Self {
        Self(self.0 & !Self::AWAY)
    }

    #[inline(always)]
    pub fn is_away(self) -> bool {
        self.0 & Self::AWAY != 0
    }

    /// Which of its home's other buckets the entry uses.
    #[inline(always)]
    pub fn class(self) -> usize {
        (usize::from(self.at_home().0) * CLASSES) >> 15
    }
}

/// The tags of one bucket, four to a word.
#[derive(Clone, Copy)]
pub(super) struct Tags(pub [u64; 2]);

impl Tags {
    #[inline(always)]
    pub fn get(self, slot: usize) -> Tag {
        Tag((self.0[slot / 4] >> (slot % 4 * 16)) as u16)
    }

    /// The slots that hold `tag`.
    #[inline(always)]
    pub fn matching(self, tag: Tag) -> Slots {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("sse2") {
            // SAFETY: the CPU has SSE2.
            return unsafe { self.matching_sse2(tag) };
        }
        self.matching_portable(tag)
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "sse2")]
    #[inline]
    fn matching_sse2(self, tag: Tag) -> Slots {
        use std::arch::x86_64::*;
        let tags = _mm_set_epi64x(self.0[1] as i64, self.0[0] as i64);
        let equal = _mm_cmpeq_epi16(tags, _mm_set1_epi16(tag.0 as i16));
        Slots(_mm_movemask_epi8(_mm_packs_epi16(equal, _mm_setzero_si128())) as u8)
    }

    fn matching_portable(self, tag: Tag) -> Slots {
        Slots((0..8).map(|slot| u8::from(self.get(slot) == tag) << slot).sum())
    }
}

/// A set of slots, lowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Slots(u8);

impl Iterator for Slots {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let slot = std::num::NonZero::new(self.0)?.trailing_zeros();
        self.0 &= self.0 - 1;
        Some(slot as usize)
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn vector_and_portable_matching_find_the_same_slots() {
        for tag in [0, 1, 0x7fff, 0x8000, 0xffff] {
            for slots in 0..=255u8 {
                let lane = |slot: usize| if slots >> slot & 1 == 1 { tag } else { tag ^ 1 << slot };
                let word = |first: usize| (0..4).map(|i| lane(first + i) << (16 * i)).sum();
                let tags = Tags([word(0), word(4)]);
                assert_eq!(tags.matching(Tag(tag as u16)), Slots(slots));
                assert_eq!(tags.matching_portable(Tag(tag as u16)), Slots(slots));
            }
        }
    }
}
