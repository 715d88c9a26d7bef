//! The order of keys in runs, and so in a scan of a store that has them.
//!
//! Were it that of their hashes, the keys of one page of a scan would all have the same bucket, and
//! could not be in memory together. So a range of ranks is [`LANES`] ranges of hashes, far apart.

use nibble_layout::hash::{Hash, Hasher};

const TURN: u32 = 6;
pub(crate) const LANES: u64 = 1 << TURN;

/// A key's hash, with its highest bits moved to the low end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank(pub u64);

impl Rank {
    #[inline(always)]
    pub fn of(hash: Hash) -> Self {
        Self(hash.0.rotate_left(TURN))
    }

    #[inline(always)]
    pub fn of_key(key: &[u8], hasher: &Hasher) -> Self {
        Self::of(hasher.hash(key))
    }

    #[inline(always)]
    pub fn hash(self) -> Hash {
        Hash(self.0.rotate_right(TURN))
    }

    /// How far through all ranks it is, from 0 to 1.
    pub fn fraction(self) -> f64 {
        self.0 as f64 / u64::MAX as f64
    }

    /// The hash in `lane` whose rank is nearest to this.
    pub fn in_lane(self, lane: u64) -> Hash {
        Self(self.0 & !(LANES - 1) | lane).hash()
    }
}
