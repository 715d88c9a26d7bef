//! How other threads hand a worker or an event loop connections, wake it, and ask whether it lives.

use nibble_layout::error::{Error, Result};
use nibble_numa::SocketId;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

pub(super) const BELL: u64 = u64::MAX;

/// Tells a parked connection to try again, and wakes its thread.
pub(super) struct Alarm {
    pub rung: AtomicBool,
    bell: Waker,
}

impl Alarm {
    pub fn new(bell: Waker, rung: bool) -> Arc<Self> {
        Arc::new(Self { rung: rung.into(), bell })
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        if !self.rung.swap(true, SeqCst) {
            self.bell.wake_by_ref();
        }
    }
}

pub(super) struct Mailbox<T> {
    pub id: usize,
    pub socket: SocketId,
    bell: EventFd,
    arrivals: Mutex<Vec<T>>,
    pub has_arrivals: AtomicBool,
    pub load: AtomicUsize,
    /// Since when it has owed a sign of life.
    poked: Mutex<Option<Instant>>,
}

impl<T> Mailbox<T> {
    pub fn new(id: usize, socket: SocketId) -> Result<Arc<Self>> {
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
        let bell = bell.map_err(|cause| Error::os("create an eventfd", cause))?;
        let (arrivals, has_arrivals, load, poked) = Default::default();
        Ok(Arc::new(Self { id, socket, bell, arrivals, has_arrivals, load, poked }))
    }

    /// The number of connections.
    pub fn load(&self) -> usize {
        self.load.load(Relaxed)
    }

    pub fn deliver(&self, connection: T) {
        self.load.fetch_add(1, Relaxed);
        self.arrivals.lock().expect("no holder panics").push(connection);
        self.has_arrivals.store(true, SeqCst);
        self.ring();
    }

    /// The connections that were delivered since the last call.
    pub fn collect(&self) -> Vec<T> {
        match self.has_arrivals.swap(false, SeqCst) {
            true => std::mem::take(&mut *self.arrivals.lock().expect("no holder panics")),
            false => Vec::new(),
        }
    }

    /// An epoll set that reports the bell as [`BELL`].
    pub fn epoll(&self) -> Result<Epoll> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC);
        let watch = |epoll: Epoll| {
            epoll.add(&self.bell, EpollEvent::new(EpollFlags::EPOLLIN, BELL)).map(|()| epoll)
        };
        epoll.and_then(watch).map_err(|cause| Error::os("create an epoll set", cause))
    }

    /// Silences the bell, and gives a sign of life.
    pub fn answer(&self) {
        let _ = self.bell.read();
        *self.poked() = None;
    }

    fn poked(&self) -> MutexGuard<'_, Option<Instant>> {
        self.poked.lock().expect("no holder panics")
    }

    /// Asks for a sign of life. Returns for how long an earlier request has gone unanswered.
    pub fn poke(&self) -> Option<Duration> {
        let mut poked = self.poked();
        let silence = poked.map(|since| since.elapsed());
        poked.get_or_insert_with(Instant::now);
        drop(poked);
        self.ring();
        silence
    }

    pub fn has_answered(&self) -> bool {
        self.poked().is_none()
    }

    pub fn ring(&self) {
        let _ = self.bell.write(1);
    }
}

impl<T> Wake for Mailbox<T> {
    fn wake(self: Arc<Self>) {
        self.ring();
    }
}
