//! The runs at one moment. Whoever holds an edition can read its files, even once they are removed.

use super::entry::Entries;
use super::file::Place;
use super::frame::Reader;
use super::manifest::Outline;
use super::rank::Rank;
use super::slice::{Slice, Sums};
use nibble_layout::commit::Commit;
use nibble_layout::error::Result;
use std::sync::Arc;

/// Slices in the order of their ranks, with each key once.
#[derive(Clone)]
pub(super) struct Run {
    /// The number of the first slice that it had.
    pub id: u64,
    /// Entries below this do not count. They have been merged into another run.
    pub from: Rank,
    pub slices: Vec<Arc<Slice>>,
    /// The last generation that it has entries of.
    pub generation: u64,
}

impl Run {
    pub fn new(slices: Vec<Arc<Slice>>, from: Rank, generation: u64) -> Option<Self> {
        Some(Self { id: slices.first()?.label.number, from, slices, generation })
    }

    /// A young run has filters, and tombstones for older ones. Nothing lies beneath a base run.
    pub fn is_young(&self) -> bool {
        self.slices[0].filter.is_some()
    }

    pub fn bytes(&self) -> u64 {
        self.slices.iter().map(|slice| slice.label.len).sum()
    }

    /// The slices that have ranks from `rank` on.
    pub fn slices_from(&self, rank: Rank) -> &[Arc<Slice>] {
        &self.slices[self.slices.partition_point(|slice| slice.last < rank)..]
    }

    #[inline]
    fn slice_for(&self, rank: Rank) -> Option<&Slice> {
        self.slices_from(rank)
            .first()
            .map(|slice| &**slice)
            .filter(|slice| rank >= self.from && slice.may_hold(rank))
    }

    /// Gives up all below `until`, or everything. Returns whether anything is left.
    pub fn cut(&mut self, until: Option<Rank>) -> bool {
        self.slices.retain(|slice| until.is_some_and(|until| slice.last >= until));
        self.from = self.from.max(until.unwrap_or_default());
        !self.slices.is_empty()
    }
}

/// What some runs add up to.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    pub runs: usize,
    pub sums: Sums,
    /// The bytes of the files, of their entries alone, and of the young runs' files.
    pub bytes: u64,
    pub data: u64,
    pub young: u64,
    /// The memory that fences take, and filters.
    pub fences: u64,
    pub filters: u64,
    /// The largest slice of each run, together: what a merge may have read and not yet removed.
    pub overlap: u64,
}

#[derive(Clone, Default)]
pub(crate) struct Edition {
    /// The newest first.
    pub(super) runs: Vec<Run>,
    /// The logs from this one on must be replayed over the runs,
    pub(super) first_log: u64,
    /// up to this commit at least.
    pub newest: Commit,
    /// The writes between two flushes are a generation. This many are in the runs, since the start.
    pub generation: u64,
    /// Rises when runs are dropped that were not merged.
    pub(super) era: u64,
    /// Tombstones up to this generation may be gone.
    pub(super) purged: u64,
    pub totals: Totals,
}

impl Edition {
    pub(super) fn load(place: &Place, outline: &Outline) -> Result<Self> {
        let mut edition =
            Self { first_log: outline.first_log, newest: outline.newest, ..Self::default() };
        for (from, labels) in &outline.runs {
            let slices = labels.iter().map(|&label| Slice::open(place, label).map(Arc::new));
            edition.runs.extend(Run::new(slices.collect::<Result<_>>()?, *from, 0));
        }
        edition.totals = edition.totals_of(usize::MAX);
        Ok(edition)
    }

    pub(super) fn outline(&self) -> Outline {
        let labels = |run: &Run| (run.from, run.slices.iter().map(|slice| slice.label).collect());
        Outline {
            first_log: self.first_log,
            newest: self.newest,
            runs: self.runs.iter().map(labels).collect(),
        }
    }

    /// The totals of the `count` newest runs.
    pub fn totals_of(&self, count: usize) -> Totals {
        let mut totals = Totals::default();
        for run in self.runs.iter().take(count) {
            totals.runs += 1;
            totals.bytes += run.bytes();
            totals.young += if run.is_young() { run.bytes() } else { 0 };
            totals.overlap += run.slices.iter().map(|slice| slice.label.len).max().unwrap_or(0);
            for slice in &run.slices {
                totals.sums.add(slice.sums);
                totals.data += slice.label.data;
                totals.fences += slice.fence_memory();
                totals.filters += slice.filter.as_ref().map_or(0, |filter| filter.memory());
            }
        }
        totals
    }

    /// Whether a key with `rank` may be other than in the `older` edition.
    pub fn may_differ(&self, older: &Self, rank: Rank) -> bool {
        let mut newer = self.runs.iter().filter(|run| run.generation > older.generation);
        self.generation != older.generation
            && (self.era != older.era
                || self.purged > older.generation
                || newer.any(|run| run.slice_for(rank).is_some()))
    }
}

/// The lookup of one key. Its first read may be made for it, together with others.
pub(crate) struct Search<'a> {
    runs: std::slice::Iter<'a, Run>,
    pub rank: Rank,
    entries: Option<Entries>,
    /// How often it has gone to the disk.
    pub reads: u64,
}

impl<'a> Search<'a> {
    pub fn new(edition: &'a Edition, rank: Rank) -> Self {
        let mut search = Self { runs: edition.runs.iter(), rank, entries: None, reads: 0 };
        search.next_run();
        search
    }

    fn next_run(&mut self) {
        self.entries =
            self.runs.find_map(|run| run.slice_for(self.rank)).map(|slice| slice.around(self.rank));
    }

    pub(super) fn reader(&mut self) -> Option<&mut Reader> {
        self.entries.as_mut().map(|entries| &mut entries.frames)
    }

    /// A cursor that stands at the newest entry of `key`, if there is any.
    pub fn finish(&mut self, key: &[u8]) -> Result<Option<Entries>> {
        while let Some(mut entries) = self.entries.take() {
            let mut is_found = false;
            while !is_found && entries.advance()? {
                is_found = entries.entry().key == key;
            }
            self.reads += entries.frames.reads;
            if is_found {
                return Ok(Some(entries));
            }
            self.next_run();
        }
        Ok(None)
    }
}
