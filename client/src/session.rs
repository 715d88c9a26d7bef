//! A client's hold on its daemon: the mapped memory, and connections that are made as needed.

use crate::attachment::{Attachment, Current};
use crate::cpu;
use crate::fork::PerProcess;
use crate::handshake::Greeting;
use crate::link::Link;
use nibble_layout::error::Result;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::Duration;

/// A place for a connection, locked while that is in use.
#[derive(Default)]
#[repr(align(128))]
struct Slot(Mutex<Option<Box<Link>>>);

/// What must not be shared with a forked child, locks included.
struct Local {
    /// A thread first tries the slot of its CPU. So threads that share a client write no common
    /// cache line, and a connection stays with the worker of one socket.
    slots: Box<[Slot]>,
    /// The connections of those that found their slot in use.
    #[allow(clippy::vec_box, reason = "a link is large, and moves in and out for each request")]
    others: Mutex<Vec<Box<Link>>>,
    attaching: Mutex<()>,
}

impl Default for Local {
    fn default() -> Self {
        let slots = (0..cpu::count().next_power_of_two()).map(|_| Slot::default()).collect();
        Self { slots, others: Mutex::default(), attaching: Mutex::default() }
    }
}

impl Slot {
    #[inline(always)]
    fn try_lock(&self) -> Option<MutexGuard<'_, Option<Box<Link>>>> {
        match self.0.try_lock() {
            Ok(link) => Some(link),
            Err(TryLockError::Poisoned(link)) => Some(link.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }
}

pub(crate) struct Session {
    pub path: PathBuf,
    pub timeout: Option<Duration>,
    current: Current,
    local: PerProcess<Local>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Session {
    pub fn open(path: &Path, timeout: Option<Duration>) -> Result<Self> {
        let greeting = Greeting::connect(path, timeout)?;
        // The process may change its directory before it has to connect again.
        let absolute = std::path::absolute(path).ok().filter(|path| path.as_os_str().len() < 108);
        let (current, local) = (Current::new(&greeting)?, PerProcess::<Local>::new()?);
        lock(&local.get().others).push(Link::new(greeting, current.share())?);
        Ok(Self { path: absolute.unwrap_or(path.into()), timeout, current, local })
    }

    #[inline(always)]
    pub fn attachment(&self) -> &Attachment {
        self.current.get()
    }

    /// Lends `exchange` a connection of its own, so that no thread waits behind another's request.
    /// If it fails, the connection is closed, and nothing is sent again.
    #[inline(always)]
    pub fn with_link<T>(&self, exchange: impl FnOnce(&mut Link) -> Result<T>) -> Result<T> {
        let slots = &self.local.get().slots;
        let mut first = slots[cpu::current() as usize & (slots.len() - 1)].try_lock();
        let mut link = match first.as_mut().and_then(|first| first.take()) {
            Some(link) if link.is_open() => link,
            closed => self.another(closed)?,
        };
        link.timeout = self.timeout;
        match exchange(&mut link) {
            Ok(result) => {
                match &mut first {
                    Some(first) => **first = Some(link),
                    None => lock(&self.local.get().others).push(link),
                }
                Ok(result)
            }
            Err(error) if link.has_write_in_doubt() => Err(error.with_unknown_outcome()),
            Err(error) => Err(error),
        }
    }

    #[inline(never)]
    fn another(&self, closed: Option<Box<Link>>) -> Result<Box<Link>> {
        drop(closed);
        let local = self.local.get();
        let idle = local.slots.iter().filter_map(|slot| slot.try_lock()?.take());
        let open = std::iter::from_fn(|| lock(&local.others).pop())
            .chain(idle)
            .find(|link| link.is_open());
        open.map_or_else(|| self.connect(), Ok)
    }

    #[cold]
    fn connect(&self) -> Result<Box<Link>> {
        let attaching = lock(&self.local.get().attaching);
        self.current.retire_if_dead()?;
        // Connecting may take as long as the timeout, and other threads must not add theirs to it.
        drop(attaching);
        let greeting = Greeting::connect(&self.path, self.timeout)?;
        let _attaching = lock(&self.local.get().attaching);
        let daemon = self.current.follow(&greeting)?;
        Link::new(greeting, daemon)
    }
}
