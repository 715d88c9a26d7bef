//! Fills memory from the runs in the background: after a start, and whenever all keys fit again.

use super::loader::{Loader, Purpose};
use crate::disk::{Edition, Rank};
use crate::store::Engine;
use nibble_layout::error::Result;
use nibble_layout::record::Expiry;
use std::time::{Duration, Instant};

/// All keys are brought in if they take less than this share of the memory. Otherwise a start
/// brings in that share, from the newest runs,
const FITS: f64 = 0.8;
const SAMPLE: f64 = 0.5;
/// and reads no more than this many times the memory for it.
const MAX_READ: f64 = 4.0;
/// The least time from one try at bringing in all keys to the next. It doubles with each that fails.
const PAUSE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Warming {
    has_begun: bool,
    /// When it may try again, and how long it has waited for that.
    retry: Option<(Instant, Duration)>,
}

impl Warming {
    /// Returns whether there was anything to do.
    pub fn step(&mut self, engine: &Engine) -> bool {
        if !engine.is_partial() {
            *self = Self { has_begun: true, retry: None };
            return false;
        } else if self.retry.is_some_and(|(due, _)| Instant::now() < due) {
            return false;
        }
        let (edition, (keys, payload, _)) =
            (engine.durable().directory.edition(), engine.estimate());
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        let warmed = if engine.share_of_memory(keys, payload)
            < if is_first { FITS } else { 0.75 * FITS }
            || is_first && engine.fits_after_a_count()
        {
            drop(edition);
            let pause = self.retry.map_or(PAUSE, |(_, last)| (2 * last).min(1000 * PAUSE));
            (engine.warm_all(), self.retry = Some((Instant::now() + pause, pause))).0
        } else if is_first {
            engine.warm_some(&edition)
        } else {
            return false;
        };
        if let Err(error) = warmed
            && !engine.is_closing()
        {
            tracing::error!("cannot bring keys back into memory: {error}");
        }
        true
    }
}

impl Engine {
    /// Runs hold old values too, so keys that seem not to fit may.
    fn fits_after_a_count(&self) -> bool {
        let share = |(keys, payload, _)| self.share_of_memory(keys, payload);
        share(self.estimate()) < 3.0 * FITS && {
            self.take_tally(|| true);
            share(self.estimate()) < FITS
        }
    }

    /// Brings in all keys. If none leaves meanwhile, misses are answered from memory afterwards.
    pub(super) fn warm_all(&self) -> Result<()> {
        let tier = &self.durable().tier;
        tier.begin_warming();
        let edition = self.durable().directory.edition();
        let keys = self.fresh_tally().map_or(edition.totals.sums.entries, |tally| tally.keys);
        if tier.voids(edition.generation) || self.bring_in(&edition, usize::MAX, 1.0, keys)? {
            tier.end_warming(self.image());
        }
        Ok(())
    }

    fn warm_some(&self, edition: &Edition) -> Result<()> {
        self.durable().tier.begin_warming();
        let sums = |count| edition.totals_of(count).sums;
        let share = |count| self.share_of_memory(sums(count).entries, sums(count).payload);
        let enough = (1..edition.totals.runs)
            .find(|&count| share(count) >= SAMPLE)
            .unwrap_or(edition.totals.runs);
        let count = enough - usize::from(share(enough) > MAX_READ);
        let part = (SAMPLE / share(count)).min(1.0);
        self.bring_in(edition, count, part, (sums(count).entries as f64 * part) as u64).map(drop)
    }

    /// Brings in a `part` of the `count` newest runs, which is about `keys` keys. Returns whether
    /// memory had room for all of it.
    fn bring_in(&self, edition: &Edition, count: usize, part: f64, keys: u64) -> Result<bool> {
        let (durable, most) = (self.durable(), (part * 65_536.0) as u64);
        // Keys that come in the order of their ranks would crowd an index that grows as they come.
        let _reservation = self.reserve_slots(keys);
        let mut merged = edition.merged(
            count,
            Rank(0),
            &durable.directory.hasher,
            durable.directory.sizes.read_memory,
        )?;
        let (mut loader, now) =
            (Loader::new(self, Purpose::Promote { edition, is_asked: false }), Expiry::now());
        let catch_up = |loader: &mut Loader<'_>| {
            std::mem::take(&mut loader.stale).iter().try_for_each(|key| self.fetch(key))
        };
        while let Some((rank, entries)) = merged.advance()? {
            if durable.tier.has_spilled() && !durable.discards || self.is_closing() {
                return Ok(false);
            } else if entries.entry().is_live(now) && (rank.0 >> 16 & 0xffff) < most {
                loader.add(rank.hash(), entries, now)?;
            }
            if !loader.stale.is_empty() {
                catch_up(&mut loader)?;
            }
        }
        loader.finish().and_then(|()| catch_up(&mut loader)).map(|()| true)
    }
}
