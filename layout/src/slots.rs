//! Maps keys to the slots of a cluster, and defines the slots whose keys a client may read directly.

use crc::{CRC_16_XMODEM, Crc, Table};
use siphasher::sip::SipHasher13;
use std::sync::atomic::{AtomicU64, Ordering};

/// The number of slots, as in Redis Cluster.
pub const SLOTS: u16 = 16_384;
const WORDS: usize = SLOTS as usize / 64;

static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

/// The slot of `key`. If the key has a hash tag, as in `{user:1}:name`, only the tag counts.
///
/// It computes the CRC eight bytes at a time, and looks for a `{` in the same pass. A key that has one, or is
/// shorter than eight bytes, takes the slower path.
#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    const ONES: u64 = u64::MAX / 255;
    let Some(first) = key.first_chunk() else { return slot_by_bytes(key) };
    let (tables, (odd, words)) = (CRC.table(), key.as_rchunks());
    let (mut crc, mut braces) = (0u16, 0);
    let mut add = |word: u64| {
        let others = word ^ (ONES * u64::from(b'{'));
        braces |= others.wrapping_sub(ONES) & !others;
        let bytes = (word ^ u64::from(crc.swap_bytes())).to_le_bytes();
        crc = (0..8).rev().fold(0, |sum, nth| sum ^ tables[7 - nth][usize::from(bytes[nth])]);
    };
    if !odd.is_empty() {
        // Leading zeroes do not change this checksum.
        add(u64::from_le_bytes(*first) << (64 - 8 * odd.len()));
    }
    words.iter().for_each(|word| add(u64::from_le_bytes(*word)));
    if braces & (ONES << 7) == 0 { crc % SLOTS } else { slot_by_bytes(key) }
}

#[inline(never)]
fn slot_by_bytes(key: &[u8]) -> u16 {
    CRC.checksum(hashed_part(key)) % SLOTS
}

/// The slot of `key` in a cluster with keyed placement. Hash tags count as in [`slot_of`].
#[inline(never)]
pub fn keyed_slot_of([low, high]: [u64; 2], key: &[u8]) -> u16 {
    SipHasher13::new_with_keys(low, high).hash(hashed_part(key)) as u16 % SLOTS
}

/// The hash tag of `key`, or else all of it.
fn hashed_part(key: &[u8]) -> &[u8] {
    let tag = key.iter().position(|&byte| byte == b'{').and_then(|open| {
        let rest = &key[open + 1..];
        Some(&rest[..rest.iter().position(|&byte| byte == b'}')?])
    });
    tag.filter(|tag| !tag.is_empty()).unwrap_or(key)
}

/// A bit for each slot, in the header of the index.
#[repr(transparent)]
pub struct SlotMap([AtomicU64; WORDS]);

impl SlotMap {
    /// Whether no bit is set.
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|word| word.load(Ordering::Relaxed) == 0)
    }

    /// Whether the bit of `slot` is set.
    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        // Pairs with the release in `set`.
        self.0[usize::from(slot) / 64 % WORDS].load(Ordering::Acquire) >> (slot % 64) & 1 != 0
    }

    /// Sets the bits of the slots that `is_set` accepts, and clears the others. Only a store may call this.
    pub fn set(&self, is_set: impl Fn(u16) -> bool) {
        for (first, word) in (0..).step_by(64).zip(&self.0) {
            let bits = (0..64).map(|bit| u64::from(is_set(first + bit)) << bit);
            word.store(bits.sum(), Ordering::Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_is_that_of_redis_cluster() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"foo"), 12_182);
        assert_eq!(slot_of(b""), 0);
    }

    #[test]
    fn only_the_first_hash_tag_counts_and_only_if_it_is_not_empty() {
        assert_eq!(slot_of(b"a{foo}b{bar}"), slot_of(b"foo"));
        assert_eq!(slot_of(b"a{{foo}}"), slot_of(b"{foo"));
        for whole in [&b"a{}{foo}"[..], b"{foo", b"}foo{"] {
            assert_eq!(slot_of(whole), CRC.checksum(whole) % SLOTS);
        }
    }

    #[test]
    fn words_and_bytes_give_the_same_slot() {
        for (len, at, byte) in (1..50)
            .flat_map(|len| (0..len).flat_map(move |at| (0..=255).map(move |byte| (len, at, byte))))
        {
            let mut key = Vec::from_iter((0..len).map(|nth| b"user:17}x"[nth % 9]));
            key[at] = byte;
            assert_eq!(slot_of(&key), slot_by_bytes(&key), "{}", key.escape_ascii());
        }
    }
}
