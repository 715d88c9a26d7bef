//! The daemon: a store, a Unix socket on which clients attach, and workers that serve their rings.

mod admit;
mod connection;
mod listener;
mod outbox;
mod pacing;
mod shared;
mod system;
mod upload;
mod worker;

use crate::pool::Medium;
use crate::store::{Engine, Options, Store, spawn};
use listener::Listener;
use nibble_layout::error::{Error, Result};
use nibble_layout::shape::LAYOUT_VERSION;
use nibble_layout::status::MAX_WORKERS;
use nibble_numa::{SocketId, Topology, host};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use shared::{Life, StatusPage};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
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
    pub socket_mode: u32,
    /// Workers for each socket. By default, one for every four cores.
    pub workers: Option<usize>,
    pub store: Options,
}

/// What the daemon's threads share.
struct Daemon {
    engine: Arc<Engine>,
    status: Arc<StatusPage>,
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

/// Serves until SIGTERM or SIGINT.
pub(crate) fn run(settings: Settings) -> Result<()> {
    // Blocked before any thread starts, so that they reach only the descriptor.
    let stop = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    let signals =
        stop.thread_block().and_then(|()| SignalFd::with_flags(&stop, SfdFlags::SFD_CLOEXEC));
    let signals = signals.map_err(|cause| Error::os("watch for signals", cause))?;
    system::tune_allocator();

    let mut options = settings.store;
    let (topology, budget) = (options.topology()?, options.budget());
    cgroup_warning(budget).inspect(|warning| tracing::warn!("{warning}"));
    let places = place_workers(&topology, settings.workers, budget);
    let threads = (places.len() + topology.sockets().len() + 2) as u64;
    options.process_bytes = host::resident_memory() + PROCESS_GROWTH + threads * THREAD_BYTES;
    options.headroom = HEADROOM;
    let (watcher, began) = (options.watcher.0.take(), Instant::now());
    options.watcher.0 = Some(Arc::new(move |stage, done, total| {
        watcher.as_ref().inspect(|watcher| watcher(stage, done, total));
        // Recovery can be cut off anywhere, as by a crash.
        if system::is_pending(&stop) {
            tracing::info!("stopped during recovery");
            std::process::exit(0);
        }
    }));
    let store = Store::open_on(&options, topology)?;
    describe_pools(&store.engine, began.elapsed());

    let daemon = Arc::new(Daemon {
        engine: store.engine.clone(),
        status: Arc::new(StatusPage::new()?),
        mailboxes: places
            .iter()
            .enumerate()
            .map(|(id, &socket)| Mailbox::new(id, socket))
            .collect::<Result<_>>()?,
        layout: options.tuning.layout.unwrap_or(LAYOUT_VERSION),
        stall: options.tuning.stall_millis.map_or(STALL, Duration::from_millis),
        stopping: AtomicBool::new(false),
    });
    let door = admit::Door::new(daemon.clone())?;
    let listener = Listener::bind(&settings.socket, settings.socket_mode)?;
    // Declared after the listener, so that clients know of our end before a successor can start.
    let life = Life::begin(daemon.status.clone())?;
    let mut workers = Vec::new();
    for id in 0..places.len() {
        let worker = Worker::new(daemon.clone(), id)?;
        workers.push(spawn(format!("worker-{id}"), move || worker.run())?);
    }
    tracing::info!(
        "serving on {:?}: {} MiB of memory at most, {} worker(s)",
        settings.socket,
        budget >> 20,
        places.len()
    );

    loop {
        let mut ready =
            [signals.as_fd(), listener.as_fd()].map(|file| PollFd::new(file, PollFlags::POLLIN));
        if poll(&mut ready, PollTimeout::NONE).is_ok() && ready[0].any() == Some(true) {
            break;
        }
        if let Some(socket) = listener.accept() {
            door.admit(socket);
        }
    }

    daemon.stopping.store(true, SeqCst);
    daemon.mailboxes.iter().for_each(|mailbox| mailbox.ring());
    workers.into_iter().for_each(|worker| _ = worker.join());
    drop((life, listener, store));
    daemon.engine.abandon();
    tracing::info!("stopped");
    Ok(())
}
