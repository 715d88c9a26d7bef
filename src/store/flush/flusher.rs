//! The flusher thread writes runs from memory, so that the logs of a generation can be deleted.
//!
//! It locks one key at a time and writes the key's current state, which may be newer than the
//! generation. The remaining logs hold every such newer write, and replaying them is harmless.

use crate::disk::{Entry, Output, SortKey, Written};
use crate::store::cold::{ColdKeys, EntryBatch, IncrementalCount};
use crate::store::index::IndexManager;
use crate::store::key::{Keyspace, LockedKey, RecordRef};
use crate::store::log::Logs;
use crate::store::memory::Waiter;
use crate::store::tier::{BackgroundJob, Flush, Generation, LiveDataSample, Tier};
use crossbeam_utils::sync::Parker;
use nibble_layout::commit::Commit;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::record::Expiry;
use nibble_layout::sync::Backoff;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// How many home buckets of each hash range a checkpoint lists at a time.
const HOME_BUCKETS: u64 = 8;
/// How many keys are prefetched and handled together.
const GROUP_KEYS: usize = 64;
/// The longest sleep between tries of a failed flush, or while waiting for a commit.
const MAX_PAUSE: Duration = Duration::from_secs(1);
/// How long the flusher of a shard waits for the cut, and how often it looks.
const CUT_TIMEOUT: Duration = Duration::from_secs(10);
const CUT_POLL: Duration = Duration::from_millis(2);

/// The body of the flusher thread. It repeats a failed flush until it succeeds or the store closes.
pub(crate) fn run_flusher(flusher: &Flusher, parker: &Parker) {
    let tier = &flusher.tier;
    while !flusher.tier.is_closing() {
        let Some(mut flush) = tier.flush_state().flush.take() else {
            parker.park();
            continue;
        };
        let (mut from, mut pause) = (SortKey(0), Duration::from_millis(1));
        while let Err(error) = flusher.flush(&mut flush, &mut from)
            && !flusher.tier.is_closing()
        {
            // Report a checkpoint's progress even on failure, which keeps the merger off its runs.
            tier.report(
                BackgroundJob::Flush,
                Err(&error),
                flush.writes_all.then(|| from.fraction()),
            );
            flusher.logs.budget.wake_compactors();
            parker.park_timeout(pause);
            pause = (2 * pause).min(MAX_PAUSE);
        }
    }
}

/// Writes runs from the keys in memory.
pub(crate) struct Flusher {
    logs: Arc<Logs>,
    keyspace: Arc<Keyspace>,
    index: Arc<IndexManager>,
    tier: Arc<Tier>,
    cold_keys: Arc<ColdKeys>,
}

impl Flusher {
    pub fn new(cold_keys: Arc<ColdKeys>) -> Self {
        let (logs, keyspace) = (cold_keys.logs.clone(), cold_keys.keyspace.clone());
        Self {
            logs,
            keyspace,
            index: cold_keys.index.clone(),
            tier: cold_keys.tier.clone(),
            cold_keys,
        }
    }

    /// Writes an ended generation to the runs, and marks its keys as clean. A checkpoint starts at
    /// `from` and advances it, so that the next call resumes a failed checkpoint.
    pub fn flush(&self, flush: &mut Flush, from: &mut SortKey) -> Result<()> {
        let tier = &self.tier;
        let tombstones = if flush.writes_all {
            self.checkpoint(flush, from)?;
            Vec::new()
        } else {
            self.write_generation(flush)?
        };
        tier.dirty.note_flush(flush.number, flush.is_tracked, flush.is_next_tracked);
        flush.written = Generation { clears: flush.written.clears, ..Generation::default() };
        tier.counters.flushes.fetch_add(1, Relaxed);
        self.drop_tombstones(&tombstones);
        let mut flush_state = tier.flush_state();
        if flush.writes_all || flush.written.clears {
            flush_state.known = LiveDataSample {
                data: tier.directory.version().totals.data,
                deleted: flush.deleted,
            };
        }
        flush_state.is_flushing = false;
        flush_state.deleted = flush.deleted;
        drop(flush_state);
        tier.report(BackgroundJob::Flush, Ok(()), None);
        tier.merger.unpark();
        self.logs.budget.new_round();
        self.logs.budget.wake_compactors();
        Ok(())
    }

    /// Flushes a generation that has no keys in memory, as a young run whose entries `fill` writes.
    pub fn flush_directly(
        &self,
        flush: Flush,
        fill: impl FnOnce(&mut Output<'_>) -> Result<()>,
    ) -> Result<()> {
        let tier = &self.tier;
        let mut output =
            Output::new(&tier.directory, true, self.cold_keys.write_limits().table_bytes);
        fill(&mut output)?;
        let (written, newest) = self.finish_output(output)?;
        tier.directory.add_run(written, flush.written.clears, newest, flush.first_log)?;
        tier.dirty.note_flush(flush.number, flush.is_tracked, flush.is_next_tracked);
        tier.counters.flushes.fetch_add(1, Relaxed);
        tier.report(BackgroundJob::Flush, Ok(()), None);
        Ok(())
    }

    /// Finishes the output, and waits until every write that it may hold is durable in the log. In a shard,
    /// it also waits until no such write can be rolled back.
    fn finish_output(&self, output: Output<'_>) -> Result<(Written, Commit)> {
        let commits = &self.tier.commits;
        let newest = commits.watermarks.newest();
        // A replay flushes only what the cut has covered.
        let number = (self.tier.is_shard && commits.throttle.has_begun())
            .then(|| commits.lock_shard().newest());
        self.tier.wants_cut.store(number.is_some(), Relaxed);
        let written = output.finish()?;
        self.await_durable(newest)?;
        if let Some(number) = number {
            self.tier.awaits_cut.store(true, Relaxed);
            let covered = self.await_cut(number);
            self.tier.awaits_cut.store(false, Relaxed);
            // The cut may have passed these writes through a rollback, which a replica has yet to store.
            covered.and_then(|()| self.await_durable(commits.watermarks.newest()))?;
        }
        Ok((written, newest))
    }

    fn await_durable(&self, commit: Commit) -> Result<()> {
        let waiter = Waiter::default();
        // The committer may have ended, so the wait needs a timeout.
        while let Err(halt) = self.tier.commits.watermarks.wait(commit, || waiter.waker()) {
            if let Some(error) = halt.into_error() {
                return Err(error);
            }
            self.tier.check_open()?;
            std::thread::park_timeout(MAX_PAUSE);
        }
        Ok(())
    }

    /// Waits until the recovery point of a shard has reached `number`. It fails after a while, or when
    /// it is interrupted, so that writers who wait for this flush learn the cause.
    fn await_cut(&self, number: u64) -> Result<()> {
        let began = Instant::now();
        while self.tier.commits.lock_shard().log().open.recovery_point < number {
            self.tier.check_open()?;
            // The numbers start again with a full copy.
            let is_interrupted = !self.tier.awaits_cut.load(Relaxed)
                || self.tier.commits.lock_shard().newest() < number;
            if began.elapsed() > CUT_TIMEOUT || is_interrupted {
                let message = "no key can leave this node's memory, since the cluster has not committed its writes";
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
            std::thread::sleep(CUT_POLL);
        }
        Ok(())
    }

    /// Writes the keys of a generation as a young run. Returns the sort keys of the absent keys.
    fn write_generation(&self, flush: &mut Flush) -> Result<Vec<SortKey>> {
        let (tier, Generation { sort_keys, clears, .. }) = (&self.tier, &mut flush.written);
        sort_keys.sort_unstable();
        sort_keys.dedup();
        let mut output =
            Output::new(&tier.directory, true, self.cold_keys.write_limits().table_bytes);
        let mut incremental_count =
            IncrementalCount::begin(&self.cold_keys, sort_keys.len(), *clears);
        let (mut batch, mut done, mut absent) =
            (EntryBatch::default(), 0, vec![0u64; sort_keys.len().div_ceil(64)]);
        while done < sort_keys.len() {
            self.tier.check_open()?;
            let (now, mut nth) = (Expiry::now(), done);
            done += self
                .gather_keys(&sort_keys[done..sort_keys.len().min(done + GROUP_KEYS)], &mut batch);
            for (hash, entry) in batch.iter() {
                let entry = if entry.is_live(now) { entry } else { Entry::gone(entry.key) };
                if !entry.is_live(now) {
                    nth += sort_keys[nth..]
                        .iter()
                        .take_while(|&&other| other < SortKey::of(hash))
                        .count();
                    absent[nth / 64] |= 1 << (nth % 64);
                }
                output.add(SortKey::of(hash), entry)?;
                incremental_count.add(SortKey::of(hash), entry);
            }
            batch.clear();
        }
        let (written, newest) = self.finish_output(output)?;
        tier.directory.add_run(written, *clears, newest, flush.first_log)?;
        incremental_count.end(flush.number, flush.deleted);
        let mut is_absent = (0..).map(|nth| absent[nth / 64] >> (nth % 64) & 1 != 0);
        sort_keys.retain(|_| is_absent.next() == Some(true));
        sort_keys.shrink_to_fit();
        Ok(std::mem::take(sort_keys))
    }

    /// Writes all keys as a base run, in steps that each replace a part of the old runs.
    fn checkpoint(&self, flush: &Flush, from: &mut SortKey) -> Result<()> {
        let (tier, mut batch, mut sort_keys) = (&self.tier, EntryBatch::default(), Vec::new());
        loop {
            let (write_limits, mut next) = (self.cold_keys.write_limits(), Some(*from));
            let mut output = Output::new(&tier.directory, false, write_limits.table_bytes);
            'step: while let Some(start) = next {
                next = self.index.sort_keys_from(start, HOME_BUCKETS, &mut sort_keys);
                let mut rest = &sort_keys[..];
                while let Some(&first) = rest.first() {
                    if output.has(write_limits.stride, first) {
                        next = Some(first);
                        break 'step;
                    }
                    self.tier.check_open()?;
                    let gathered =
                        self.gather_keys(&rest[..rest.len().min(GROUP_KEYS)], &mut batch);
                    rest = &rest[gathered..];
                    let now = Expiry::now();
                    batch
                        .iter()
                        .filter(|(_, entry)| entry.is_live(now))
                        .try_for_each(|(hash, entry)| output.add(SortKey::of(hash), entry))?;
                    batch.clear();
                }
            }
            let (written, newest) = self.finish_output(output)?;
            tier.directory.replace_runs(written, (*from, next), newest, flush.first_log)?;
            let Some(next) = next else { return Ok(()) };
            *from = next;
            tier.report(BackgroundJob::Flush, Ok(()), Some(next.fraction()));
        }
    }

    /// Copies into `batch` the records of a prefix of `sort_keys`, and returns the prefix's length,
    /// which is at least 1. It stops when the batch is full or a partition is frozen.
    fn gather_keys(&self, sort_keys: &[SortKey], batch: &mut EntryBatch) -> usize {
        let hashes = || sort_keys.iter().map(|sort_key| sort_key.hash());
        let (index, log, mut backoff) =
            (self.logs.mapped().index(), self.logs.mapped().log(), Backoff::default());
        loop {
            let guard = self.keyspace.epochs.pin();
            hashes().for_each(|hash| index.bucket_ref(hash).bucket().touch());
            let offsets = hashes()
                .map(|hash| index.peek(hash))
                .filter_map(|home| home.first().or_else(|| home.first_away()));
            Vec::from_iter(offsets).into_iter().for_each(|at| log.touch(at, 127));
            let mut done = 0;
            for hash in hashes() {
                if batch.is_full() {
                    break;
                }
                let first = batch.len();
                let Some(bucket) = self.keyspace.lock_bucket(&guard, hash) else { break };
                bucket.for_each_with_hash(|record| {
                    batch.add(
                        hash,
                        Entry::new(record.key(), record.value(), record.meta()),
                        record.pin_extent(),
                    );
                });
                drop(bucket);
                batch.sort_from(first);
                done += 1;
            }
            if done > 0 {
                return done;
            }
            drop(guard);
            backoff.wait();
        }
    }

    /// Removes the hidden records of absent keys, now that the runs show those keys as absent.
    fn drop_tombstones(&self, sort_keys: &[SortKey]) {
        let mapped = self.logs.mapped();
        for group in sort_keys.chunks(GROUP_KEYS) {
            let mut guard = self.keyspace.pin();
            group
                .iter()
                .for_each(|sort_key| mapped.index().bucket_ref(sort_key.hash()).bucket().touch());
            for hash in group.iter().map(|sort_key| sort_key.hash()) {
                let has_expired = |record: RecordRef<'_>| {
                    record.expiry().has_passed() && mapped.hash(record.key()) == hash
                };
                // A record in a frozen partition is left to the compactor.
                let _ = LockedKey::with_record(&mut guard, hash, has_expired, |locked| {
                    Ok(locked.drop_hidden())
                });
            }
        }
    }
}
