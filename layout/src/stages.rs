//! Runs a batch in stages, so that the cache misses of many keys overlap.
//!
//! While one key is acted on, the keys behind it are hashed, and their buckets and records fetched.

use crate::hash::Hash;
use crate::image::Image;
use crate::index::Home;

/// How many keys lie between one stage and the next.
const GAP: usize = 16;
const WINDOW: usize = 4 * GAP;

/// The keys of a batch that are on their way through the stages.
pub struct Stages<'a, F> {
    image: &'a Image,
    hash_of: F,
    len: usize,
    /// How many steps were taken. Step `n` hashes key `n`.
    steps: usize,
    hashes: [Hash; WINDOW],
    /// Bit `n % WINDOW` says that key `n` has no entry at home.
    not_at_home: u64,
}

impl<'a, F: FnMut(usize) -> Hash> Stages<'a, F> {
    /// Starts on a batch of `len` keys.
    #[inline(always)]
    pub fn new(image: &'a Image, len: usize, hash_of: F) -> Self {
        Self { image, hash_of, len, steps: 0, hashes: [Hash(0); WINDOW], not_at_home: 0 }
    }

    /// The hash of key number `key`, whose memory has been asked for. Keys must come in order.
    #[inline(always)]
    pub fn ready(&mut self, key: usize) -> Hash {
        while self.steps <= key + 2 * GAP + GAP / 2 {
            self.step();
        }
        self.hashes[key % WINDOW]
    }

    #[inline(always)]
    fn home(&self, key: usize) -> Home<'a> {
        self.image.index().peek(self.hashes[key % WINDOW])
    }

    #[inline(always)]
    fn step(&mut self) {
        let key = self.steps;
        self.steps += 1;
        if key < self.len {
            self.hashes[key % WINDOW] = (self.hash_of)(key);
            self.home(key).prefetch();
        }
        let key = key.wrapping_sub(GAP);
        if key < self.len {
            let home = self.home(key);
            if let Some(at) = home.first() {
                self.image.prefetch_record(at);
                self.image.recency().prefetch(at);
            } else {
                home.prefetch_away();
                self.not_at_home |= 1 << (key % WINDOW);
            }
        }
        let key = key.wrapping_sub(GAP / 2 + GAP / 4);
        if key < self.len && self.not_at_home & 1 << (key % WINDOW) != 0 {
            self.not_at_home ^= 1 << (key % WINDOW);
            if let Some(at) = self.home(key).first_away() {
                self.image.prefetch_record(at);
            }
        }
    }
}
