//! Reads several runs as one: each key once, with its newest entry, in the order of the ranks.

use super::edition::{Edition, Run};
use super::entry::Entries;
use super::rank::Rank;
use super::slice::Slice;
use nibble_layout::error::Result;
use nibble_layout::hash::Hasher;
use std::sync::Arc;

/// A cursor over one run.
struct Source<'a> {
    rank: Rank,
    entries: Entries,
    /// The slices after that of `entries`.
    rest: &'a [Arc<Slice>],
}

impl Source<'_> {
    #[inline(always)]
    fn advance(&mut self, hasher: &Hasher, step: usize) -> Result<bool> {
        while !self.entries.advance()? {
            let Some(next) = self.rest.split_off_first() else { return Ok(false) };
            self.entries = next.between(0..usize::MAX, step);
        }
        self.rank = Rank::of_key(self.entries.entry().key, hasher);
        Ok(true)
    }
}

pub(crate) struct Merged<'a> {
    /// Those that have entries left, the newest first.
    sources: Vec<Source<'a>>,
    /// The one whose entry was handed out last,
    current: Option<usize>,
    /// and a rank that no other stands below.
    runner_up: Rank,
    hasher: &'a Hasher,
    step: usize,
}

impl Edition {
    /// The entries of the `count` newest runs, from `from` on, read with about `memory` bytes.
    pub fn merged<'a>(
        &'a self,
        count: usize,
        from: Rank,
        hasher: &'a Hasher,
        memory: usize,
    ) -> Result<Merged<'a>> {
        Merged::new(self.runs.iter().take(count).collect(), from, hasher, memory)
    }
}

impl<'a> Merged<'a> {
    pub(super) fn new(
        runs: Vec<&'a Run>,
        from: Rank,
        hasher: &'a Hasher,
        memory: usize,
    ) -> Result<Self> {
        let (step, mut sources) =
            ((memory / runs.len().max(1)).clamp(8 << 10, 1 << 20), Vec::new());
        for run in runs {
            let from = from.max(run.from);
            let Some((first, rest)) = run.slices_from(from).split_first() else { continue };
            let entries = first.between(first.fence_of(from)..usize::MAX, step);
            let mut source = Source { rank: from, entries, rest };
            while source.advance(hasher, step)? {
                if source.rank >= from {
                    sources.push(source);
                    break;
                }
            }
        }
        Ok(Self { sources, current: None, runner_up: Rank(0), hasher, step })
    }

    /// The next rank, and a cursor that stands at its entry.
    #[inline(always)]
    pub fn advance(&mut self) -> Result<Option<(Rank, &mut Entries)>> {
        let keeps_lead = match self.current {
            Some(nth) => self.move_on(nth)? && self.sources[nth].rank < self.runner_up,
            None => false,
        };
        if !keeps_lead {
            self.choose()?;
        }
        Ok(self
            .current
            .map(|nth| &mut self.sources[nth])
            .map(|source| (source.rank, &mut source.entries)))
    }

    /// Advances a source, or drops it at its end.
    #[inline(always)]
    fn move_on(&mut self, nth: usize) -> Result<bool> {
        let has_more = self.sources[nth].advance(self.hasher, self.step)?;
        if !has_more {
            self.sources.remove(nth);
        }
        Ok(has_more)
    }

    /// Finds the lowest key, and moves the older sources past it.
    fn choose(&mut self) -> Result<()> {
        let (mut lowest, mut best) = ([Rank(u64::MAX); 2], 0);
        for (nth, source) in self.sources.iter().enumerate() {
            best = if source.rank < lowest[0] { nth } else { best };
            lowest = [lowest[0].min(source.rank), lowest[1].min(lowest[0].max(source.rank))];
        }
        if lowest[0] == lowest[1] {
            let equal = (0..self.sources.len()).filter(|&nth| self.sources[nth].rank == lowest[0]);
            best = equal.min_by_key(|&nth| self.sources[nth].entries.entry().key).unwrap_or(0);
            for nth in (best + 1..self.sources.len()).rev() {
                let [newer, older] = [best, nth].map(|nth| &self.sources[nth]);
                if older.rank == newer.rank
                    && older.entries.entry().key == newer.entries.entry().key
                {
                    self.move_on(nth)?;
                }
            }
        }
        (self.current, self.runner_up) = ((best < self.sources.len()).then_some(best), lowest[1]);
        Ok(())
    }
}
