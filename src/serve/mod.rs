//! The daemon: a store, a Unix socket on which clients attach, and workers that serve their rings.
//! Event loops serve the clients of other protocols.

mod access;
mod admit;
mod connection;
pub(crate) mod doors;
mod handover;
mod health;
mod listener;
mod mailbox;
mod metrics;
mod outbox;
mod pacing;
mod shared;
mod sockets;
mod startup;
mod system;
mod systemd;
mod upload;
mod worker;

pub(crate) use access::Readers;
pub(crate) use doors::Password;
pub(crate) use listener::{Address, Ownership};
pub(crate) use startup::{cgroup_warning, place_loops, place_workers};

use crate::store::{Engine, Options, spawn};
use connection::Connection;
use doors::{Arrival, EventLoop, Hall};
use handover::Handover;
use listener::Listener;
use mailbox::Mailbox;
use metrics::TallyPages;
use nibble_layout::error::{Error, Result};
use nibble_layout::hash::HashKind;
use nibble_layout::shape::LAYOUT_VERSION;
use nibble_numa::SocketId;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use sd_notify::NotifyState;
use shared::{Life, StatusPage};
use sockets::Sockets;
use startup::{describe_directory, describe_pools, prepare_options};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use systemd::{Passed, Ticker};
use worker::Worker;

/// A large value that makes no progress for this long is dropped with its connection.
const STALL: Duration = Duration::from_secs(30);

/// How to serve.
pub(crate) struct Settings {
    pub socket: PathBuf,
    pub ownership: Ownership,
    pub readers: Readers,
    pub max_clients: u64,
    pub metrics: Option<Address>,
    pub resp: Vec<Address>,
    pub memcached: Vec<Address>,
    /// What the clients of those two must know,
    pub password: Option<Password>,
    /// or whether other hosts may come in without one.
    pub no_password: bool,
    /// By default, SipHash if keys can come over TCP.
    pub hash: Option<HashKind>,
    /// Workers for each socket. By default, one for every four cores. Also event loops, which by
    /// default each core has.
    pub workers: Option<usize>,
    pub store: Options,
}

/// What the daemon's threads share.
struct Daemon {
    engine: Arc<Engine>,
    status: Arc<StatusPage>,
    tally: Arc<TallyPages>,
    mailboxes: Vec<Arc<Mailbox<Box<Connection>>>>,
    loops: Vec<Arc<Mailbox<Arrival>>>,
    layout: u32,
    stall: Duration,
    stopping: AtomicBool,
    /// When something was last logged that clients can cause at will.
    warned: Mutex<Option<Instant>>,
}

impl Daemon {
    /// Logs a warning, unless one was logged within the last second.
    fn warn_rarely(&self, warning: std::fmt::Arguments<'_>) {
        let mut warned = self.warned.lock().expect("no holder panics");
        if warned.is_none_or(|last| last.elapsed() >= Duration::from_secs(1)) {
            tracing::warn!("{warning}");
            *warned = Some(Instant::now());
        }
    }

    /// The worker of `socket` that has the fewest connections.
    fn least_busy(&self, socket: SocketId) -> &Mailbox<Box<Connection>> {
        let local = self.mailboxes.iter().filter(|mailbox| mailbox.socket == socket);
        local.min_by_key(|mailbox| mailbox.load()).unwrap_or(&self.mailboxes[0])
    }
}

/// Serves until SIGTERM or SIGINT.
pub(crate) fn run(mut settings: Settings) -> Result<()> {
    // SAFETY: a process runs one daemon.
    let mut passed = unsafe { Passed::receive() }?;
    // Blocked before any thread starts, so that they reach only the descriptor.
    let stop = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    let signals =
        stop.thread_block().and_then(|()| SignalFd::with_flags(&stop, SfdFlags::SFD_CLOEXEC));
    let signals = signals.map_err(|cause| Error::os("watch for signals", cause))?;
    // SAFETY: no thread has been started.
    unsafe { system::tune_allocator(settings.store.budget()) };
    // A file that reaches `ulimit -f` then fails its write, as on a full disk.
    let _ = SigSet::from(Signal::SIGXFSZ).thread_block();
    let (patience, began) = (Ticker::extending_timeout()?, Instant::now());

    let (topology, budget) = (settings.store.topology()?, settings.store.budget());
    cgroup_warning(budget).inspect(|warning| tracing::warn!("{warning}"));
    let places = place_workers(&topology, settings.workers, budget);
    let loops = place_loops(&topology, settings.workers, budget);
    let threads = places.len() + topology.sockets().len().max(settings.store.pools.len()) + 2;
    let mut handover = Handover::receive(&mut passed, &settings.store);
    let sockets = Sockets::open(&settings, passed)?;
    let loops = if sockets.doors.is_empty() { Vec::new() } else { loops };
    prepare_options(
        &mut settings.store,
        threads + loops.len() + usize::from(settings.metrics.is_some()),
        stop,
    );
    let by_default = if sockets.has_tcp_door() { HashKind::Sip } else { HashKind::Fast };
    settings.store.hash = settings.hash.unwrap_or(by_default);
    settings.store.is_hash_given = settings.hash.is_some();
    let store = handover.open(&settings.store, topology)?;
    describe_pools(&store.engine, began.elapsed());
    describe_directory(&store.engine, began.elapsed());
    drop(patience);

    let engine = store.engine.clone();
    let served = serve(&settings, &engine, [&places, &loops], &sockets, &signals);
    let _patience = Ticker::extending_timeout();
    drop(store);
    handover.leave(&engine);
    tracing::info!("stopped");
    served.and(engine.unsaved_fault().map_or(Ok(()), Err))
}

/// The threads that serve rings and doors. They stop when this is dropped.
struct Workers {
    daemon: Arc<Daemon>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    fn start(daemon: &Arc<Daemon>, hall: &Arc<Hall>) -> Result<Self> {
        let mut workers = Self { daemon: daemon.clone(), threads: Vec::new() };
        for id in 0..daemon.mailboxes.len() {
            let worker = Worker::new(daemon.clone(), id)?;
            workers.threads.push(spawn(format!("worker-{id}"), move || worker.run())?);
        }
        for id in 0..daemon.loops.len() {
            let (daemon, hall, epoll) = (daemon.clone(), hall.clone(), daemon.loops[id].epoll()?);
            workers.threads.push(spawn(format!("loop-{id}"), move || {
                EventLoop::new(daemon, hall, id, epoll).run()
            })?);
        }
        Ok(workers)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.daemon.stopping.store(true, SeqCst);
        self.daemon.mailboxes.iter().for_each(|mailbox| mailbox.ring());
        self.daemon.loops.iter().for_each(|mailbox| mailbox.ring());
        self.threads.drain(..).for_each(|worker| _ = worker.join());
    }
}

fn mailboxes<T>(places: &[SocketId]) -> Result<Vec<Arc<Mailbox<T>>>> {
    places.iter().enumerate().map(|(id, &socket)| Mailbox::new(id, socket)).collect()
}

/// When this returns, no thread but the store's own is at work on it, and clients know of the end.
fn serve(
    settings: &Settings,
    engine: &Arc<Engine>,
    [places, loops]: [&[SocketId]; 2],
    sockets: &Sockets,
    signals: &SignalFd,
) -> Result<()> {
    let (tuning, tally) =
        (&settings.store.tuning, Arc::new(TallyPages::new(&engine.logs.topology)?));
    let daemon = Arc::new(Daemon {
        engine: engine.clone(),
        status: Arc::new(StatusPage::new()?),
        tally: tally.clone(),
        mailboxes: mailboxes(places)?,
        loops: mailboxes(loops)?,
        warned: Mutex::default(),
        layout: tuning.layout.unwrap_or(LAYOUT_VERSION),
        stall: tuning.stall_millis.map_or(STALL, Duration::from_millis),
        stopping: AtomicBool::new(false),
    });
    let gate = admit::Gate::new(daemon.clone(), settings)?;
    let doors: Vec<_> = sockets
        .doors
        .iter()
        .filter_map(|(door, listener)| Some((*door, listener.address()?)))
        .collect();
    let hall = Arc::new(Hall::new(
        settings.password.clone(),
        doors.clone(),
        loops.len(),
        gate.max_clients(),
    ));
    let counts = hall.clone();
    engine.more_stats.get_or_init(|| {
        Box::new(move |stats| {
            tally.add_to(stats);
            counts.add_to(stats);
        })
    });
    let _life = Life::begin(daemon.status.clone())?;
    let _workers = Workers::start(&daemon, &hall)?;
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
    doors.iter().for_each(|(door, address)| tracing::info!("{} at {address}", door.name()));
    let budget = engine.logs.plan.budget >> 20;
    tracing::info!(
        "serving on {}: {budget} MiB of memory at most, {} worker(s)",
        address(&sockets.clients),
        places.len()
    );
    systemd::notify(&[NotifyState::Ready, NotifyState::Status(&daemon.status_line())]);
    loop {
        let files = [signals.as_fd(), sockets.clients.as_fd()]
            .into_iter()
            .chain(sockets.doors.iter().map(|(_, listener)| listener.as_fd()));
        let mut ready: Vec<_> = files.map(|file| PollFd::new(file, PollFlags::POLLIN)).collect();
        if poll(&mut ready, PollTimeout::NONE).is_ok() && ready[0].any() == Some(true) {
            systemd::notify(&[NotifyState::Stopping, NotifyState::Status("stopping")]);
            return Ok(());
        }
        let accept =
            |listener: &Listener, ready: &PollFd<'_>| ready.any()?.then(|| listener.accept())?;
        if let Some(socket) = accept(&sockets.clients, &ready[1]) {
            gate.admit(socket.into());
        }
        for ((door, listener), ready) in sockets.doors.iter().zip(&ready[2..]) {
            if let Some(socket) = accept(listener, ready) {
                gate.admit_at(*door, socket);
            }
        }
    }
}
