//! The thread that writes runs from memory, so that the logs of a generation can go.
//!
//! It takes one key lock at a time and writes what it finds, which may be newer than the generation.
//! The logs that stay hold every such write, and replaying them is harmless.

use super::basket::Basket;
use super::committer::Generation;
use super::ledger::{Chore, Known};
use super::tally::Recount;
use crate::disk::{Entry, Output, Rank, Written};
use crate::store::Engine;
use crate::store::entry::Entry as Locked;
use crate::store::log::Pin;
use crate::store::space::Progress;
use nibble_layout::Offset;
use nibble_layout::commit::Commit;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::hash::Hash;
use nibble_layout::record::{Expiry, Record};
use nibble_layout::sync::Backoff;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How many homes of each lane a checkpoint lists at a time, and how many keys are fetched together.
const HOMES: u64 = 8;
const KEYS: usize = 64;
const MAX_PAUSE: Duration = Duration::from_secs(1);

/// A generation that has ended.
pub(super) struct Flush {
    pub number: u64,
    pub written: Generation,
    pub is_tracked: bool,
    /// Whether it is a checkpoint: all keys are in memory, and take the place of all runs.
    pub writes_all: bool,
    pub is_next_tracked: bool,
    /// The first log of the next one.
    pub first_log: u64,
    /// The bytes that had been deleted by its end.
    pub deleted: u64,
}

pub(super) fn run(engine: &Engine) {
    let durable = engine.durable();
    durable.flusher.answer();
    while !engine.is_closing() {
        let Some(mut flush) = durable.ledger().flush.take() else {
            std::thread::park();
            continue;
        };
        let (mut from, mut pause) = (Rank(0), Duration::from_millis(1));
        while let Err(error) = engine.flush(&mut flush, &mut from)
            && !engine.is_closing()
        {
            // A checkpoint that is under way keeps the merger from its runs.
            durable.report(Chore::Flush, Err(&error), flush.writes_all.then(|| from.fraction()));
            engine.logs.budget.wake_compactors();
            std::thread::park_timeout(pause);
            pause = (2 * pause).min(MAX_PAUSE);
        }
    }
}

impl Engine {
    /// A checkpoint that has failed goes on at `from`.
    pub(super) fn flush(&self, flush: &mut Flush, from: &mut Rank) -> Result<()> {
        let durable = self.durable();
        let tombstones = match flush.writes_all {
            true => self.checkpoint(flush, from).map(|()| Vec::new())?,
            false => self.write_generation(flush)?,
        };
        durable.tier.note_flush(flush.number, flush.is_tracked, flush.is_next_tracked);
        flush.written = Generation { clears: flush.written.clears, ..Generation::default() };
        durable.meters.flushes.fetch_add(1, Relaxed);
        self.drop_tombstones(&tombstones);
        let mut ledger = durable.ledger();
        if flush.writes_all || flush.written.clears {
            ledger.known =
                Known { data: durable.directory.edition().totals.data, deleted: flush.deleted };
        }
        (ledger.is_flushing, ledger.deleted) = (false, flush.deleted);
        drop(ledger);
        durable.report(Chore::Flush, Ok(()), None);
        durable.merger.ring();
        self.logs.budget.new_round();
        self.logs.budget.wake_compactors();
        Ok(())
    }

    pub(super) fn check_open(&self) -> Result<()> {
        if self.is_closing() {
            Err(Error::new(ErrorKind::Disconnected, "the store is closing"))
        } else {
            Ok(())
        }
    }

    /// Ends the output, and waits until all that it may hold is durable in the log.
    fn finish_output(&self, output: Output<'_>) -> Result<(Written, Commit)> {
        let (commits, progress) = (&self.durable().commits, Progress::default());
        let (newest, written) = (commits.newest(), output.finish()?);
        // The committer may have ended, so this must wake up by itself.
        while let Err(halt) = commits.wait(newest, &progress) {
            halt.into_error().map_or_else(|| self.check_open(), Err)?;
            std::thread::park_timeout(MAX_PAUSE);
        }
        Ok((written, newest))
    }

    /// Writes the keys of a generation as a young run. Returns the ranks of those that are absent.
    fn write_generation(&self, flush: &mut Flush) -> Result<Vec<Rank>> {
        let (durable, Generation { ranks, clears, .. }) = (self.durable(), &mut flush.written);
        ranks.sort_unstable();
        ranks.dedup();
        let mut output = Output::new(&durable.directory, true, self.pace().slice);
        let mut recount = Recount::begin(self, ranks.len(), *clears);
        let (mut basket, mut done, mut absent) =
            (Basket::default(), 0, vec![0u64; ranks.len().div_ceil(64)]);
        while done < ranks.len() {
            self.check_open()?;
            let (now, mut nth) = (Expiry::now(), done);
            done += self.gather_keys(&ranks[done..ranks.len().min(done + KEYS)], &mut basket);
            for (hash, entry) in basket.iter() {
                let entry = if entry.is_live(now) { entry } else { Entry::gone(entry.key) };
                if !entry.is_live(now) {
                    nth += ranks[nth..].iter().take_while(|&&other| other < Rank::of(hash)).count();
                    absent[nth / 64] |= 1 << (nth % 64);
                }
                output.add(Rank::of(hash), entry)?;
                recount.add(Rank::of(hash), entry);
            }
            basket.clear();
        }
        let (written, newest) = self.finish_output(output)?;
        durable.directory.add_run(written, *clears, newest, flush.first_log)?;
        recount.end(flush.number, flush.deleted);
        let mut is_absent = (0..).map(|nth| absent[nth / 64] >> (nth % 64) & 1 != 0);
        ranks.retain(|_| is_absent.next() == Some(true));
        ranks.shrink_to_fit();
        Ok(std::mem::take(ranks))
    }

    /// Writes all keys as a base run, in steps that each replace a part of the old runs.
    fn checkpoint(&self, flush: &Flush, from: &mut Rank) -> Result<()> {
        let (durable, mut basket, mut ranks) = (self.durable(), Basket::default(), Vec::new());
        loop {
            let (pace, mut next) = (self.pace(), Some(*from));
            let mut output = Output::new(&durable.directory, false, pace.slice);
            'step: while let Some(start) = next {
                next = self.ranks_from(start, HOMES, &mut ranks);
                let mut rest = &ranks[..];
                while let Some(&first) = rest.first() {
                    if output.has(pace.stride, first) {
                        next = Some(first);
                        break 'step;
                    }
                    self.check_open()?;
                    rest = &rest[self.gather_keys(&rest[..rest.len().min(KEYS)], &mut basket)..];
                    let now = Expiry::now();
                    basket
                        .iter()
                        .filter(|(_, entry)| entry.is_live(now))
                        .try_for_each(|(hash, entry)| output.add(Rank::of(hash), entry))?;
                    basket.clear();
                }
            }
            let (written, newest) = self.finish_output(output)?;
            durable.directory.replace_runs(written, (*from, next), newest, flush.first_log)?;
            let Some(next) = next else { return Ok(()) };
            *from = next;
            durable.report(Chore::Flush, Ok(()), Some(next.fraction()));
        }
    }

    /// Copies the record at `at`, if its key has `hash`. The caller holds its lock.
    #[inline(always)]
    fn gather(&self, at: Offset, hash: Hash, basket: &mut Basket) {
        const LIVE: &str = "an entry points to a record";
        let log = self.image().log();
        let record = Record::read(log, at).expect(LIVE);
        // SAFETY: the record changes only under the lock that we hold.
        let [key, value] = [record.key(), record.value(log).expect(LIVE)]
            .map(|(at, len)| unsafe { log.slice(at, len) });
        if self.image().hash(key) == hash {
            // SAFETY: the record is live, and we hold its key's lock.
            let pin =
                record.is_indirect().then(|| unsafe { Pin::new(&self.logs, record) }).flatten();
            basket.add(hash, Entry::new(key, value, record.meta(log).expect(LIVE)), pin);
        }
    }

    /// Copies the records of the first few of `ranks`. Returns of how many.
    fn gather_keys(&self, ranks: &[Rank], basket: &mut Basket) -> usize {
        let hashes = || ranks.iter().map(|rank| rank.hash());
        let (index, log, mut backoff) =
            (self.image().index(), self.image().log(), Backoff::default());
        loop {
            let guard = self.logs.epochs.pin();
            hashes().for_each(|hash| index.sight(hash).bucket().touch());
            let places = hashes()
                .map(|hash| index.peek(hash))
                .filter_map(|home| home.first().or_else(|| home.first_away()));
            Vec::from_iter(places).into_iter().for_each(|at| log.touch(at, 127));
            let gather = |hash| {
                let (lock, first) = ((!basket.is_full()).then(|| index.lock(hash))??, basket.len());
                lock.find(|at| {
                    self.gather(at, hash, basket);
                    None::<()>
                });
                basket.sort_from(first);
                Some(())
            };
            match hashes().map_while(gather).count() {
                0 => (drop(guard), backoff.wait()).1,
                done => return done,
            }
        }
    }

    /// Removes the records of absent keys, now that the runs say the same.
    fn drop_tombstones(&self, ranks: &[Rank]) {
        let (logs, image) = (&self.logs, self.image());
        for group in ranks.chunks(KEYS) {
            let mut pinned = logs.pin();
            group.iter().for_each(|rank| image.index().sight(rank.hash()).bucket().touch());
            for hash in group.iter().map(|rank| rank.hash()) {
                let has_lapsed = |at| {
                    let record = Record::read(image.log(), at).filter(|record| {
                        record.expiry(image.log()).is_some_and(Expiry::has_passed)
                    })?;
                    // SAFETY: a key never changes, and its segment outlasts the epoch that is pinned.
                    (image.hash(unsafe { record.key_bytes(image.log()) }) == hash).then_some(record)
                };
                // One in a partition that is frozen is left to the compactor.
                let _ = Locked::with_record(logs, &mut pinned, hash, has_lapsed, |entry| {
                    Ok(entry.drop_ghost())
                });
            }
        }
    }
}
