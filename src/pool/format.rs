//! The bytes of a pool's header, and the checks that guard all else. `docs/formats.md` has tables.

use nibble_layout::record::Extent;
use rapidhash::v3::{DEFAULT_RAPID_SECRETS, rapidhash_v3_inline};

/// The version of all that a pool stores.
pub const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"NIBBLEPL";

/// The most pools that a store can have.
pub const MAX_POOLS: usize = 64;
/// The size of the header. The journals follow it.
pub const HEADER: usize = 4096;
/// The size of a journal.
pub const JOURNAL: usize = 2048;
/// Where the first record of a segment starts.
pub const FIRST_RECORD: usize = 64;
/// The size of the check that stands before each record.
pub const CHECK: usize = 4;
/// The room of a record with an extent: its description, the value's CRC, and its address.
pub const STUB: usize = Extent::ENCODED + 4 + 8;

/// The sizes that all pools of a store share. They never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub segment: usize,
    /// Records start at multiples of this.
    pub align: usize,
    /// The number of journals in each pool.
    pub journals: usize,
}

impl Geometry {
    /// Where extents start in a pool.
    pub fn first_extent(&self) -> usize {
        (HEADER + self.journals * JOURNAL).next_multiple_of(HEADER)
    }

    /// The bytes from one record of `size` bytes to the next.
    #[inline(always)]
    pub fn span(&self, size: usize) -> usize {
        (size + CHECK + self.align - 1) & !(self.align - 1)
    }
}

/// The first bytes of a pool, and all of its witness.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub set: u64,
    pub number: usize,
    pub geometry: Geometry,
}

/// Why bytes are not an identity.
#[derive(Debug, PartialEq, Eq)]
pub enum Unreadable {
    Damaged,
    Version(u32),
}

impl Identity {
    pub const ENCODED: usize = 64;

    pub fn encode(&self) -> [u8; Self::ENCODED] {
        let Geometry { segment, align, journals } = self.geometry;
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        bytes.extend((self.number as u32).to_le_bytes());
        bytes.extend(self.set.to_le_bytes());
        bytes.extend(
            [segment, align, journals].iter().flat_map(|&size| (size as u32).to_le_bytes()),
        );
        bytes.resize(Self::ENCODED - 8, 0);
        bytes.extend(digest(&bytes).to_le_bytes());
        bytes.try_into().expect("the length is right")
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Unreadable> {
        let bytes = bytes.get(..Self::ENCODED).ok_or(Unreadable::Damaged)?;
        let (narrow, wide) = (bytes.as_chunks().0, bytes.as_chunks().0);
        if wide[0] != MAGIC || u64::from_le_bytes(wide[7]) != digest(&bytes[..56]) {
            return Err(Unreadable::Damaged);
        }
        let [version, number, segment, align, journals] =
            [2, 3, 6, 7, 8].map(|nth| u32::from_le_bytes(narrow[nth]) as usize);
        if version != VERSION as usize {
            return Err(Unreadable::Version(version as u32));
        }
        let is_sane = number < MAX_POOLS
            && (segment.is_power_of_two() && (HEADER..=32 << 20).contains(&segment))
            && (align.is_power_of_two() && (CHECK..=FIRST_RECORD).contains(&align))
            && (2..=4096).contains(&journals);
        let (set, geometry) = (u64::from_le_bytes(wide[2]), Geometry { segment, align, journals });
        is_sane.then_some(Self { set, number, geometry }).ok_or(Unreadable::Damaged)
    }
}

/// The words of the header that change, by their offsets.
#[derive(Clone, Copy, Debug)]
pub enum Field {
    /// The size of the pool, in segments.
    Blocks = 64,
    /// The number of the first of those that is a segment, and not room for extents.
    Boundary = 72,
    /// How many pools the store has.
    Members = 80,
    /// Rises twice with each start, so that a copy from an earlier run stands out.
    Run = 88,
    /// The [`Phase`] of a change to the whole store.
    Phase = 96,
    /// Zero, or one more than the bytes that a slide has moved. Its terms follow.
    Slid = 128,
}

impl Field {
    pub const ALL: [Self; 6] =
        [Self::Blocks, Self::Boundary, Self::Members, Self::Run, Self::Phase, Self::Slid];
}

/// What recovery must finish that no journal holds. Only the first pool's word counts.
pub struct Phase;

impl Phase {
    pub const IDLE: u64 = 0;
    pub const CLEARING: u64 = 1;
    /// A large transaction is marking its records,
    pub const UNDECIDED: u64 = 2;
    /// or has marked them all, and counts.
    pub const DECIDED: u64 = 3;
}

#[inline(always)]
pub fn digest(bytes: &[u8]) -> u64 {
    rapidhash_v3_inline::<true, false, false>(bytes, &DEFAULT_RAPID_SECRETS)
}

/// What ties a check to its store and its place, so that copied bytes never pass.
#[inline(always)]
pub fn salt(set: u64, address: u64) -> u32 {
    ((set ^ address).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// A word of 48 bits and their check. One store writes it, so a crash cannot tear it.
pub fn seal(payload: u64, salt: u32) -> u64 {
    debug_assert!(payload >> 48 == 0);
    // The remainder by a prime changes with any one byte. The salt is odd, so zeroes do not pass.
    payload | ((payload % 65521) ^ u64::from(salt as u16 | 1)) << 48
}

pub fn unseal(word: u64, salt: u32) -> Option<u64> {
    Some(word << 16 >> 16).filter(|&payload| seal(payload, salt) == word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_change_to_one_byte_of_a_word_or_an_identity_passes() {
        let changes = || (0..64).flat_map(|byte| (1..=255u8).map(move |bits| (byte, bits)));
        for (payload, salt) in [(0, 0), (65521, 7), (0x1234_5678_9abc, u32::MAX)] {
            let word = seal(payload, salt);
            assert_eq!(
                [word, 0, !word].map(|word| unseal(word, salt)),
                [Some(payload), None, None]
            );
            for (byte, bits) in changes().take(8 * 255) {
                assert_eq!(unseal(word ^ u64::from(bits) << (8 * byte), salt), None);
            }
        }
        let geometry = Geometry { segment: 1 << 21, align: 4, journals: 64 };
        let identity = Identity { set: 5, number: 3, geometry };
        assert_eq!(Identity::decode(&identity.encode()), Ok(identity));
        for (byte, bits) in changes() {
            let mut bytes = identity.encode();
            bytes[byte] ^= bits;
            assert_eq!(Identity::decode(&bytes), Err(Unreadable::Damaged));
        }
    }
}
