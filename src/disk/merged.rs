//! Reads several runs as one: each key once, with its newest entry, in the order of the hashes.

use super::edition::{Edition, Run};
use super::entry::Entries;
use super::slice::Slice;
use nibble_layout::error::Result;
use nibble_layout::hash::{Hash, Hasher};
use std::sync::Arc;

/// A cursor over one run.
struct Source<'a> {
    hash: Hash,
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
        self.hash = hasher.hash(self.entries.entry().key);
        Ok(true)
    }
}

pub(crate) struct Merged<'a> {
    /// Those that have entries left, the newest first.
    sources: Vec<Source<'a>>,
    /// The one whose entry was handed out last,
    current: Option<usize>,
    /// and a hash that no other stands below.
    runner_up: Hash,
    hasher: &'a Hasher,
    step: usize,
}

impl Edition {
    /// The entries of the `count` newest runs, from `from` on, read with about `memory` bytes.
    pub fn merged<'a>(
        &'a self,
        count: usize,
        from: Hash,
        hasher: &'a Hasher,
        memory: usize,
    ) -> Result<Merged<'a>> {
        Merged::new(self.runs.iter().take(count).collect(), from, hasher, memory)
    }
}

impl<'a> Merged<'a> {
    pub(super) fn new(
        runs: Vec<&'a Run>,
        from: Hash,
        hasher: &'a Hasher,
        memory: usize,
    ) -> Result<Self> {
        let (step, mut sources) =
            ((memory / runs.len().max(1)).clamp(8 << 10, 1 << 20), Vec::new());
        for run in runs {
            let from = from.max(run.from);
            let Some((first, rest)) = run.slices_from(from).split_first() else { continue };
            let entries = first.between(first.fence_of(from)..usize::MAX, step);
            let mut source = Source { hash: from, entries, rest };
            while source.advance(hasher, step)? {
                if source.hash >= from {
                    sources.push(source);
                    break;
                }
            }
        }
        Ok(Self { sources, current: None, runner_up: Hash(0), hasher, step })
    }

    /// The next hash, and a cursor that stands at its entry.
    #[inline(always)]
    pub fn advance(&mut self) -> Result<Option<(Hash, &mut Entries)>> {
        let keeps_lead = match self.current {
            Some(nth) => self.move_on(nth)? && self.sources[nth].hash < self.runner_up,
            None => false,
        };
        if !keeps_lead {
            self.choose()?;
        }
        Ok(self
            .current
            .map(|nth| &mut self.sources[nth])
            .map(|source| (source.hash, &mut source.entries)))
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
        let (mut lowest, mut best) = ([Hash(u64::MAX); 2], 0);
        for (nth, source) in self.sources.iter().enumerate() {
            best = if source.hash < lowest[0] { nth } else { best };
            lowest = [lowest[0].min(source.hash), lowest[1].min(lowest[0].max(source.hash))];
        }
        if lowest[0] == lowest[1] {
            let equal = (0..self.sources.len()).filter(|&nth| self.sources[nth].hash == lowest[0]);
            best = equal.min_by_key(|&nth| self.sources[nth].entries.entry().key).unwrap_or(0);
            for nth in (best + 1..self.sources.len()).rev() {
                let [newer, older] = [best, nth].map(|nth| &self.sources[nth]);
                if older.hash == newer.hash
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
