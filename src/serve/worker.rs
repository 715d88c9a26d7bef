//! A thread that serves rings on one socket: it spins while there is traffic, and then sleeps.

use super::connection::{Connection, Scratch, Turn};
use super::mailbox::{BELL, Mailbox};
use super::pacing::Pacing;
use super::{Daemon, system};
use nibble_layout::error::Result;
use nibble_layout::spin::Spin;
use nibble_layout::status::WorkerStatus;
use nibble_layout::sync::Backoff;
use nibble_numa::{CoreId, SocketId};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{MsgFlags, recv};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::Waker;
use std::time::{Duration, Instant};

/// How long a worker spins after the last request, as long as spinning pays.
const SPIN: Duration = Duration::from_micros(60);
/// A connection is polled on every round, and its client counts as running, for this long.
const HOT: Duration = Duration::from_micros(10);
/// The clock is read, and chores are done, after this many turns or this many rounds with none.
const QUICK_TURNS: usize = 16;
const IDLE_ROUNDS: usize = 48;
/// How many of the other connections each round polls.
const COLD_POLLS: usize = 2;
const COLD_POLLS_AFTER_LONG: usize = 256;
/// How often a busy worker looks at its sockets.
const SOCKET_PERIOD: Duration = Duration::from_millis(1);
/// How often it looks for stalled transfers, while there are any transfers.
const STALL_PERIOD: Duration = Duration::from_millis(250);

pub(super) struct Worker {
    daemon: Arc<Daemon>,
    mailbox: Arc<Mailbox<Box<Connection>>>,
    /// The log that takes the large values of its clients.
    log: SocketId,
    epoll: Epoll,
    /// The first `hot` of these had traffic just now.
    #[allow(clippy::vec_box, reason = "connections are large, and are swapped about")]
    connections: Vec<Box<Connection>>,
    hot: usize,
    next_cold: usize,
    pacing: Pacing<RawFd>,
    scratch: Scratch,
    now: Instant,
    last_work: Instant,
    last_sockets: Instant,
    last_stalls: Instant,
    blocked: bool,
    /// Where the client ran that was served last.
    latest_cpu: u32,
}

impl Worker {
    pub fn new(daemon: Arc<Daemon>, id: usize) -> Result<Self> {
        let mailbox = daemon.mailboxes[id].clone();
        let epoll = mailbox.epoll()?;
        let (logs, socket) = (&daemon.engine.logs, mailbox.socket);
        let cores = &logs.topology.sockets()[socket.0].cores;
        let (log, cores) = (logs.head(logs.head_of(cores[id % cores.len()])).socket, cores.len());
        let workers =
            daemon.mailboxes.iter().filter(|other| other.socket == mailbox.socket).count();
        let (pacing, now) =
            (Pacing::new(cores.saturating_sub(workers).div_ceil(workers)), Instant::now());
        let (connections, hot, next_cold, scratch, blocked) = Default::default();
        Ok(Self {
            daemon,
            mailbox,
            log,
            epoll,
            connections,
            hot,
            next_cold,
            pacing,
            scratch,
            now,
            last_work: now,
            last_sockets: now,
            last_stalls: now,
            blocked,
            latest_cpu: u32::MAX,
        })
    }

    fn status(&self) -> &WorkerStatus {
        &self.daemon.status.workers[self.mailbox.id]
    }

    pub fn run(mut self) {
        self.daemon.engine.logs.topology.pin_thread(self.mailbox.socket);
        system::shorten_time_slice();
        let (mut backoff, mut spin) = (Backoff::default(), Spin::default());
        while !self.daemon.stopping.load(Relaxed) {
            self.scratch.reading = self.daemon.engine.logs.epochs.read_clock();
            let worked = self.rounds();
            self.now = Instant::now();
            self.chores();
            if worked {
                (self.last_work, backoff) = (self.now, Backoff::default());
                spin.found_work();
            } else if std::mem::take(&mut self.blocked) {
                backoff.wait();
            } else if !self.pacing.is_empty() {
                // A sleeper's turn comes within a fraction of a millisecond.
            } else if self.shares_a_core() && self.pacing.should_move(self.now) {
                let topology = &self.daemon.engine.logs.topology;
                topology.leave_core(self.mailbox.socket, self.scratch.reading.1);
                self.pacing.note_move(self.now.elapsed());
            } else if self.shares_a_core() || !spin.goes_on(self.now - self.last_work, SPIN) {
                spin.slept();
                self.sleep();
            }
        }
    }

    /// Whether the latest client ran on this core. It cannot send while we spin.
    fn shares_a_core(&self) -> bool {
        self.latest_cpu == self.status().cpu.load(Relaxed)
    }

    /// Polls for a few microseconds, or until one turn has been long. Returns whether any advanced.
    #[inline(always)]
    fn rounds(&mut self) -> bool {
        let (mut turns, mut idle) = (0, 0);
        while turns < QUICK_TURNS
            && idle < IDLE_ROUNDS
            && !std::mem::take(&mut self.scratch.was_long)
        {
            if self.round() {
                (turns, idle) = (turns + 1, 0);
            } else {
                idle += 1;
                std::hint::spin_loop();
            }
        }
        turns > 0
    }

    /// Gives a turn to each hot connection and a few others. Returns whether any advanced.
    #[inline(always)]
    fn round(&mut self) -> bool {
        let mut worked = (0..self.hot).rev().fold(false, |worked, nth| self.poll(nth) | worked);
        let cold_polls = if self.scratch.was_long { COLD_POLLS_AFTER_LONG } else { COLD_POLLS };
        for _ in 0..cold_polls.min(self.connections.len() - self.hot) {
            self.next_cold += 1;
            if !(self.hot..self.connections.len()).contains(&self.next_cold) {
                self.next_cold = self.hot;
            }
            worked |= self.next_cold < self.connections.len() && self.poll(self.next_cold);
        }
        worked
    }

    #[inline(always)]
    fn poll(&mut self, nth: usize) -> bool {
        self.connections[nth].wants_turn() && self.serve(nth)
    }

    #[inline(never)]
    fn serve(&mut self, nth: usize) -> bool {
        let connection = &mut self.connections[nth];
        let cpu = connection.channel.client().cpu.load(Relaxed);
        self.latest_cpu = cpu;
        if cpu != connection.cpu {
            connection.cpu = cpu;
            let socket = self.daemon.engine.logs.topology.socket_of(CoreId(cpu as usize));
            if socket != self.mailbox.socket && self.daemon.least_busy(socket).socket == socket {
                let connection = self.remove(nth);
                self.daemon.least_busy(socket).deliver(connection);
                return true;
            }
        }
        match connection.turn(self.log, &mut self.scratch) {
            Ok(Turn::Advanced) => {
                connection.was_active = true;
                if connection.channel.client().sleeper.needs_waking() {
                    connection.last_active = Instant::now();
                    self.pacing.owe(connection.socket.as_raw_fd());
                    self.scratch.was_long = true;
                } else if nth >= self.hot {
                    self.connections.swap(nth, self.hot);
                    self.hot += 1;
                }
                return true;
            }
            Ok(Turn::Closed) => drop(self.remove(nth)),
            Ok(turn) => self.blocked |= turn == Turn::Blocked,
            Err(error) => {
                tracing::warn!("dropped a client: {error}");
                self.remove(nth);
            }
        }
        false
    }

    fn remove(&mut self, mut nth: usize) -> Box<Connection> {
        if nth < self.hot {
            self.hot -= 1;
            self.connections.swap(nth, self.hot);
            nth = self.hot;
        }
        let connection = self.connections.swap_remove(nth);
        let _ = self.epoll.delete(&connection.socket);
        self.mailbox.load.fetch_sub(1, Relaxed);
        // Whatever it was owed, it is no longer in our list.
        if connection.channel.client().sleeper.needs_waking() {
            system::wake(&connection.channel.client().sleeper);
        }
        connection
    }

    fn find(&self, socket: RawFd) -> Option<usize> {
        self.connections.iter().position(|connection| connection.socket.as_raw_fd() == socket)
    }

    #[inline(always)]
    fn chores(&mut self) {
        for nth in (0..self.hot).rev() {
            let connection = &mut self.connections[nth];
            if std::mem::take(&mut connection.was_active) {
                connection.last_active = self.now;
            } else if self.now - connection.last_active >= HOT {
                self.hot -= 1;
                self.connections.swap(nth, self.hot);
            }
        }
        while !self.pacing.is_empty()
            && let Some(socket) = self.pacing.next(self.now, self.hot)
        {
            if let Some(nth) = self.find(socket) {
                system::wake(&self.connections[nth].channel.client().sleeper);
                self.last_work = self.now;
            }
        }
        let cpu = self.scratch.reading.1.0 as u32;
        if self.status().cpu.load(Relaxed) != cpu {
            self.status().cpu.store(cpu, Relaxed);
        }
        if self.now - self.last_sockets >= SOCKET_PERIOD || self.mailbox.has_arrivals.load(Relaxed)
        {
            self.watch_sockets(EpollTimeout::ZERO);
        }
    }

    #[cold]
    fn sleep(&mut self) {
        self.status().sleeper.announce();
        if !(0..self.connections.len()).rev().any(|nth| self.poll(nth))
            && !self.blocked
            && !self.daemon.stopping.load(SeqCst)
        {
            let transferring =
                self.connections.iter().any(|connection| connection.is_transferring());
            self.watch_sockets(if transferring {
                EpollTimeout::from(STALL_PERIOD.as_millis() as u16)
            } else {
                EpollTimeout::NONE
            });
        }
        self.status().sleeper.rouse();
        self.last_work = Instant::now();
    }

    /// Takes in new connections, drops closed and stalled ones, and clears doorbells.
    #[inline(never)]
    fn watch_sockets(&mut self, timeout: EpollTimeout) {
        let mut events = [EpollEvent::empty(); 64];
        let ready = self.epoll.wait(&mut events, timeout).unwrap_or(0);
        for token in events[..ready].iter().map(EpollEvent::data) {
            if token == BELL {
                self.mailbox.answer();
            } else if !matches!(
                recv(token as RawFd, &mut [0; 256], MsgFlags::MSG_DONTWAIT),
                Ok(1..) | Err(Errno::EAGAIN | Errno::EINTR)
            ) {
                self.find(token as RawFd).map(|nth| self.remove(nth));
            }
        }
        self.mailbox.collect().into_iter().for_each(|connection| self.adopt(connection));
        self.last_sockets = Instant::now();
        if self.last_sockets - self.last_stalls >= STALL_PERIOD {
            self.last_stalls = self.last_sockets;
            self.drop_stalled();
        }
    }

    /// A client that stops in the middle of a large value must not hold its memory for ever.
    fn drop_stalled(&mut self) {
        for nth in (0..self.connections.len()).rev() {
            // One more turn, in case it was the daemon that stood still.
            let is_stalled = |c: &Connection| {
                c.is_transferring() && c.last_active.elapsed() >= self.daemon.stall
            };
            let (socket, stalled) =
                (self.connections[nth].socket.as_raw_fd(), is_stalled(&self.connections[nth]));
            if stalled
                && !self.poll(nth)
                && let Some(nth) = self.find(socket)
            {
                tracing::warn!(
                    "dropped a client: its transfer made no progress for {:?}",
                    self.daemon.stall
                );
                self.remove(nth);
            }
        }
    }

    fn adopt(&mut self, mut connection: Box<Connection>) {
        // Until the client sees this it rings for the old worker. The fence in `sleep` covers that.
        connection.channel.daemon().worker.store(self.mailbox.id as u32, Relaxed);
        connection.answer_to(Waker::from(self.mailbox.clone()));
        let watched = self.epoll.add(
            &connection.socket,
            EpollEvent::new(EpollFlags::EPOLLIN, connection.socket.as_raw_fd() as u64),
        );
        self.connections.push(connection);
        if let Err(error) = watched {
            tracing::warn!("dropped a client: cannot watch its socket: {error}");
            self.remove(self.connections.len() - 1);
        }
    }
}
