//! Opens a store's data directory: replays its logs, and starts the threads that work on it.

use super::committer::{Committer, Generation, KEY_WEIGHT};
use super::flusher::{self, Flush};
use super::loader::{Loader, Purpose};
use super::{Loan, fetch, gate, listing, merger, tier};
use crate::disk::{Commits, Directory, Folder, Identity, Place, Rank, RealFolder, Sizes};
use crate::meter::Meter;
use crate::store::{Engine, Options, random, spawn};
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::hash::HashKind;
use nibble_layout::record::Expiry;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// The threads that list keys.
const LISTERS: usize = 2;
/// The stacks of all threads, as far as they are used.
const STACKS: u64 = 512 << 10;
/// A replay flushes for the first time when it has filled this share of the memory.
const FIRST_FLUSH: f64 = 0.85;
const REPORT_PERIOD: Duration = Duration::from_millis(100);

/// Opens the directory, if the store is to have one.
pub(in crate::store) fn open_directory(options: &Options) -> Result<Option<Directory>> {
    let folder: Arc<dyn Folder> = match (&options.folder, &options.data_dir) {
        (Some(folder), _) => folder.clone(),
        (None, Some(path)) => Arc::new(RealFolder::create(path)?),
        (None, None) => return Ok(None),
    };
    let sizes = Sizes::new(
        options.tuning.data_bytes.unwrap_or(options.budget()),
        options.disk,
        options.keep_commits,
        options.tuning.disk_unit,
    );
    let identity = Identity { salt: random(), hash: options.hash, seed: [random(), random()] };
    let directory = Directory::open(Place::new(folder), sizes, identity)?;
    let (path, usage) = (directory.place.path(), directory.usage());
    let name = |kind| if kind == HashKind::Sip { "sip" } else { "fast" };
    let least_memory = (4 * usage.runs.fences).max(usage.runs.sums.largest);
    let (kind, message) = match directory.identity.hash {
        hash if hash != options.hash && options.is_hash_given => (
            ErrorKind::InvalidInput,
            format!(
                "{path:?} is ordered by --hash {}; leave the flag out, or dump its keys and load them into a new directory",
                name(hash)
            ),
        ),
        _ if options.disk.is_some_and(|limit| usage.runs.bytes.max(usage.logs) > limit) => (
            ErrorKind::Full,
            format!(
                "{path:?} holds {} MiB, which is more than --disk; raise that",
                usage.bytes().div_ceil(1 << 20)
            ),
        ),
        _ if least_memory > sizes.memory + sizes.memory / 8 => (
            ErrorKind::Full,
            format!(
                "the index or the largest value of {path:?} does not fit; raise --memory to over {} MiB",
                least_memory.div_ceil(1 << 20)
            ),
        ),
        HashKind::Fast if options.hash == HashKind::Sip => {
            tracing::warn!(
                "{path:?} was made with --hash fast, so clients that can guess its seed can make keys collide"
            );
            return Ok(Some(directory));
        }
        _ => return Ok(Some(directory)),
    };
    Err(Error::new(kind, message))
}

/// The memory that is set aside for commits, flushes, merges and cold reads.
pub(in crate::store) fn reserve(sizes: &Sizes, options: &Options) -> u64 {
    // Two generations, of up to one and a half times the usual size.
    let ranks = 3 * sizes.generation / KEY_WEIGHT * 8;
    let buffers = sizes.buffers() + (fetch::depth(sizes) * fetch::READ_BYTES) as u64 + STACKS;
    let notes = (gate::capacity(sizes) * 3 / 2 + tier::marks_bytes(sizes)) as u64;
    notes + ranks + if options.tuning.segment.is_some() { 0 } else { buffers }
}

/// Replays logs as writes that are durable already.
struct Replay<'a> {
    engine: &'a Engine,
    loader: Loader<'a>,
    generation: Generation,
    has_flushed: bool,
}

impl Replay<'_> {
    fn commit(&mut self, commits: &mut Commits, clears: bool) -> Result<()> {
        let (durable, now) = (self.engine.durable(), Expiry::now());
        if clears {
            self.loader.finish()?;
            self.engine.clear_with(|| durable.tier.note_clear(durable.journal.generation()));
            (self.generation.ranks, self.generation.clears) = (Vec::new(), true);
        }
        self.generation.bytes += 1;
        while commits.entries.advance()? {
            let entry = commits.entries.entry();
            let (hash, size) =
                (self.engine.image().hash(entry.key), (entry.key.len() + entry.len + 16) as u64);
            if self.must_flush(size) {
                self.flush(false)?;
            }
            self.generation.bytes += size;
            self.generation.ranks.push(Rank::of(hash));
            self.loader.add(hash, &mut commits.entries, now)?;
        }
        Ok(())
    }

    /// Whether an entry of `size` bytes must wait for a flush. Logs that were written with as much
    /// memory need none, and so can be replayed on a disk that is full.
    #[inline(always)]
    fn must_flush(&mut self, size: u64) -> bool {
        let (budget, ranks) = (&self.engine.logs.budget, &mut self.generation.ranks);
        if self.has_flushed {
            return self.generation.size() + size
                > self.engine.durable().directory.sizes.generation;
        }
        let most = budget.limit() as usize / 16 / size_of::<Rank>();
        let has_too_many = ranks.len() >= most && {
            ranks.sort_unstable();
            ranks.dedup();
            ranks.len() > most * 3 / 4
        };
        has_too_many || (budget.used() + size) as f64 > budget.limit() as f64 * FIRST_FLUSH
    }

    /// Lets what has been replayed leave memory. The logs stay, and are replayed again after a crash.
    fn flush(&mut self, ends_tracking: bool) -> Result<()> {
        self.loader.finish()?;
        let (durable, written) = (self.engine.durable(), std::mem::take(&mut self.generation));
        let number = durable.journal.generation();
        durable.journal.skip_generation(!ends_tracking);
        durable.ledger().written = number;
        // Only a checkpoint has all that the logs hold.
        let first_log = if ends_tracking { u64::MAX } else { 0 }.min(durable.directory.next_file());
        let mut flush = Flush {
            number,
            written,
            is_tracked: true,
            writes_all: ends_tracking,
            is_next_tracked: !ends_tracking,
            first_log,
            deleted: 0,
        };
        self.has_flushed = true;
        self.engine.flush(&mut flush, &mut Rank(0))
    }
}

impl Engine {
    /// Returns the generation that the logs amount to.
    fn replay(&self, meter: &Meter<'_>) -> Result<Generation> {
        let (durable, total) = (self.durable(), self.durable().directory.usage().logs);
        if durable.directory.edition().totals.runs > 0 {
            durable.tier.declare_cold(self.image());
        }

        let mut replay = Replay {
            engine: self,
            loader: Loader::new(self, Purpose::Replay),
            generation: Generation::default(),
            has_flushed: false,
        };
        let (mut done, mut reported) = (0, Instant::now());
        let report = |done| {
            meter.watcher.filter(|_| total > 0).map(|watcher| watcher("replaying", done, total))
        };
        report(0);
        for commits in durable.directory.logs() {
            let mut commits = commits?;
            while let Some(heading) = commits.advance()? {
                replay.commit(&mut commits, heading.clears)?;
                if reported.elapsed() >= REPORT_PERIOD {
                    (_, reported) = (report(done + commits.position()), Instant::now());
                }
            }
            done += commits.position();
        }
        replay.loader.finish()?;
        report(total);
        durable.directory.condemn_strays()?;
        if durable.discards && (total > 0 || self.is_partial()) {
            // What does not come back now is evicted, and must not come back after a crash either.
            self.warm_all()?;
            durable.tier.give_up_cold(self.image());
            replay.flush(true)?;
        } else if total == 0 && !self.is_partial() {
            durable.tier.give_up_cold(self.image());
            durable.tier.note_flush(0, true, false);
            durable.journal.stop_tracking();
        }
        let mut loan = Loan::new(&self.logs.budget);
        replay.generation.ranks.shrink_to_fit();
        loan.resize(8 * replay.generation.ranks.len() as u64);
        Ok(Generation { _loan: Some(loan), ..replay.generation })
    }

    /// Recovers the store, whose compactors must be running, and adds its other threads to `threads`.
    pub(in crate::store) fn start_durably(
        self: &Arc<Self>,
        meter: &Meter<'_>,
        threads: &mut Vec<JoinHandle<()>>,
    ) -> Result<()> {
        let mut committer = Committer::new(self.clone(), self.replay(meter)?)?;
        // On a disk that is full, it serves reads until there is room.
        let has_begun = committer.begin().is_ok();
        let mut start = |name: String, work: Box<dyn FnOnce(&Self) + Send>| {
            let engine = self.clone();
            spawn(name, move || work(&engine)).map(|thread| threads.push(thread))
        };
        start("committer".into(), Box::new(move |_| committer.run(has_begun)))?;
        start("flusher".into(), Box::new(flusher::run))?;
        start("merger".into(), Box::new(merger::run))?;
        for (nth, fetcher) in fetch::fetchers(self).into_iter().enumerate() {
            start(
                format!("fetcher-{nth}"),
                Box::new(move |engine| fetch::run(engine, nth, fetcher)),
            )?;
        }
        (0..LISTERS).try_for_each(|nth| start(format!("lister-{nth}"), Box::new(listing::run)))
    }
}
