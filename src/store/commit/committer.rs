//! Runs the committer: the thread that seals commits, hands them to a [`Consumer`], and
//! updates the write throttle in between.

use super::buffer::Writers;
use super::commits::Commits;
use super::limits::Limits;
use super::log_record::BufferChunk;
use super::sealed::SealedCommit;
use crossbeam_utils::sync::Parker;
use nibble_layout::error::Result;
use nibble_layout::hash::Hash;
use nibble_layout::spin::Spin;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How often an idle committer updates the limits, and the longest pause between failed tries.
const TICK: Duration = Duration::from_millis(250);
/// For how long after a commit in sync mode the committer polls for the next one.
const SPIN: Duration = Duration::from_micros(200);
/// After this long with no commit, spare buffers are freed.
const IDLE: Duration = Duration::from_secs(1);

/// Receives sealed commits in order. The consumers are the disk log and, in a store
/// without one, the change feed.
///
/// A method that fails is called again after a pause, and writes are refused meanwhile.
pub(crate) trait Consumer {
    /// The limits for writers from now on.
    fn limits(&mut self) -> Limits;

    /// Takes one commit, or in a shard one or more. They count as durable once this succeeds.
    fn consume(&mut self, commits: &[SealedCommit]) -> Result<()>;

    /// Called before the first write is admitted.
    fn begin(&mut self) -> Result<()> {
        Ok(())
    }

    /// Called once for each commit, before [`Consumer::add_key`] and [`Consumer::consume`].
    fn prepare(&mut self, _commit: &SealedCommit, _ends_generation: bool) {}

    /// Called once for each distinct key of the commit.
    fn add_key(&mut self, _hash: Hash) {}

    /// Returns `Some` to end the open generation now, with whether the next one is tracked.
    /// `idle_for` is the time since the last commit.
    fn next_generation(&mut self, _idle_for: Duration) -> Option<bool> {
        None
    }

    /// Called once the last commit of a generation has been consumed.
    fn end_generation(&mut self, _is_next_tracked: bool) {}

    /// Called before the committer sleeps.
    fn idle(&mut self) -> Result<()> {
        Ok(())
    }

    /// Called before the committer ends.
    fn finish(&mut self) {}
}

pub(crate) struct Committer<C> {
    commits: Arc<Commits>,
    writers: Arc<dyn Writers>,
    consumer: C,
    parker: Parker,
    /// Scratch space for deduplication.
    table: Vec<u64>,
    /// When the committer first saw a write in the open commit.
    first_write_at: Option<Instant>,
    last_commit: Instant,
    has_begun: bool,
}

impl<C: Consumer> Committer<C> {
    /// Calls [`Consumer::begin`] and opens the write throttle. If the consumer cannot begin, as on
    /// a full disk, writes are refused until a retry in [`Committer::run`] succeeds.
    pub fn new(
        commits: Arc<Commits>,
        writers: Arc<dyn Writers>,
        consumer: C,
        parker: Parker,
    ) -> Self {
        let mut committer = Self {
            commits,
            writers,
            consumer,
            parker,
            table: Vec::new(),
            first_write_at: None,
            last_commit: Instant::now(),
            has_begun: false,
        };
        committer.has_begun = committer.begin().is_ok();
        committer
    }

    fn begin(&mut self) -> Result<()> {
        let begun = self.consumer.begin();
        let watermarks = &self.commits.watermarks;
        watermarks.report(begun.clone().map(|()| watermarks.durable()));
        self.update_throttle(Default::default());
        begun
    }

    /// Makes commits until [`Commits::close`] is called, and then a last one.
    pub fn run(mut self) {
        let (commits, mut spin) = (self.commits.clone(), Spin::default());
        let watermarks = &commits.watermarks;
        let mut is_running = self.has_begun || self.retry_until_success(Self::begin);
        self.update_throttle(Default::default());
        while is_running {
            let (now, is_closing) = (Instant::now(), commits.is_closing());
            self.first_write_at =
                watermarks.is_pending().then(|| self.first_write_at.unwrap_or(now));
            let left = self
                .first_write_at
                .map(|first_write_at| commits.interval.saturating_sub(now - first_write_at));
            let is_urgent =
                || is_closing || watermarks.is_wanted() || commits.throttle.should_seal();
            let idle_for = now - self.last_commit;
            let next = if is_closing { None } else { self.consumer.next_generation(idle_for) };
            let mut consumed = Default::default();
            let mut sealed =
                if next.is_some() { Vec::new() } else { commits.sequencer.take_queue() };
            let is_due =
                || next.is_some() || left.is_some_and(|left| left.is_zero() || is_urgent());
            if !sealed.is_empty() || is_due() {
                if sealed.is_empty() {
                    sealed = self.seal(next);
                }
                is_running = sealed.is_empty() || self.commit(&mut sealed, next.is_some());
                self.first_write_at = watermarks.is_pending().then_some(now);
                if is_running && let Some(is_tracked) = next {
                    self.consumer.end_generation(is_tracked);
                }
                let pinned = sealed.iter().map(SealedCommit::pinned).sum();
                consumed = (sealed.into_iter().flat_map(|commit| commit.chunks).collect(), pinned);
            } else if is_closing {
                break;
            } else {
                is_running = self.retry_until_success(|this| this.consumer.idle());
                if idle_for >= IDLE && self.first_write_at.is_none() {
                    commits.throttle.free_spare_chunks();
                    self.table = Vec::new();
                }
                self.poll(&mut spin);
                self.parker.park_timeout(left.map_or(TICK, |left| left.min(TICK)));
            }
            self.update_throttle(consumed);
        }
        self.consumer.finish();
    }

    /// Seals the open commit, and returns the commits that must be made.
    fn seal(&self, next: Option<bool>) -> Vec<SealedCommit> {
        self.commits.alignment.seal_with(|label, is_forced| {
            let mut sealed = self.commits.sequencer.seal(&*self.writers, next);
            let last = sealed.last_mut().expect("a commit was sealed");
            last.label = label;
            if last.is_empty() && !is_forced {
                sealed.pop();
            }
            sealed
        })
    }

    /// Polls for the next commit in sync mode, where waking a thread takes about as long as a
    /// commit.
    fn poll(&self, spin: &mut Spin) {
        if !self.commits.is_sync || self.last_commit.elapsed() >= SPIN {
            return;
        }
        while spin.goes_on(self.last_commit.elapsed(), SPIN) {
            if self.commits.watermarks.is_wanted() {
                return spin.found_work();
            }
            std::hint::spin_loop();
        }
        spin.slept();
    }

    /// Recycles the chunks and the pinned bytes of a consumed commit, and applies new limits.
    fn update_throttle(&mut self, consumed: (Vec<BufferChunk>, usize)) {
        let limits = self.consumer.limits();
        self.commits.throttle.update(consumed, limits, self.commits.watermarks.fault());
    }

    /// Hands commits to the consumer. Returns false if the store closed before the consumer
    /// succeeded.
    fn commit(&mut self, sealed: &mut [SealedCommit], ends_generation: bool) -> bool {
        for commit in sealed.iter_mut() {
            self.consumer.prepare(commit, ends_generation);
            commit.deduplicate(&mut self.table, |hash| self.consumer.add_key(hash));
        }
        let last = sealed[sealed.len() - 1].commit;
        let is_consumed = self.retry_until_success(|this| {
            let consumed = this.consumer.consume(sealed);
            this.commits.watermarks.report(consumed.clone().map(|()| last));
            consumed
        });
        self.last_commit = Instant::now();
        is_consumed
    }

    /// Calls `attempt` until it succeeds. Returns false if it fails in a store that is closing.
    fn retry_until_success(&mut self, mut attempt: impl FnMut(&mut Self) -> Result<()>) -> bool {
        let (mut pause, mut has_failed) = (Duration::from_millis(1), false);
        loop {
            let is_closing = self.commits.is_closing();
            let Err(error) = attempt(self) else {
                if has_failed {
                    tracing::info!("commits succeed again");
                }
                return true;
            };
            if is_closing {
                let last = self.commits.watermarks.durable();
                tracing::error!("the writes since commit {last} are lost: {error}");
                return false;
            } else if !has_failed {
                tracing::error!("writes are refused until a commit succeeds: {error}");
                has_failed = true;
            }
            self.update_throttle(Default::default());
            std::thread::sleep(pause);
            pause = (2 * pause).min(TICK);
        }
    }
}
