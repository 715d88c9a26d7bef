//! The disk log: the consumer that writes commits to a data directory, and then adds them to the
//! change feed.
//!
//! It also decides when a generation ends and whether the next one is tracked, and hands each
//! generation that has ended to the flusher.

use crate::disk::{CommitHeader, FeedSlot, LogWriter, MAX_INLINE, PAGE, SortKey, WriteLimits};
use crate::store::cold::ColdKeys;
use crate::store::commit::{Consumer, Contents, Limits, Origin, SealedCommit};
use crate::store::feed::Feed;
use crate::store::key::Count;
use crate::store::tier::{Flush, Generation};
use nibble_layout::error::Result;
use nibble_layout::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The interval between syncs of the durable mark, and the least between flushes that measure the
/// free space. Dirty keys are also flushed after this long with no write.
const IDLE_PERIOD: Duration = Duration::from_secs(1);
/// Tracking of dirty keys starts once the data takes this share of the memory.
const START_TRACKING_SHARE: f64 = 0.6;
/// Tracking stops once the data takes less than this share of the memory.
const STOP_TRACKING_SHARE: f64 = 0.45;
/// For this long after memory was short, tracking is on whatever the size of the data. A cache
/// never tracks.
const PRESSURE_PERIOD: Duration = Duration::from_secs(10);

/// The [`Consumer`] that appends commits to the log of a data directory.
pub(crate) struct DiskLog {
    cold_keys: Arc<ColdKeys>,
    feed: Arc<Feed>,
    log: LogWriter,
    /// What the open generation has written.
    generation: Generation,
    /// The limits that the last call of [`Consumer::limits`] computed.
    write_limits: WriteLimits,
    /// Whether the commit being written is in a tracked generation.
    is_tracked: bool,
    /// Whether the commit being written ends its generation.
    ends_generation: bool,
    /// When the commit being written was sealed.
    sealed_at: Instant,
    mark_synced_at: Instant,
    /// When a flush was last requested to measure the free space, and the generation that it
    /// writes.
    measured: Option<(Instant, u64)>,
}

impl DiskLog {
    /// Creates the log writer, and continues the `generation` that replay has left open.
    pub fn new(cold_keys: Arc<ColdKeys>, feed: Arc<Feed>, generation: Generation) -> Result<Self> {
        let (tier, now) = (&cold_keys.tier, Instant::now());
        let is_tracked = tier.commits.sequencer.open().is_tracked();
        tier.flush_state().generation = is_tracked.then(|| generation.size());
        let log = LogWriter::new(tier.directory.clone())?;
        Ok(Self {
            cold_keys,
            feed,
            log,
            generation,
            write_limits: WriteLimits::default(),
            is_tracked,
            ends_generation: false,
            sealed_at: now,
            mark_synced_at: now,
            measured: None,
        })
    }

    /// Requests a flush and a key count if a write seemed not to fit on the disk, at most once a
    /// second. Returns whether refusals must wait for that flush and count.
    ///
    /// A put does not read the cold value that it replaces. The old value therefore counts as live
    /// until the put is flushed and the runs are counted.
    fn measure_free_space(&mut self) -> bool {
        let (cold_keys, tier) = (&self.cold_keys, &self.cold_keys.tier);
        let seemed_full = tier.commits.throttle.take_seemed_full();
        if seemed_full
            && self.measured.is_none_or(|(when, _)| when.elapsed() >= IDLE_PERIOD)
            && !cold_keys.estimate().2
        {
            let (generation, open) =
                (cold_keys.last_written_generation(), tier.commits.sequencer.generation());
            let mut flush_state = tier.flush_state();
            flush_state.wants_flush |= generation == open;
            flush_state.wants_key_count = true;
            self.measured = Some((Instant::now(), generation));
            tier.merger.unpark();
            tier.commits.wake_committer();
        }
        self.measured.is_some_and(|(when, generation)| {
            when.elapsed() < IDLE_PERIOD && tier.flush_state().counted_generation() < generation
        })
    }
}

impl Consumer for DiskLog {
    /// Stores the first commit number.
    fn begin(&mut self) -> Result<()> {
        self.cold_keys.tier.directory.begin()
    }

    fn limits(&mut self) -> Limits {
        let is_measuring = self.measure_free_space();
        let tier = &self.cold_keys.tier;
        let fault = tier.commits.watermarks.fault();
        let mut flush_state = tier.flush_state();
        // Wake the operations that wait for a key count if no flush is coming for them.
        if fault.is_some()
            || flush_state.awaited > tier.dirty.flushed()
                && !flush_state.is_flushing
                && !flush_state.wants_flush
        {
            flush_state.wake_count_waiters();
        }
        let [flush_error, merge_error] = flush_state.background_error.clone();
        let is_merging = flush_state.progress[1].is_some();
        drop(flush_state);
        self.write_limits = self.cold_keys.write_limits();
        if self.write_limits.merge_all && !is_merging {
            tier.merger.unpark();
        }
        let WriteLimits {
            allowance, grace, limit, room, spare, reclaimable, is_index_full, ..
        } = self.write_limits;
        // Each commit starts a page.
        let (alignment, background_error) = (PAGE, flush_error.or(merge_error));
        Limits {
            allowance,
            grace,
            alignment,
            limit,
            room,
            spare,
            reclaimable,
            is_index_full,
            is_measuring,
            background_error,
        }
    }

    fn prepare(&mut self, commit: &SealedCommit, ends_generation: bool) {
        self.sealed_at = Instant::now();
        self.is_tracked = self.cold_keys.tier.flush_state().generation.is_some();
        self.ends_generation = ends_generation;
        let Generation { sort_keys, clears, .. } = &mut self.generation;
        if commit.clears {
            *sort_keys = Vec::new();
            *clears = true;
        }
        if self.is_tracked && sort_keys.capacity() - sort_keys.len() < commit.count {
            sort_keys.reserve_exact(commit.count.max(sort_keys.len() / 4));
        }
    }

    #[inline(always)]
    fn add_key(&mut self, hash: Hash) {
        if self.is_tracked {
            self.generation.sort_keys.push(SortKey::of(hash));
        }
    }

    fn consume(&mut self, commits: &[SealedCommit]) -> Result<()> {
        let tier = &self.cold_keys.tier;
        let header = |&SealedCommit { commit, time, clears, shard, .. }: &SealedCommit| {
            CommitHeader { commit, time, clears, shard }
        };
        let headers: Vec<_> = commits.iter().map(header).collect();
        let is_awaited = self.write_limits.room > 8 << 20
            && !self.ends_generation
            && tier.commits.watermarks.is_wanted();
        if let [commit] = commits
            && let Some(label) = &commit.label
        {
            self.log.write_feed_state(
                FeedSlot {
                    commit: commit.commit,
                    is_consistent: label.contents == Contents::Whole,
                    is_replica: label.origin != Origin::Primary,
                },
                &label.encode(),
            )?;
        }
        self.generation.bytes += self.log.append(&headers, is_awaited, |nth, writer| {
            commits[nth].try_for_each(|record| match record.encoded() {
                Some(encoded) if encoded.len() <= MAX_INLINE => writer.encoded(encoded),
                _ => writer.entry(record.entry()),
            })
        })?;
        // Update the size while the commit is still pending, so that its keys never seem clean.
        tier.flush_state().generation = self.is_tracked.then(|| self.generation.size());
        for commit in commits {
            tier.counters.commits.fetch_add(1, Relaxed);
            tier.counters.committed_keys.fetch_add(commit.count as u64, Relaxed);
            tier.counters
                .commit_micros
                .fetch_add(self.sealed_at.elapsed().as_micros() as u64, Relaxed);
            self.feed.add_commit(commit);
        }
        Ok(())
    }

    fn next_generation(&mut self, idle_for: Duration) -> Option<bool> {
        let (cold_keys, tier) = (&self.cold_keys, &self.cold_keys.tier);
        let (is_tracked, is_pending) =
            (tier.commits.sequencer.open().is_tracked(), tier.commits.watermarks.is_pending());
        let mut flush_state = tier.flush_state();
        if flush_state.is_flushing {
            return None;
        }
        let is_wanted = std::mem::take(&mut flush_state.wants_flush);
        let is_pressed =
            flush_state.flush_requested_at.is_some_and(|then| then.elapsed() < PRESSURE_PERIOD);
        drop(flush_state);
        let share = cold_keys.keyspace.memory_fraction(
            cold_keys.keyspace.total(Count::Keys),
            cold_keys.keyspace.total(Count::Payload),
        );
        let needs_tracking = !tier.is_cache
            && (is_pressed
                || share > if is_tracked { STOP_TRACKING_SHARE } else { START_TRACKING_SHARE });
        if needs_tracking && !is_tracked {
            tier.dirty.begin_tracking();
            // Wait for deletes that left no tombstone. They must be in the generation that ends.
            cold_keys.keyspace.epochs.synchronize();
            return Some(true);
        } else if is_tracked
            && !needs_tracking
            && !cold_keys.keyspace.is_partial()
            && tier.dirty.end_tracking(cold_keys.logs.mapped())
        {
            return Some(false);
        }
        let is_dirty = self.generation.size() > 0;
        let is_idle = is_dirty && !is_pending && idle_for >= IDLE_PERIOD;
        (self.write_limits.flush
            || is_tracked && (is_idle || is_wanted && (is_dirty || is_pending)))
            .then_some(is_tracked)
    }

    /// Hands the generation, whose last commit is durable, to the flusher.
    fn end_generation(&mut self, is_next_tracked: bool) {
        let written = std::mem::take(&mut self.generation);
        let first_log = self.log.close();
        let (tier, deleted) = (&self.cold_keys.tier, self.cold_keys.keyspace.total(Count::Deleted));
        let number = tier.commits.sequencer.generation() - 1;
        let mut flush_state = tier.flush_state();
        if written.size() > 0 {
            flush_state.written = number;
        }
        let is_tracked = flush_state.generation.is_some();
        flush_state.generation = is_next_tracked.then_some(0);
        flush_state.flush = Some(Flush {
            number,
            written,
            is_tracked,
            writes_all: !is_tracked,
            is_next_tracked,
            first_log,
            deleted,
        });
        flush_state.is_flushing = true;
        flush_state.progress[0] = (!is_tracked).then_some(0.0);
        tier.flusher.unpark();
    }

    fn idle(&mut self) -> Result<()> {
        self.cold_keys.tier.watch_files()?;
        if self.mark_synced_at.elapsed() >= IDLE_PERIOD {
            self.log.sync_durable_mark();
            self.mark_synced_at = Instant::now();
        }
        Ok(())
    }

    fn finish(&mut self) {
        self.log.sync_durable_mark();
    }
}
