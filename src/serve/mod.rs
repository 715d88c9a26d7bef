//! The daemon: a store, a Unix socket on which clients attach, and workers that serve their rings.

mod access;
mod admit;
mod connection;
mod handover;
mod health;
mod listener;
mod metrics;
mod outbox;
mod pacing;
mod shared;
mod system;
mod systemd;
mod upload;
mod worker;

pub(crate) use access::Readers;
pub(crate) use listener::{Address, Ownership};

use crate::pool::Medium;
use crate::store::{Engine, Options, spawn};
use handover::Handover;
use listener::Listener;
use metrics::TallyPages;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::shape::LAYOUT_VERSION;
use nibble_layout::status::MAX_WORKERS;
use nibble_numa::{SocketId, Topology, host};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use sd_notify::NotifyState;
use shared::{Life, StatusPage};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use systemd::{Passed, Ticker};
use worker::{Mailbox, Worker};

/// What the process may grow by outside the store: code that is paged in, and scratch space.
const PROCESS_GROWTH: u64 = 2 << 20;
/// The stack and buffers of one thread.
const THREAD_BYTES: u64 = 192 << 10;
/// The part of the budget that is kept for connections to a full store.
const HEADROOM: u64 = 1 << 20;
/// A large value that makes no progress for this long is dropped with its connection.
const STALL: Duration = Duration::from_secs(30);

/// How to serve.
pub(crate) struct Settings {
    pub socket: PathBuf,
    pub ownership: Ownership,
    pub readers: Readers,
    pub max_clients: u64,
    pub metrics: Option<Address>,
    /// Workers for each socket. By default, one for every four cores.
    pub workers: Option<usize>,
    pub store: Options,
}

/// What the daemon's threads share.
struct Daemon {
    engine: Arc<Engine>,
    status: Arc<StatusPage>,
    tally: Arc<TallyPages>,
    mailboxes: Vec<Arc<Mailbox>>,
    layout: u32,
    stall: Duration,
    stopping: AtomicBool,
}

impl Daemon {
    /// The worker of `socket` that has the fewest connections.
    fn least_busy(&self, socket: SocketId) -> &Mailbox {
        let local = self.mailboxes.iter().filter(|mailbox| mailbox.socket == socket);
        local.min_by_key(|mailbox| mailbox.load()).unwrap_or(&self.mailboxes[0])
    }
}

/// The socket of each worker.
pub(crate) fn place_workers(
    topology: &Topology,
    each: Option<usize>,
    budget: u64,
) -> Vec<SocketId> {
    let sockets = topology.sockets();
    let affordable = (budget / 64 / THREAD_BYTES) as usize / sockets.len();
    let count = |cores: usize| {
        each.unwrap_or((cores / 4).min(affordable)).min(MAX_WORKERS / sockets.len()).max(1)
    };
    let workers = sockets
        .iter()
        .enumerate()
        .flat_map(|(id, socket)| vec![SocketId(id); count(socket.cores.len())]);
    workers.take(MAX_WORKERS).collect()
}

/// What to say if the control group allows less than `budget`.
pub(crate) fn cgroup_warning(budget: u64) -> Option<String> {
    let (budget, limit) =
        (budget >> 20, host::cgroup_limit().filter(|&limit| limit < budget)? >> 20);
    Some(format!(
        "--memory is {budget} MiB, but the control group allows {limit} MiB: the kernel may kill the daemon as it fills"
    ))
}

/// Says what each pool guarantees, and what it held.
fn describe_pools(engine: &Engine, took: Duration) {
    let Some(pools) = engine.logs.memory.pools() else { return };
    for (pool, site) in pools.members.iter().zip(&engine.logs.plan.sites) {
        let (path, size, how) = (&pool.path, pool.range.len() >> 20, pool.mechanism());
        tracing::info!(
            "pool {path:?}: {size} MiB for node {}, with {how} ({})",
            site.node,
            pool.medium.guarantee()
        );
        if pool.medium == (Medium::Disk { copies_on_write: true }) {
            tracing::warn!(
                "{path:?} lies on a copy-on-write file system, which cannot set room aside: if that fills up, the daemon is killed"
            );
        }
    }
    tracing::info!("recovered {} keys in {took:.3?}", engine.stats().get("keys").unwrap_or(0));
}

/// The sockets: those that systemd has passed, and otherwise new ones.
struct Sockets {
    clients: Listener,
    metrics: Option<Listener>,
}

impl Sockets {
    fn open(settings: &Settings, mut passed: Passed) -> Result<Self> {
        let (metrics, mut others) =
            (passed.take("metrics").map(Listener::adopt), passed.rest().map(Listener::adopt));
        let clients = others.next().unwrap_or_else(|| {
            if !settings.readers.is_empty() && settings.ownership.mode & 0o022 == 0 {
                tracing::warn!("read-only users cannot connect, since no one but the daemon's may; set --socket-group");
            }
            Listener::bind(&settings.socket, settings.ownership)
        })?;
        if others.next().is_some() || !matches!(clients.address(), Some(Address::Unix(_))) {
            let message =
                "systemd must pass one Unix socket for clients, and may pass one named \"metrics\"";
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let own =
            || settings.metrics.as_ref().map(|address| Listener::at(address, settings.ownership));
        Ok(Self { clients, metrics: metrics.or_else(own).transpose()? })
    }
}

/// Adds to the store's options what the process around it needs and does.
fn prepare_options(options: &mut Options, threads: usize, stop: SigSet) {
    options.process_bytes =
        host::resident_memory() + PROCESS_GROWTH + threads as u64 * THREAD_BYTES;
    options.headroom = HEADROOM;
    let has_pools = !options.pools.is_empty();
    let (watcher, pause) =
        (options.watcher.0.take(), Duration::from_millis(options.tuning.recovery_millis));
    options.watcher.0 = Some(Arc::new(move |stage, done, total| {
        watcher.as_ref().inspect(|watcher| watcher(stage, done, total));
        systemd::notify(&[NotifyState::Status(&format!("{stage}: {} %", done * 100 / total))]);
        std::thread::sleep(pause);
        // Pools can be left at any moment, as by a crash. Keys that are being copied would be lost.
        if has_pools && system::is_pending(&stop) {
            tracing::info!("stopped during recovery");
            std::process::exit(0);
        }
    }));
}

/// Serves until SIGTERM or SIGINT.
pub(crate) fn run(mut settings: Settings) -> Result<()> {
    // Blocked before any thread starts, so that they reach only the descriptor.
    let stop = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    let mut passed = Passed::receive()?;
    let signals =
        stop.thread_block().and_then(|()| SignalFd::with_flags(&stop, SfdFlags::SFD_CLOEXEC));
    let signals = signals.map_err(|cause| Error::os("watch for signals", cause))?;
    system::tune_allocator();
    let (patience, began) = (Ticker::extending_timeout()?, Instant::now());

    let (topology, budget) = (settings.store.topology()?, settings.store.budget());
    cgroup_warning(budget).inspect(|warning| tracing::warn!("{warning}"));
    let places = place_workers(&topology, settings.workers, budget);
    let threads = places.len() + topology.sockets().len().max(settings.store.pools.len()) + 2;
    prepare_options(&mut settings.store, threads + usize::from(settings.metrics.is_some()), stop);
    let mut handover = Handover::receive(&mut passed, &settings.store);
    let sockets = Sockets::open(&settings, passed)?;
    let store = handover.open(&settings.store, topology)?;
    describe_pools(&store.engine, began.elapsed());
    drop(patience);

    let engine = store.engine.clone();
    let served = serve(&settings, &engine, &places, &sockets, &signals);
    let _patience = Ticker::extending_timeout();
    drop(store);
    handover.leave(&engine);
    tracing::info!("stopped");
    served
}

/// The threads that serve rings. They stop when this is dropped.
struct Workers {
    daemon: Arc<Daemon>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    fn start(daemon: &Arc<Daemon>) -> Result<Self> {
        let mut workers = Self { daemon: daemon.clone(), threads: Vec::new() };
        for id in 0..daemon.mailboxes.len() {
            let worker = Worker::new(daemon.clone(), id)?;
            workers.threads.push(spawn(format!("worker-{id}"), move || worker.run())?);
        }
        Ok(workers)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.daemon.stopping.store(true, SeqCst);
        self.daemon.mailboxes.iter().for_each(|mailbox| mailbox.ring());
        self.threads.drain(..).for_each(|worker| _ = worker.join());
    }
}

/// When this returns, no thread but the store's own is at work on it, and clients know of the end.
fn serve(
    settings: &Settings,
    engine: &Arc<Engine>,
    places: &[SocketId],
    sockets: &Sockets,
    signals: &SignalFd,
) -> Result<()> {
    let (tuning, tally) =
        (&settings.store.tuning, Arc::new(TallyPages::new(&engine.logs.topology)?));
    let daemon = Arc::new(Daemon {
        engine: engine.clone(),
        status: Arc::new(StatusPage::new()?),
        tally: tally.clone(),
        mailboxes: places
            .iter()
            .enumerate()
            .map(|(id, &socket)| Mailbox::new(id, socket))
            .collect::<Result<_>>()?,
        layout: tuning.layout.unwrap_or(LAYOUT_VERSION),
        stall: tuning.stall_millis.map_or(STALL, Duration::from_millis),
        stopping: AtomicBool::new(false),
    });
    engine.more_stats.get_or_init(|| Box::new(move |stats| tally.add_to(stats)));
    let door = admit::Door::new(daemon.clone(), settings)?;
    let _life = Life::begin(daemon.status.clone())?;
    let _workers = Workers::start(&daemon)?;
    let _metrics = sockets
        .metrics
        .as_ref()
        .map(|listener| metrics::Server::start(listener, daemon.clone()))
        .transpose()?;
    let _watchdog = health::watch(daemon.clone())?;

    let address = |listener: &Listener| {
        listener.address().map_or(String::new(), |address| address.to_string())
    };
    sockets.metrics.as_ref().inspect(|listener| tracing::info!("metrics at {}", address(listener)));
    let budget = engine.logs.plan.budget >> 20;
    tracing::info!(
        "serving on {}: {budget} MiB of memory at most, {} worker(s)",
        address(&sockets.clients),
        places.len()
    );
    systemd::notify(&[NotifyState::Ready, NotifyState::Status(&daemon.status_line())]);
    loop {
        let mut ready = [signals.as_fd(), sockets.clients.as_fd()]
            .map(|file| PollFd::new(file, PollFlags::POLLIN));
        if poll(&mut ready, PollTimeout::NONE).is_ok() && ready[0].any() == Some(true) {
            systemd::notify(&[NotifyState::Stopping, NotifyState::Status("stopping")]);
            return Ok(());
        }
        if let Some(socket) = sockets.clients.accept() {
            door.admit(socket.into());
        }
    }
}
