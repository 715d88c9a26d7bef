//! The thread that cuts and writes commits. Between them it sets the writers' pace, and decides when
//! a generation ends and whether the next one is tracked.

use super::cut::Cut;
use super::flusher::Flush;
use super::notebook::Sheet;
use super::{Durable, Loan};
use crate::disk::{Log, Pace, Rank};
use crate::store::Engine;
use crate::store::counters::Count;
use nibble_layout::error::Result;
use nibble_layout::spin::Spin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// How often an idle committer looks at the free space, and a failing one tries again.
const TICK: Duration = Duration::from_millis(250);
/// For how long after a commit in sync mode it polls for the next.
const SPIN: Duration = Duration::from_micros(200);
/// The witness is synced this often. After this long with no write, dirty keys are flushed.
const REST: Duration = Duration::from_secs(1);
/// Tracking begins once the data has this share of the memory, and ends below that one,
const TRACK_FROM: f64 = 0.6;
const TRACK_UNTIL: f64 = 0.45;
/// unless memory was short within this long.
const RESPITE: Duration = Duration::from_secs(10);
/// A key counts for this many bytes of its generation at least, which bounds the list of ranks.
pub(super) const KEY_WEIGHT: u64 = 96;

/// What the open generation has written.
#[derive(Default)]
pub(super) struct Generation {
    /// The ranks of its keys, if it is tracked. Some come more than once.
    pub ranks: Vec<Rank>,
    pub bytes: u64,
    pub clears: bool,
    /// For a list that is longer than what was set aside for it.
    pub _loan: Option<Loan>,
}

impl Generation {
    pub fn size(&self) -> u64 {
        self.bytes.max(self.ranks.len() as u64 * KEY_WEIGHT)
    }
}

pub(super) struct Committer {
    engine: Arc<Engine>,
    log: Log,
    generation: Generation,
    table: Vec<u64>,
    /// Since when the open commit has had a write.
    since: Option<Instant>,
    last_commit: Instant,
    last_rest: Instant,
}

impl Committer {
    pub fn new(engine: Arc<Engine>, generation: Generation) -> Result<Self> {
        engine.durable().ledger().generation =
            engine.durable().journal.open().is_tracked().then(|| generation.size());
        let (log, now) = (Log::new(engine.durable().directory.clone())?, Instant::now());
        Ok(Self {
            engine,
            log,
            generation,
            table: Vec::new(),
            since: None,
            last_commit: now,
            last_rest: now,
        })
    }

    fn durable(&self) -> &Durable {
        self.engine.durable()
    }

    /// Stores the first commit number, and opens the gate.
    pub fn begin(&mut self) -> Result<()> {
        let begun = self.durable().directory.begin();
        self.durable().commits.report(begun.clone().map(|()| self.durable().commits.durable()));
        self.steer(Default::default());
        begun
    }

    pub fn run(mut self, has_begun: bool) {
        self.durable().committer.answer();
        let mut is_sound = has_begun || self.persist(Self::begin);
        let (mut pace, mut spin) = (self.steer(Default::default()), Spin::default());
        while is_sound {
            let (durable, now, is_closing) =
                (self.engine.durable(), Instant::now(), self.engine.is_closing());
            let since = durable.commits.is_pending().then(|| self.since.unwrap_or(now));
            let left = since.map(|since| durable.interval.saturating_sub(now - since));
            let is_hurried =
                || is_closing || durable.commits.is_wanted() || durable.gate.wants_cut();
            let next = (!is_closing).then(|| self.next_generation(&pace, now)).flatten();
            let mut written = Default::default();
            self.since = since;
            if next.is_some() || left.is_some_and(|left| left.is_zero() || is_hurried()) {
                let mut cut = durable.journal.cut(&self.engine.logs, next);
                is_sound = cut.is_empty() || self.commit(&mut cut, next, pace.room > 8 << 20);
                self.since = self.durable().commits.is_pending().then_some(now);
                next.filter(|_| is_sound).inspect(|&is_tracked| self.end_generation(is_tracked));
                written = (std::mem::take(&mut cut.sheets), cut.pinned());
            } else if is_closing {
                break;
            } else {
                self.rest(now);
                self.poll(&mut spin);
                std::thread::park_timeout(left.map_or(TICK, |left| left.min(TICK)));
            }
            pace = self.steer(written);
        }
        self.log.sync_witness();
        self.durable().journal.abandon();
    }

    /// Polls for the next commit in sync mode, where waking a sleeper takes about as long as a commit.
    fn poll(&self, spin: &mut Spin) {
        let durable = self.durable();
        if !durable.is_sync || self.last_commit.elapsed() >= SPIN {
            return;
        }
        while spin.goes_on(self.last_commit.elapsed(), SPIN) {
            if durable.commits.is_wanted() {
                return spin.found_work();
            }
            std::hint::spin_loop();
        }
        spin.slept();
    }

    fn rest(&mut self, now: Instant) {
        if now - self.last_rest >= REST {
            self.log.sync_witness();
            self.last_rest = now;
        }
        if now - self.last_commit >= REST && self.since.is_none() {
            self.durable().gate.rest();
            self.table = Vec::new();
        }
    }

    /// Takes back what has been written, and sets the terms for writers.
    fn steer(&self, written: (Vec<Sheet>, usize)) -> Pace {
        let durable = self.durable();
        let (fault, mut ledger) = (durable.commits.fault(), durable.ledger());
        // No flush will come for them.
        if fault.is_some()
            || ledger.awaited > durable.tier.flushed() && !ledger.is_flushing && !ledger.wants_flush
        {
            ledger.wake_counters();
        }
        let [flush, merge] = ledger.trouble.clone();
        let is_merging = ledger.progress[1].is_some();
        drop(ledger);
        let pace = self.engine.pace();
        durable.gate.renew(written, pace, [fault, flush.or(merge)]);
        if pace.merge_all && !is_merging {
            durable.merger.ring();
        }
        pace
    }

    /// If the generation is to end now, whether the next one is tracked.
    fn next_generation(&self, pace: &Pace, now: Instant) -> Option<bool> {
        let (engine, durable) = (&self.engine, self.durable());
        let (is_tracked, is_pending) =
            (durable.journal.open().is_tracked(), durable.commits.is_pending());
        let mut ledger = Some(durable.ledger()).filter(|ledger| !ledger.is_flushing)?;
        let (is_wanted, is_pressed) = (
            std::mem::take(&mut ledger.wants_flush),
            ledger.pressed.is_some_and(|then| now - then < RESPITE),
        );
        drop(ledger);
        let share = engine.share_of_memory(engine.total(Count::Keys), engine.total(Count::Payload));
        let needs_tracking = !durable.discards
            && (is_pressed || share > if is_tracked { TRACK_UNTIL } else { TRACK_FROM });
        if needs_tracking && !is_tracked {
            durable.tier.begin_tracking();
            // A delete that has left no tombstone must be in the generation that ends.
            engine.logs.epochs.synchronize();
            return Some(true);
        } else if is_tracked
            && !needs_tracking
            && !engine.is_partial()
            && durable.tier.end_tracking(engine.image())
        {
            return Some(false);
        }
        let is_dirty = self.generation.size() > 0;
        let is_idle = is_dirty && !is_pending && now - self.last_commit >= REST;
        (pace.flush || is_tracked && (is_idle || is_wanted && (is_dirty || is_pending)))
            .then_some(is_tracked)
    }

    /// Returns false if the store has closed before the commit could be made.
    fn commit(&mut self, cut: &mut Cut, next: Option<bool>, is_roomy: bool) -> bool {
        let (start, engine) = (Instant::now(), self.engine.clone());
        let (durable, Generation { ranks, clears, .. }) = (engine.durable(), &mut self.generation);
        let is_tracked = durable.ledger().generation.is_some();
        if cut.heading.clears {
            (*ranks, *clears) = (Vec::new(), true);
        }
        if is_tracked && ranks.capacity() - ranks.len() < cut.count {
            ranks.reserve_exact(cut.count.max(ranks.len() / 4));
        }
        cut.sift(&mut self.table, |hash| ranks.extend(is_tracked.then_some(Rank::of(hash))));
        let is_awaited = is_roomy && next.is_none() && durable.commits.is_wanted();
        let is_made = self.persist(|this| {
            let appended = this.log.append(cut.heading, is_awaited, |writer| cut.write(writer));
            if let Ok(bytes) = appended {
                this.generation.bytes += bytes;
                // Before the commit ceases to be pending, so that its keys never seem to be clean.
                durable.ledger().generation = is_tracked.then(|| this.generation.size());
                durable.meters.commits.fetch_add(1, Relaxed);
                durable.meters.committed_keys.fetch_add(cut.count as u64, Relaxed);
                durable.meters.commit_micros.fetch_add(start.elapsed().as_micros() as u64, Relaxed);
            }
            durable.commits.report(appended.clone().map(|_| cut.heading.commit));
            appended.map(drop)
        });
        self.last_commit = Instant::now();
        is_made
    }

    /// Calls `attempt` until it succeeds, or has failed in a store that is closing.
    fn persist(&mut self, mut attempt: impl FnMut(&mut Self) -> Result<()>) -> bool {
        let (mut pause, mut has_failed) = (Duration::from_millis(1), false);
        loop {
            let is_closing = self.engine.is_closing();
            match attempt(self) {
                Ok(()) if has_failed => tracing::info!("commits succeed again"),
                Ok(()) => {}
                Err(error) if is_closing => {
                    tracing::error!(
                        "the writes since commit {} are lost: {error}",
                        self.durable().commits.durable()
                    );
                    return false;
                }
                Err(error) => {
                    if !std::mem::replace(&mut has_failed, true) {
                        tracing::error!("writes are refused until a commit succeeds: {error}");
                    }
                    self.steer(Default::default());
                    std::thread::sleep(pause);
                    pause = (2 * pause).min(TICK);
                    continue;
                }
            }
            return true;
        }
    }

    /// Hands the generation, whose last commit is durable, to the flusher.
    fn end_generation(&mut self, is_next_tracked: bool) {
        let (written, first_log) = (std::mem::take(&mut self.generation), self.log.close());
        let (durable, deleted) = (self.durable(), self.engine.total(Count::Deleted));
        let (number, mut ledger) = (durable.journal.generation() - 1, durable.ledger());
        if written.size() > 0 {
            ledger.written = number;
        }
        let is_tracked =
            std::mem::replace(&mut ledger.generation, is_next_tracked.then_some(0)).is_some();
        ledger.flush = Some(Flush {
            number,
            written,
            is_tracked,
            writes_all: !is_tracked,
            is_next_tracked,
            first_log,
            deleted,
        });
        (ledger.is_flushing, ledger.progress[0]) = (true, (!is_tracked).then_some(0.0));
        durable.flusher.ring();
    }
}
