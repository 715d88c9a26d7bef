//! The thread that merges runs. When there is nothing to merge, it counts the keys and warms memory.

use super::ledger::{Chore, Known};
use super::warming::Warming;
use crate::disk::Merge;
use crate::store::Engine;
use nibble_layout::error::Result;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(4);
/// A count that no one has asked for takes one part in this many of the time, at most: in a store
/// that is idle, and in one that is not.
const IDLE_SHARE: u32 = 5;
const BUSY_SHARE: u32 = 50;

struct Merger<'a> {
    engine: &'a Engine,
    /// The merge of all runs, with the bytes that had been deleted when it began.
    full: Option<(Merge, u64)>,
    /// A merge of young runs comes between its steps.
    young: Option<Merge>,
    warming: Warming,
    /// When the last count ended, and how long it took.
    counted: (Instant, Duration),
}

pub(super) fn run(engine: &Engine) {
    let (durable, mut pause) = (engine.durable(), Duration::from_millis(1));
    let mut merger = Merger {
        engine,
        full: None,
        young: None,
        warming: Warming::default(),
        counted: (Instant::now(), Duration::ZERO),
    };
    durable.merger.answer();
    while !engine.is_closing() {
        if engine.is_count_awaited() {
            merger.count(|| true);
        }
        let stepped = merger.merge();
        if stepped != Ok(false) || durable.ledger().trouble[Chore::Merge as usize].is_some() {
            let progress =
                merger.full.as_ref().filter(|_| stepped.is_ok()).map(|(merge, _)| merge.progress());
            durable.report(Chore::Merge, stepped.as_ref().map(drop), progress);
        }
        match stepped {
            Ok(true) => pause = Duration::from_millis(1),
            Ok(false) => merger.rest(),
            Err(_) => {
                let until = Instant::now() + pause;
                while Instant::now() < until && !engine.is_closing() && !engine.is_count_awaited() {
                    std::thread::park_timeout(until.saturating_duration_since(Instant::now()));
                }
                pause = (2 * pause).min(MAX_PAUSE);
            }
        }
    }
}

impl Merger<'_> {
    /// Takes one step, if there is anything to merge.
    fn merge(&mut self) -> Result<bool> {
        let durable = self.engine.durable();
        durable.directory.release_commits()?;
        let ledger = durable.ledger();
        // A checkpoint is about to replace the runs.
        let (is_needless, deleted) =
            (ledger.generation.is_none() || ledger.progress[0].is_some(), ledger.deleted);
        drop(ledger);
        let (edition, pace) = (durable.directory.edition(), self.engine.pace());
        if is_needless {
            return Ok(self.full.take().is_some() | self.young.take().is_some());
        } else if self.young.is_none()
            && self.full.is_none()
            && pace.merge_all
            && edition.totals.runs > 0
        {
            self.full = Some((Merge::of_all(&edition), deleted));
        } else if self.young.is_none() {
            self.young = Merge::of_young(&edition, self.full.as_ref().map(|(merge, _)| merge));
        }
        drop(edition);
        let Some(merge) = self.young.as_mut().or(self.full.as_mut().map(|(merge, _)| merge)) else {
            return Ok(false);
        };
        let is_saved = merge.step(&durable.directory, pace.slice)?;
        if merge.is_done() || !is_saved {
            durable.meters.merges.fetch_add(is_saved.into(), Relaxed);
            if self.young.take().is_none()
                && let Some((merge, deleted)) = self.full.take()
                && is_saved
            {
                durable.ledger().known = Known { data: merge.data, deleted };
            }
        }
        Ok(true)
    }

    fn count(&mut self, go_on: impl Fn() -> bool) {
        let start = Instant::now();
        self.engine.take_tally(go_on);
        self.counted = (Instant::now(), start.elapsed());
    }

    fn rest(&mut self) {
        let engine = self.engine;
        let has_work = || {
            engine.pace().merge_all
                || Merge::of_young(&engine.durable().directory.edition(), None).is_some()
        };
        let share = if engine.quiet.load(Relaxed) { IDLE_SHARE } else { BUSY_SHARE };
        if self.warming.step(engine) {
            return;
        } else if engine.is_partial()
            && !engine.has_fresh_tally()
            && self.counted.0.elapsed() >= self.counted.1 * share
        {
            self.count(|| !has_work());
        }
        if !engine.is_count_awaited() && !engine.is_closing() {
            std::thread::park_timeout(TICK);
        }
    }
}
