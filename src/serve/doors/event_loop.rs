//! A thread that serves sockets: it polls while there is traffic, and then sleeps.

use super::connection::{Arrival, Connection, Turn};
use super::conversation::Setting;
use super::hall::Hall;
use crate::serve::mailbox::{BELL, Mailbox};
use crate::serve::{Daemon, system};
use nibble_layout::spin::Spin;
use nibble_layout::sync::Backoff;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags, EpollTimeout};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::Waker;
use std::time::{Duration, Instant};

/// How long it polls after the last request. Waking a sleeper would cost the client that much.
const SPIN: Duration = Duration::from_micros(50);
/// The same while a reply waits for its commit.
const SYNC_SPIN: Duration = Duration::from_micros(500);
/// How often it looks for idle buffers and stalled clients, while there may be any.
const TIDY_PERIOD: Duration = Duration::from_millis(250);
const INPUT: EpollFlags =
    EpollFlags::EPOLLIN.union(EpollFlags::EPOLLRDHUP).union(EpollFlags::EPOLLET);
const HANGUP: EpollFlags =
    EpollFlags::EPOLLRDHUP.union(EpollFlags::EPOLLHUP).union(EpollFlags::EPOLLERR);

struct Seat {
    connection: Connection,
    turn: Turn,
    is_queued: bool,
    /// Whether epoll reports room in its socket. That would wake the loop for each reply.
    watches_output: bool,
}

pub(in crate::serve) struct EventLoop {
    daemon: Arc<Daemon>,
    hall: Arc<Hall>,
    mailbox: Arc<Mailbox<Arrival>>,
    epoll: Epoll,
    /// Epoll knows a connection by its position.
    seats: Vec<Option<Box<Seat>>>,
    vacant: Vec<usize>,
    /// Those that get a turn next.
    queue: Vec<usize>,
    parked: Vec<usize>,
    tidy_at: Option<Instant>,
}

impl EventLoop {
    pub fn new(daemon: Arc<Daemon>, hall: Arc<Hall>, id: usize, epoll: Epoll) -> Self {
        let (mailbox, (seats, vacant, queue, parked, tidy_at)) =
            (daemon.loops[id].clone(), Default::default());
        Self { daemon, hall, mailbox, epoll, seats, vacant, queue, parked, tidy_at }
    }

    pub fn run(mut self) {
        let (daemon, hall) = (self.daemon.clone(), self.hall.clone());
        let setting =
            Setting { engine: &daemon.engine, hall: &hall, counts: &hall.counts[self.mailbox.id] };
        daemon.engine.logs.topology.pin_thread(self.mailbox.socket);
        let (mut events, mut turns, mut backoff) =
            ([EpollEvent::empty(); 256], Vec::new(), Backoff::default());
        system::shorten_time_slice();
        let (mut last_work, mut timeout, mut spin) =
            (Instant::now(), EpollTimeout::ZERO, Spin::for_sockets());
        while !daemon.stopping.load(SeqCst) {
            let ready = self.epoll.wait(&mut events, timeout).unwrap_or(0);
            events[..ready].iter().for_each(|event| self.notice(event, setting));
            let mut now = Instant::now();
            hall.flush_if_due(&daemon.engine);

            std::mem::swap(&mut turns, &mut self.queue);
            let had_turns = !turns.is_empty();
            if turns.drain(..).fold(false, |worked, nth| self.serve(nth, setting, now) | worked) {
                now = Instant::now();
                (last_work, backoff) = (now, Backoff::default());
                spin.found_work();
            } else if had_turns {
                backoff.wait();
            }
            if self.tidy_at.is_some_and(|due| now >= due) {
                self.tidy(now);
            }

            timeout = if !self.queue.is_empty() || spin.goes_on(now - last_work, self.spin()) {
                EpollTimeout::ZERO
            } else {
                spin.slept();
                let waits = [hall.flush_if_due(&daemon.engine), self.tidy_at.map(|due| due - now)];
                let millis = |wait: Duration| (wait.as_millis() + 1).min(1000) as u16;
                waits.into_iter().flatten().min().map(millis).into()
            };
        }
    }

    fn spin(&self) -> Duration {
        if !self.parked.is_empty() && self.daemon.engine.is_sync() { SYNC_SPIN } else { SPIN }
    }

    #[inline]
    fn notice(&mut self, event: &EpollEvent, setting: Setting<'_>) {
        if event.data() == BELL {
            return self.answer_bell(setting);
        }
        let (nth, flags) = (event.data() as usize, event.events());
        if let Some(seat) = &mut self.seats[nth] {
            seat.connection.notice(flags.contains(EpollFlags::EPOLLIN), flags.intersects(HANGUP));
            self.enqueue(nth);
        }
    }

    #[inline]
    fn enqueue(&mut self, nth: usize) {
        if self.seats[nth]
            .as_mut()
            .is_some_and(|seat| !std::mem::replace(&mut seat.is_queued, true))
        {
            self.queue.push(nth);
        }
    }

    /// Takes in new connections, and queues those whose alarm has rung.
    #[cold]
    fn answer_bell(&mut self, setting: Setting<'_>) {
        self.mailbox.answer();
        for nth in std::mem::take(&mut self.parked) {
            match self.seats[nth].as_ref().map(|seat| seat.connection.alarm.rung.load(SeqCst)) {
                Some(false) => self.parked.push(nth),
                _ => self.enqueue(nth),
            }
        }
        for arrival in self.mailbox.collect() {
            let connection = Connection::new(arrival, setting, Waker::from(self.mailbox.clone()));
            let nth = self.vacant.pop().unwrap_or(self.seats.len());
            let watched = self.epoll.add(connection.socket(), EpollEvent::new(INPUT, nth as u64));
            self.seats.resize_with(self.seats.len().max(nth + 1), || None);
            self.seats[nth] = Some(Box::new(Seat {
                connection,
                turn: Turn::Waiting,
                is_queued: false,
                watches_output: false,
            }));
            match watched {
                Ok(()) => self.enqueue(nth),
                Err(_) => self.remove(nth, Some("its socket cannot be watched")),
            }
        }
    }

    /// Gives a connection a turn. Returns false if another thread was in its way.
    #[inline]
    fn serve(&mut self, nth: usize, setting: Setting<'_>, now: Instant) -> bool {
        let Some(seat) = &mut self.seats[nth] else { return true };
        let was_parked = seat.turn == Turn::Parked;
        seat.connection.note_activity(now, (now - self.hall.started).as_secs());
        (seat.is_queued, seat.turn) = (false, seat.connection.turn(setting, now));
        if seat.watches_output != seat.connection.is_clogged {
            seat.watches_output ^= true;
            let flags = if seat.watches_output { INPUT | EpollFlags::EPOLLOUT } else { INPUT };
            if self
                .epoll
                .modify(seat.connection.socket(), &mut EpollEvent::new(flags, nth as u64))
                .is_err()
            {
                seat.turn = Turn::Closed(Some("its socket cannot be watched"));
            }
        }
        if self.tidy_at.is_none() && seat.connection.needs_tidying() {
            self.tidy_at = Some(now + TIDY_PERIOD);
        }
        let turn = seat.turn;
        if was_parked {
            self.parked.retain(|&other| other != nth);
        }
        match turn {
            Turn::Waiting => {}
            Turn::Unfinished | Turn::Blocked => self.enqueue(nth),
            Turn::Parked => self.parked.push(nth),
            Turn::Closed(reason) => self.remove(nth, reason),
        }
        turn != Turn::Blocked
    }

    fn tidy(&mut self, now: Instant) {
        self.tidy_at = None;
        for nth in 0..self.seats.len() {
            let Some(seat) =
                self.seats[nth].as_mut().filter(|seat| seat.connection.needs_tidying())
            else {
                continue;
            };
            self.tidy_at = Some(now + TIDY_PERIOD);
            let (is_idle, patience) =
                (seat.turn == Turn::Waiting && !seat.is_queued, self.daemon.stall);
            if let Some(reason) = (seat.connection.overdue(now, patience))
                .or_else(|| is_idle.then(|| seat.connection.tidy(now, TIDY_PERIOD, patience))?)
            {
                self.remove(nth, Some(reason));
            }
        }
    }

    fn remove(&mut self, nth: usize, reason: Option<&str>) {
        let Seat { connection, .. } = *self.seats[nth].take().expect("the seat is taken");
        if let Some(reason) = reason {
            let address = &connection.profile.addresses[0];
            self.daemon.warn_rarely(format_args!("dropped the client at {address:?}: {reason}"));
        }
        self.hall.leave(&connection.profile);
        self.mailbox.load.fetch_sub(1, Relaxed);
        self.vacant.push(nth);
    }
}
