//! Estimates how often each key has been asked for lately, in a count-min sketch as in TinyLFU.

const HASHES: u32 = 4;
/// The counters for each entry of the cache, and the fewest in all.
const COUNTERS_PER_ENTRY: usize = 16;
const MIN_COUNTERS: usize = 16 << 10;
/// All counts are halved after one addition for this many counters. The sketch is then so sparse that a key
/// which is read once almost never seems to have been read three times.
const SPARSENESS: usize = 8;

pub(super) struct Sketch {
    counters: Box<[u16]>,
    additions: usize,
    /// How often the counts have been halved.
    pub age: u32,
}

impl Sketch {
    pub fn new(entries: usize) -> Self {
        let len = (entries * COUNTERS_PER_ENTRY).max(MIN_COUNTERS).next_power_of_two();
        Self { counters: vec![0; len].into(), additions: 0, age: 0 }
    }

    /// Counts a read of the key with `hash`, and returns its estimate.
    pub fn add(&mut self, hash: u64) -> u32 {
        if self.additions >= self.counters.len() / SPARSENESS {
            self.halve(1);
        }
        self.additions += 1;
        let (first, step, mask) = (hash as u32, (hash >> 32) as u32 | 1, self.counters.len() - 1);
        let places =
            (0..HASHES).map(|nth| first.wrapping_add(step.wrapping_mul(nth)) as usize & mask);
        let estimate =
            places.clone().map(|at| self.counters[at]).fold(u16::MAX, u16::min).saturating_add(1);
        // Raising only the lowest counters keeps the other keys' estimates low.
        places.for_each(|at| self.counters[at] = self.counters[at].max(estimate));
        estimate.into()
    }

    pub fn halve(&mut self, times: u32) {
        self.counters
            .iter_mut()
            .for_each(|counter| *counter = counter.checked_shr(times).unwrap_or(0));
        (self.additions, self.age) = (0, self.age.wrapping_add(times));
    }
}
