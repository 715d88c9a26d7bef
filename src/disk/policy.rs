//! When to flush and to merge, and how much writers may add meanwhile. It is all arithmetic.

use super::edition::Totals;
use std::time::Duration;

/// With this many runs, writers wait for merges.
const MAX_RUNS: usize = 48;
/// Young runs are merged into the base once they have this share of it,
const YOUNG: f64 = 0.2;
/// and writers wait from this share on.
const MAX_YOUNG: f64 = 0.26;
/// Space is won back once the files have this many times the live data,
const BLOATED: f64 = 1.8;
/// and writers wait at this many. The rest up to three is for what is being written.
const CEILING: f64 = 2.6;

/// The sizes that follow from the settings.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizes {
    /// The store's memory, and the most that the directory may hold.
    pub memory: u64,
    pub limit: Option<u64>,
    /// For how long commits are kept.
    pub hold: Duration,
    /// The least slice. What a small directory may waste is a multiple of it.
    pub unit: u64,
    /// What one write takes, and what the inputs of one merge have together.
    pub write_step: usize,
    pub read_memory: usize,
    /// The bytes of commits after which a generation is flushed.
    pub generation: u64,
}

impl Sizes {
    pub fn new(memory: u64, limit: Option<u64>, hold: Duration, unit: Option<u64>) -> Self {
        let write_step = (memory as usize / 256).clamp(64 << 10, 2 << 20);
        let (unit, generation) = (unit.unwrap_or(4 << 20), (memory / 10).min(1 << 30));
        Self { memory, limit, hold, unit, write_step, read_memory: 4 * write_step, generation }
    }

    /// The memory of the buffers for a commit, a flush and a merge.
    pub fn buffers(&self) -> u64 {
        (3 * (self.write_step + (256 << 10)) + self.read_memory) as u64
    }
}

/// What a directory holds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub runs: Totals,
    /// The bytes of the logs that are not flushed,
    pub logs: u64,
    /// of files that only held commits need,
    pub held: u64,
    /// of those that are being removed,
    pub leaving: u64,
    /// and what the file system has left.
    pub free: Option<u64>,
}

impl Usage {
    pub fn bytes(&self) -> u64 {
        self.runs.bytes + self.logs + self.held + self.leaving
    }

    /// What keys and values of this size would take in runs, judging by those that are there.
    pub fn size_of(&self, keys: u64, payload: u64) -> u64 {
        let Totals { sums, data, .. } = self.runs;
        let overhead = (data - sums.payload + 3) as f64 / (sums.entries + 1) as f64;
        payload + payload / 512 + (keys as f64 * overhead.min(24.0)) as u64
    }
}

/// What the store is doing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    /// What the live keys would take in runs, or less if that is not known.
    pub live: u64,
    /// The size of the open generation, if a flush writes that alone. Otherwise it writes all keys.
    pub generation: Option<u64>,
    /// How far a checkpoint or a merge of all runs has got.
    pub progress: Option<f64>,
    /// Whether a writer waits for room within the limit.
    pub is_pressed: bool,
}

/// What is to be done.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Pace {
    pub flush: bool,
    pub merge_all: bool,
    /// The length of a slice, and of a step of a checkpoint.
    pub slice: u64,
    pub stride: u64,
    /// The bytes that writers may add before they wait for those.
    pub allowance: u64,
    /// The limit in force, what writes may take of it, and what deletes may take beyond that.
    pub limit: u64,
    pub room: i64,
    pub spare: i64,
    /// No less than what a flush and a merge would add to the room, or zero if that is too little.
    pub reclaimable: u64,
    /// Whether the fences have all the memory that they may.
    pub is_overgrown: bool,
}

impl Sizes {
    pub fn pace(&self, usage: &Usage, load: &Load) -> Pace {
        let Usage { runs, logs, .. } = *usage;
        let times = |bytes: u64, factor: f64| (bytes as f64 * factor) as u64;
        let (own, base) = (runs.bytes + logs, runs.bytes - runs.young);
        let limits = [self.limit, usage.free.map(|free| free.saturating_add(usage.bytes()))];
        let limit = limits.into_iter().flatten().fold(1 << 60, u64::min);
        let slice = (own / 64).clamp(self.unit, 1 << 30).min((limit / 256).max(self.unit / 64));

        // A flush copies the logs. A merge has a slice of each run and one of its own under way,
        // and frees nothing while commits are held.
        let merging = runs.overlap
            + 2 * (slice + runs.sums.largest)
            + if self.hold.is_zero() { 0 } else { runs.bytes };
        let spare = (limit / 32).min(64 * slice);
        let room = limit as i64 - (usage.bytes() + logs + merging + spare) as i64;
        let garbage = runs.data.saturating_sub(load.live);
        let is_busy = load.progress.is_some() || usage.leaving > 0;
        let reclaimable = 2 * logs + garbage + usage.leaving;
        let is_worthwhile = reclaimable > spare / 2;
        let is_short = is_worthwhile && (room < spare as i64 || load.is_pressed);
        let is_wasteful = is_short || own > times(load.live, BLOATED) + 6 * self.unit;

        // While space is won back, writers get the rest of their share as that goes on.
        let early = load.progress.map_or(0, |progress| times(load.live, 0.5 * (1.0 - progress)));
        let mut allowance =
            (times(load.live, CEILING) - early + 10 * self.unit).saturating_sub(own);
        let (flush, merge_all) = match load.generation {
            None => (is_wasteful || logs > times(runs.bytes, BLOATED - 1.0) + 8 * self.unit, false),
            Some(open) => {
                let most_young = times(base, MAX_YOUNG) + 4 * self.generation;
                let lags = runs.runs >= MAX_RUNS
                    || runs.young > most_young
                    || runs.filters > self.memory / 5;
                allowance = allowance.min(if lags {
                    0
                } else {
                    (self.generation * 3 / 2).saturating_sub(open)
                });
                let is_due = runs.young > times(base, YOUNG) + 2 * self.generation
                    || runs.filters > self.memory / 7;
                let can_gain = runs.young > 0 || logs == 0 && garbage > 0;
                (
                    open >= self.generation || is_wasteful && open > 0 && !is_busy,
                    is_due || runs.runs >= MAX_RUNS || is_wasteful && can_gain,
                )
            }
        };
        let is_roomy = room > 2 * own as i64;
        Pace {
            flush,
            merge_all,
            slice,
            stride: if is_roomy { slice.max(load.live / 8) } else { slice },
            allowance,
            limit,
            room,
            spare: spare as i64,
            reclaimable: if is_worthwhile || is_busy { (reclaimable + merging).max(1) } else { 0 },
            is_overgrown: runs.fences > self.memory / 4 && self.unit >= 1 << 20,
        }
    }
}
