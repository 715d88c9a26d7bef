//! The parts of an open store, and the threads that work on it in the background.

use super::counters::{self, Count};
use super::durable::{self, Durable};
use super::growth::Growth;
use super::keeper::Keeper;
use super::lease::Leases;
use super::log::{Logs, Stakes};
use super::memory::{Memory, Source};
use super::plan::Plan;
use super::space::{Budget, Need};
use super::{Bequest, Options, janitor, random, recovery};
use crossbeam_utils::CachePadded;
use nibble_compactor::{Compactor, Usage};
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::image::Image;
use nibble_layout::recency::COVERED;
use nibble_layout::stats::Stats;
use nibble_numa::{CoreId, Topology};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

type MoreStats = dyn Fn(&mut Stats) + Send + Sync;

/// An open store. Every operation reads `logs`, so all that is written often lies apart.
pub(crate) struct Engine {
    pub logs: Arc<Logs>,
    _stakes: Stakes,
    pub leases: CachePadded<Leases>,
    pub(super) growth: CachePadded<Growth>,
    /// Adds the daemon's counters to the store's.
    pub more_stats: OnceLock<Box<MoreStats>>,
    /// For each socket of a cache, the age of what it would evict next.
    pub(super) ages: Box<[AtomicU64]>,
    /// Connections, for the daemon to count.
    pub clients: CachePadded<AtomicU64>,
    /// Whether nothing was written lately.
    pub(super) quiet: AtomicBool,
    /// Set when the threads of a data directory are to stop, and when the others are.
    pub(super) closing: AtomicBool,
    pub(super) closed: AtomicBool,
}

/// The background threads. They stop when this is dropped.
pub(super) struct Crew {
    engine: Arc<Engine>,
    threads: Vec<JoinHandle<()>>,
    /// Those of a data directory. They stop first, since they may wait for a compactor.
    disk_threads: Vec<JoinHandle<()>>,
}

impl Engine {
    /// Opens the store. If it takes `bequest` as it is, that is gone afterwards.
    pub(super) fn open(
        options: &Options,
        topology: Topology,
        bequest: &mut Option<Bequest<'_>>,
    ) -> Result<(Arc<Self>, Crew)> {
        Plan::check(options)?;
        let (pools, survey) = recovery::open_pools(options)?.unzip();
        let plan = Plan::new(options, &topology, pools.as_ref());
        let directory = durable::open_directory(options)?;
        let hash = directory.as_ref().map_or((options.hash, [random(), random()]), |directory| {
            (directory.identity.hash, directory.identity.seed)
        });
        let (source, inherited) =
            match bequest.take_if(|bequest| bequest.suits(&plan, options.hash)) {
                Some(bequest) => {
                    let (shape, Bequest { index, log, books, claim }) =
                        (bequest.shape().expect("it suits"), bequest);
                    (Source::Inherited { shape, index, log }, Some((books, claim)))
                }
                None => (pools.map_or(Source::New, Source::Pools), None),
            };
        let memory = Memory::new(&plan, hash, &topology, source)?;
        let reserve =
            directory.as_ref().map_or(0, |directory| durable::reserve(&directory.sizes, options));
        let dram = Arc::new(dram_budget(options, &plan, &memory, reserve)?);
        let durable = directory.map(|directory| {
            Box::new(Durable::new(directory, options, &dram, topology.sockets().len()))
        });
        let leases = Leases::new(options.view_limit.unwrap_or(plan.log_budget / 2) as usize);
        let logs =
            Arc::new(Logs::new(plan, topology.clone(), memory, dram, options.headroom, durable));
        let (growth, more_stats, clients, quiet, closing, closed) = Default::default();
        let ages = logs.plan.sockets().map(|_| AtomicU64::new(0)).collect();
        let engine = Arc::new(Self {
            ages,
            _stakes: logs.stakes(),
            logs,
            leases: leases.into(),
            growth,
            more_stats,
            clients,
            quiet,
            closing,
            closed,
        });
        match (&survey, inherited) {
            (Some(survey), _) => engine.restore(survey, &options.meter())?,
            (None, Some((books, claim))) => {
                engine.inherit(&books);
                claim()?;
            }
            (None, None) => engine.open_index()?,
        }
        let mut crew = Crew::start(engine.clone())?;
        if engine.logs.durable.is_some() {
            engine.start_durably(&options.meter(), &mut crew.disk_threads)?;
        }
        if survey.is_some() && engine.shrink_pools(options.pool_bytes())? {
            drop((survey, crew, engine));
            return Self::open(options, topology, bequest);
        }
        Ok((engine, crew))
    }

    #[inline(always)]
    pub fn image(&self) -> &Image {
        self.logs.memory.image()
    }

    /// Whether keys are removed to make room.
    pub fn is_cache(&self) -> bool {
        self.logs.plan.evicts && self.logs.durable.as_ref().is_none_or(|durable| durable.discards)
    }

    pub(super) fn total(&self, count: Count) -> u64 {
        counters::total(&self.logs.epochs, count)
    }

    /// Gives back the memory of a store that will not be used again. Idle clients would otherwise
    /// keep it, through their mappings. Views keep the log, and pools stay as they are.
    pub fn abandon(&self) {
        let memory = &self.logs.memory;
        self.leases.reap(&self.logs, true);
        for region in
            [memory.index()].into_iter().chain(memory.log().filter(|_| self.leases.pinned().0 == 0))
        {
            region.release(0..region.memory().len());
        }
    }

    /// Whether a refusal must wait for a large value that is on its way in or out.
    pub(super) fn awaits_transfer(&self) -> bool {
        self.logs.budget.awaits_transfer(self.leases.pinned().0)
    }

    /// No less than what would be available with no key left.
    pub(super) fn room_when_empty(&self) -> u64 {
        let (logs, leased) = (&self.logs, self.leases.pinned().1);
        let segments = (logs.plan.capacities.len() + 1) * logs.plan.segment;
        let connections = logs.memory.log().map_or(0, |_| logs.headroom.connection_bytes());
        logs.budget.limit().saturating_sub((segments + leased) as u64 + connections)
    }

    /// Whether the oldest waiter would get `need` if it tried now.
    pub(super) fn can_meet(&self, need: Need) -> bool {
        let in_a_head =
            |span| self.logs.head_with_room(self.logs.head_of(CoreId(0)), span).is_some();
        self.logs.budget.available() >= need.bytes || need.record.is_some_and(in_a_head)
    }
}

/// The memory that is left once all that has a fixed size is paid for.
fn dram_budget(options: &Options, plan: &Plan, memory: &Memory, reserve: u64) -> Result<Budget> {
    let tables = memory.shape.directory_end() + plan.segments() * (size_of::<Usage>() + 16);
    let recency = if plan.evicts { plan.log_budget / COVERED as u64 } else { 0 };
    // Page tables take 8 bytes for each small page.
    let fixed = options.process_bytes
        + options.headroom
        + tables as u64
        + recency
        + reserve
        + plan.budget / 512;
    let (logs, sockets) = (plan.capacities.len(), plan.grid.tables);
    let (least, what, advice) = match memory.pools() {
        Some(_) => (
            plan.page * sockets * 64,
            "these pools".into(),
            "delete keys, or raise --memory for the index",
        ),
        None if reserve > 0 => (
            plan.segment * (4 * logs + 6),
            "a data directory and its buffers".into(),
            "raise --memory",
        ),
        None => (
            plan.segment * (4 * logs + 2),
            format!("{logs} sockets"),
            "delete keys, raise --memory, or use --evict",
        ),
    };
    if plan.budget < fixed + least as u64 {
        let message = format!(
            "{what} need a memory budget of {} MiB or more",
            ((fixed + least as u64) >> 20) + 1
        );
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    Ok(Budget::new(options.tuning.data_bytes.unwrap_or(plan.budget - fixed), advice))
}

/// Starts a thread whose panic ends the process: it means a broken invariant, and writers would
/// otherwise wait for that thread for ever.
pub(crate) fn spawn(name: String, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let guarded = || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
            std::process::abort();
        }
    };
    std::thread::Builder::new()
        .name(name)
        .spawn(guarded)
        .map_err(|cause| Error::os("start a thread", cause))
}

impl Crew {
    fn start(engine: Arc<Engine>) -> Result<Self> {
        let mut crew =
            Self { engine: engine.clone(), threads: Vec::new(), disk_threads: Vec::new() };
        let keepers = engine
            .logs
            .plan
            .sockets()
            .map(|socket| Ok((socket, Keeper::new(engine.clone(), socket)?)));
        for (socket, keeper) in keepers.collect::<Result<Vec<_>>>()? {
            let logs = engine.logs.clone();
            crew.threads.push(spawn(format!("compactor-{}", socket.0), move || {
                logs.topology.pin_thread(logs.plan.sites[socket.0].home);
                Compactor::new(keeper).run();
            })?);
        }
        crew.threads.push(spawn("janitor".into(), move || janitor::run(&engine))?);
        let threads: Vec<_> = crew.threads.iter().map(|thread| thread.thread().clone()).collect();
        crew.engine
            .logs
            .separate_dram()
            .inspect(|dram| dram.set_crew(threads[threads.len() - 1..].into()));
        crew.engine.logs.budget.set_crew(threads);
        Ok(crew)
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        for (flag, threads) in [
            (&self.engine.closing, &mut self.disk_threads),
            (&self.engine.closed, &mut self.threads),
        ] {
            flag.store(true, SeqCst);
            self.engine.logs.durable.as_ref().inspect(|durable| durable.close());
            threads.iter().for_each(|thread| thread.thread().unpark());
            threads.drain(..).for_each(|thread| _ = thread.join());
        }
    }
}
