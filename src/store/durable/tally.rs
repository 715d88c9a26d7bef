//! The number of keys, when some are on the disk alone. A put does not know whether its key is new,
//! so the runs are counted: all of them, or by looking up the keys of a small flush.

use super::errand::Wait;
use super::ledger::Known;
use crate::disk::{Edition, Entry, Rank, Search};
use crate::store::Engine;
use crate::store::counters::Count;
use crate::store::space::{Halt, Progress};
use nibble_layout::error::Result;
use nibble_layout::record::Expiry;
use std::sync::Arc;
use std::time::Instant;

/// A flush of up to this many keys keeps the tally up to date.
const FEW: usize = 1024;

/// The live keys in the runs of one generation.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tally {
    generation: u64,
    pub keys: u64,
    pub payload: u64,
    /// What they take in runs.
    data: u64,
    /// None of them expires before this.
    until: Expiry,
}

impl Tally {
    fn new(generation: u64) -> Self {
        Self { generation, keys: 0, payload: 0, data: 0, until: Expiry::NEVER }
    }

    #[inline(always)]
    fn add(&mut self, entry: Entry<'_>) {
        (self.keys, self.data) = (self.keys + 1, self.data + entry.size());
        self.payload += (entry.key.len() + entry.len) as u64;
        self.until = self.until.min(entry.meta.expiry);
    }

    fn remove(&mut self, entry: Entry<'_>) {
        (self.keys, self.data) = (self.keys - 1, self.data - entry.size());
        self.payload -= (entry.key.len() + entry.len) as u64;
    }
}

/// Carries the tally over a flush, if that is cheap.
pub(super) struct Recount<'a> {
    engine: &'a Engine,
    /// The tally so far, the runs that it started from, and a moment at which it was true of those.
    state: Option<(Tally, Arc<Edition>, Expiry)>,
}

impl<'a> Recount<'a> {
    pub fn begin(engine: &'a Engine, keys: usize, clears: bool) -> Self {
        let (edition, now) = (engine.durable().directory.edition(), Expiry::now());
        let state = match engine.durable().ledger().tally {
            _ if clears || edition.totals.runs == 0 => Some((Tally::new(0), Arc::default())),
            Some(tally)
                if keys <= FEW && tally.generation == edition.generation && tally.until > now =>
            {
                Some((tally, edition))
            }
            _ => None,
        };
        Self { engine, state: state.map(|(tally, edition)| (tally, edition, now)) }
    }

    #[inline]
    pub fn add(&mut self, rank: Rank, entry: Entry<'_>) {
        let Some((tally, edition, now)) = &mut self.state else { return };
        match Search::new(edition, rank).finish(entry.key) {
            Ok(old) => old
                .iter()
                .map(|old| old.entry())
                .filter(|old| old.is_live(*now))
                .for_each(|old| tally.remove(old)),
            Err(_) => return self.state = None,
        }
        if entry.is_live(*now) {
            tally.add(entry);
        }
    }

    pub fn end(self, generation: u64, deleted: u64) {
        self.state.inspect(|&(tally, ..)| {
            self.engine.publish(Ok(Tally { generation, ..tally }), deleted)
        });
    }
}

impl Engine {
    fn publish(&self, counted: Result<Tally>, deleted: u64) {
        let mut ledger = self.durable().ledger();
        match counted {
            Ok(tally) if ledger.tally.is_some_and(|other| other.generation > tally.generation) => {}
            // Frames and fences take a little too.
            Ok(tally) => {
                (ledger.tally, ledger.known) =
                    (Some(tally), Known { data: tally.data + tally.data / 256, deleted })
            }
            Err(error) => ledger.miscount = Some((Instant::now(), error)),
        }
        ledger.wake_counters();
    }

    /// Counts all runs, unless `go_on` says no meanwhile.
    pub(super) fn take_tally(&self, go_on: impl Fn() -> bool) {
        let (directory, deleted) = (&self.durable().directory, self.durable().ledger().deleted);
        let (edition, now) = (directory.edition(), Expiry::now());
        let count = || {
            let (mut tally, mut seen) = (Tally::new(edition.generation), 0u64);
            let mut merged = edition.merged(
                usize::MAX,
                Rank(0),
                &directory.hasher,
                directory.sizes.read_memory,
            )?;
            while let Some((_, entries)) = merged.advance()? {
                if entries.entry().is_live(now) {
                    tally.add(entries.entry());
                }
                seen += 1;
                if seen % (1 << 16) == 0 && (self.is_closing() || !go_on()) {
                    return Ok(None);
                }
            }
            Ok(Some(tally))
        };
        count().transpose().into_iter().for_each(|counted| self.publish(counted, deleted));
    }

    /// Whether someone waits for a tally, and for no flush before it.
    pub(super) fn is_count_awaited(&self) -> bool {
        let ledger = self.durable().ledger();
        !ledger.counters.is_empty() && ledger.awaited <= self.durable().tier.flushed()
    }

    /// The tally, if it is true of the runs as they are.
    pub(super) fn fresh_tally(&self) -> Option<Tally> {
        let tally = self.durable().ledger().tally;
        tally.filter(|tally| {
            tally.generation >= self.durable().tier.flushed() && !tally.until.has_passed()
        })
    }

    pub(super) fn has_fresh_tally(&self) -> bool {
        self.fresh_tally().is_some()
    }

    /// The generation that must be flushed before the runs have all writes so far.
    fn last_written(&self) -> u64 {
        let durable = self.durable();
        let (is_pending, open) = (durable.commits.is_pending(), durable.journal.generation());
        let ledger = durable.ledger();
        if is_pending || ledger.generation != Some(0) { open } else { ledger.written }
    }

    /// The keys and their bytes, and whether that is exact. It does not wait.
    pub(in crate::store) fn estimate(&self) -> (u64, u64, bool) {
        let resident = (self.resident_keys(), self.total(Count::Payload));
        let Some(durable) =
            self.logs.durable.as_ref().filter(|durable| durable.tier.has_cold(self.image()))
        else {
            return (resident.0, resident.1, true);
        };
        match self.fresh_tally() {
            Some(tally) => (tally.keys, tally.payload, tally.generation >= self.last_written()),
            None => {
                let sums = durable.directory.edition().totals.sums;
                (
                    sums.entries.saturating_sub(2 * sums.tombstones).max(resident.0),
                    sums.payload.max(resident.1),
                    false,
                )
            }
        }
    }

    /// The number of keys. If all are in memory, it includes expired ones that are not yet removed.
    pub fn count(&self, progress: &mut Progress) -> Result<u64, Halt> {
        if let Some(keys) = self.if_whole(|| self.resident_keys()) {
            return Ok(keys);
        }
        let (durable, waker) = (self.durable(), progress.waker());
        let begin = || (self.last_written(), Expiry::now(), Instant::now());
        let (generation, time, since) = *Wait::of(progress).count.get_or_insert_with(begin);
        let (open, fault) = (durable.journal.generation(), durable.commits.fault());
        let mut ledger = durable.ledger();
        // With no write in it, the generation need never end.
        let is_void =
            generation == open && ledger.generation == Some(0) && !durable.commits.is_pending();
        let generation = if is_void { ledger.written } else { generation };
        if let Some(tally) =
            ledger.tally.filter(|tally| tally.generation >= generation && tally.until > time)
        {
            return Ok(tally.keys);
        }
        let miscount =
            ledger.miscount.clone().filter(|(when, _)| *when >= since).map(|(_, error)| error);
        if let Some(error) = miscount
            .or(fault.or(ledger.trouble[0].clone()).filter(|_| generation > durable.tier.flushed()))
        {
            return Err(error.into());
        }
        ledger.awaited =
            if ledger.counters.is_empty() { generation } else { ledger.awaited.min(generation) };
        ledger.wants_flush |= generation == open;
        if !ledger.counters.iter().any(|other| other.will_wake(&waker)) {
            ledger.counters.push(waker);
        }
        drop(ledger);
        durable.committer.ring();
        durable.merger.ring();
        Err(Halt::Parked)
    }
}
