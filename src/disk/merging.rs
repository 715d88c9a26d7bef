//! Merges runs, one slice at a time. Each step is durable by itself and frees what it has read, so
//! a merge needs little room, and one that is cut short leaves runs like any others.

use super::Directory;
use super::edition::{Edition, Run};
use super::entry::Entry;
use super::merged::Merged;
use super::output::Output;
use super::rank::Rank;
use nibble_layout::error::Result;
use nibble_layout::record::Expiry;

/// How many young runs are merged at a time.
const WIDTH: usize = 8;
/// With this many young runs, or runs in all, some are merged even if their sizes differ widely.
const MANY_YOUNG: usize = 20;
const MANY: usize = 32;

pub(crate) struct Merge {
    inputs: Vec<u64>,
    output: Option<u64>,
    /// Whether the inputs are all runs, so that the output is a base.
    is_full: bool,
    /// Where to go on, unless it has ended.
    from: Option<Rank>,
    era: u64,
    generation: u64,
    /// The bytes of entries that it has written.
    pub data: u64,
}

impl Merge {
    fn new(edition: &Edition, runs: &[Run], is_full: bool) -> Self {
        Self {
            inputs: runs.iter().map(|run| run.id).collect(),
            output: None,
            is_full,
            from: Some(Rank(0)),
            era: edition.era,
            generation: runs.iter().map(|run| run.generation).max().unwrap_or(0),
            data: 0,
        }
    }

    pub fn of_all(edition: &Edition) -> Self {
        Self::new(edition, &edition.runs, true)
    }

    /// A merge of young runs that is worth making, and that leaves the inputs of `other` alone.
    pub fn of_young(edition: &Edition, other: Option<&Self>) -> Option<Self> {
        let is_free = |run: &&Run| {
            run.is_young() && other.is_none_or(|other| !other.inputs.contains(&run.id))
        };
        let free = &edition.runs[..edition.runs.iter().take_while(is_free).count()];
        let is_urgent = free.len() >= MANY_YOUNG || edition.runs.len() >= MANY;
        let total = |runs: &&[Run]| runs.iter().map(Run::bytes).sum::<u64>();
        let is_even = |runs: &&[Run]| runs.iter().all(|run| 3 * run.bytes() <= total(runs));
        let windows = free.windows(if is_urgent { free.len().clamp(2, WIDTH) } else { WIDTH });
        windows
            .filter(|runs| is_urgent || is_even(runs))
            .min_by_key(total)
            .map(|runs| Self::new(edition, runs, false))
    }

    /// How far it has got, from 0 to 1.
    pub fn progress(&self) -> f64 {
        self.from.map_or(1.0, Rank::fraction)
    }

    pub fn is_done(&self) -> bool {
        self.from.is_none()
    }

    /// Writes one slice of about `len` bytes. Returns false if the inputs have been dropped.
    pub fn step(&mut self, directory: &Directory, len: u64) -> Result<bool> {
        let (edition, now, mut until) = (directory.edition(), Expiry::now(), None);
        let Some(from) = self.from.filter(|_| edition.era == self.era) else { return Ok(false) };
        let runs = edition.runs.iter().filter(|run| self.inputs.contains(&run.id)).collect();
        let mut merged = Merged::new(runs, from, &directory.hasher, directory.sizes.read_memory)?;
        let mut output = Output::new(directory, !self.is_full, len);
        while let Some((rank, entries)) = merged.advance()? {
            if output.has(len, rank) {
                until = Some(rank);
                break;
            } else if entries.entry().is_live(now) {
                output.copy(rank, entries)?;
            } else if !self.is_full {
                output.add(rank, Entry::gone(entries.entry().key))?;
            }
        }
        drop(merged);
        drop(edition);
        let written = output.finish()?;
        let data = written.slices.iter().map(|slice| slice.label.data).sum::<u64>();
        let mut id = self.output;
        let is_saved = directory.save(written.files, |_, edition| {
            let is_input = |run: &Run| self.inputs.contains(&run.id);
            let after = edition.runs.iter().rposition(is_input).map(|last| last + 1);
            let Some(after) = after.filter(|_| edition.era == self.era) else { return false };
            if let Some(run) = edition.runs.iter_mut().find(|run| Some(run.id) == id) {
                run.slices.extend(written.slices);
            } else if let Some(run) = Run::new(written.slices, Rank(0), self.generation) {
                id = Some(run.id);
                edition.runs.insert(after, run);
            }
            edition.runs.retain_mut(|run| !is_input(run) || run.cut(until));
            edition.purged = edition.purged.max(if self.is_full { self.generation } else { 0 });
            true
        })?;
        (self.from, self.output, self.data) = (until, id, self.data + data);
        Ok(is_saved)
    }
}
