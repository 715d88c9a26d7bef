//! How other threads hand a worker connections, wake it, and ask whether it lives.

use super::connection::Connection;
use nibble_layout::error::{Error, Result};
use nibble_numa::SocketId;
use nix::sys::eventfd::{EfdFlags, EventFd};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Wake;
use std::time::{Duration, Instant};

pub(super) struct Mailbox {
    pub id: usize,
    pub socket: SocketId,
    pub bell: EventFd,
    #[allow(clippy::vec_box, reason = "connections are large, and are swapped about")]
    pub arrivals: Mutex<Vec<Box<Connection>>>,
    pub has_arrivals: std::sync::atomic::AtomicBool,
    pub load: AtomicUsize,
    /// Since when it has owed a sign of life.
    poked: Mutex<Option<Instant>>,
}

impl Mailbox {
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

    pub fn deliver(&self, connection: Box<Connection>) {
        self.load.fetch_add(1, Relaxed);
        self.arrivals.lock().expect("no holder panics").push(connection);
        self.has_arrivals.store(true, SeqCst);
        self.ring();
    }

    pub fn poked(&self) -> MutexGuard<'_, Option<Instant>> {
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

impl Wake for Mailbox {
    fn wake(self: Arc<Self>) {
        self.ring();
    }
}
