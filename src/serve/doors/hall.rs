//! What all doors share: the password, the list of clients, counters, and a flush that is due.

use super::{Door, Password};
use crate::serve::Address;
use crate::store::Engine;
use crossbeam_utils::CachePadded;
use nibble_layout::record::Expiry;
use nibble_layout::stats::Stats;
use nibble_layout::tally;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// What is counted.
#[derive(Clone, Copy)]
pub(super) enum Count {
    RespCommands,
    MemcachedCommands,
    /// Keys that a client read, and found or not.
    Hits,
    Misses,
    /// memcached's storage commands.
    Stores,
    Connections,
    BytesRead,
    BytesWritten,
    WrongPasswords,
}

/// The counts of one event loop, which alone writes them.
#[derive(Default)]
pub(super) struct Counts([AtomicU64; 9]);

impl Counts {
    #[inline(always)]
    pub fn add(&self, count: Count, amount: usize) {
        tally::add(&self.0[count as usize], amount as u64);
    }
}

/// What a Redis client has said of itself.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Labels {
    pub name: String,
    pub library: String,
    pub version: String,
    pub is_resp3: bool,
}

/// A client, as others can see it.
pub(super) struct Profile {
    pub id: u64,
    pub door: Door,
    /// Its end of the socket, and ours.
    pub addresses: [String; 2],
    /// When it came, and when it was last served, in seconds since the start.
    pub since: u64,
    pub active: AtomicU64,
    labels: Mutex<Labels>,
}

impl Profile {
    pub fn labels(&self) -> MutexGuard<'_, Labels> {
        self.labels.lock().expect("no holder panics")
    }
}

type Profiles = BTreeMap<u64, Arc<Profile>>;

pub(in crate::serve) struct Hall {
    pub(super) password: Option<Password>,
    doors: Vec<(Door, Address)>,
    pub(super) max_clients: u64,
    pub(super) started: Instant,
    /// The same, in seconds since 1970.
    pub(super) started_at: u64,
    /// Random for each run.
    pub(super) run: u64,
    pub(super) counts: Box<[CachePadded<Counts>]>,
    /// The last client's number, and those that are here.
    clients: CachePadded<Mutex<(u64, Profiles)>>,
    /// When all keys are to be removed.
    flush_at: AtomicU64,
    /// Held while that is done or changed.
    flushing: Mutex<()>,
}

impl Hall {
    pub fn new(
        password: Option<Password>,
        doors: Vec<(Door, Address)>,
        loops: usize,
        max_clients: u64,
    ) -> Self {
        Self {
            password,
            doors,
            max_clients,
            started: Instant::now(),
            started_at: Expiry::now().0 / 1000,
            run: crate::store::random(),
            counts: (0..loops).map(|_| CachePadded::default()).collect(),
            clients: Default::default(),
            flush_at: Expiry::NEVER.0.into(),
            flushing: Mutex::default(),
        }
    }

    pub(super) fn total(&self, count: Count) -> u64 {
        self.counts.iter().map(|counts| counts.0[count as usize].load(Relaxed)).sum()
    }

    pub fn add_to(&self, stats: &mut Stats) {
        let counts = [
            ("resp_commands", Count::RespCommands),
            ("memcached_commands", Count::MemcachedCommands),
            ("protocol_hits", Count::Hits),
            ("protocol_misses", Count::Misses),
            ("wrong_passwords", Count::WrongPasswords),
        ];
        for (name, count) in counts.into_iter().filter(|_| !self.doors.is_empty()) {
            stats.add(name, self.total(count));
        }
    }

    /// The first TCP port of `door`, or zero.
    pub(super) fn port(&self, door: Door) -> u16 {
        let port = |(open, address): &(Door, Address)| match address {
            Address::Tcp(address) if *open == door => Some(address.port()),
            _ => None,
        };
        self.doors.iter().find_map(port).unwrap_or(0)
    }

    pub(super) fn uptime(&self) -> u64 {
        self.started.elapsed().as_secs()
    }

    fn registry(&self) -> MutexGuard<'_, (u64, BTreeMap<u64, Arc<Profile>>)> {
        self.clients.lock().expect("no holder panics")
    }

    pub(super) fn enter(&self, door: Door, addresses: [String; 2]) -> Arc<Profile> {
        let ((last, clients), since) = (&mut *self.registry(), self.uptime());
        *last += 1;
        let profile = Profile {
            id: *last,
            door,
            addresses,
            since,
            active: since.into(),
            labels: Mutex::default(),
        };
        clients.entry(*last).or_insert(Arc::new(profile)).clone()
    }

    pub(super) fn leave(&self, profile: &Profile) {
        self.registry().1.remove(&profile.id);
    }

    pub(super) fn clients(&self) -> Vec<Arc<Profile>> {
        self.registry().1.values().cloned().collect()
    }

    /// Has all keys removed at that moment, and not at one that was set before.
    pub(super) fn flush_at(&self, moment: Expiry, engine: &Engine) {
        let flushing = self.flushing.lock().expect("no holder panics");
        self.flush_at.store(moment.0, Relaxed);
        if moment.has_passed() {
            self.flush(engine, flushing);
        }
    }

    fn flush(&self, engine: &Engine, _flushing: MutexGuard<'_, ()>) {
        engine.clear();
        self.flush_at.store(Expiry::NEVER.0, Relaxed);
    }

    /// Removes all keys if that is due. Returns how long it is until then, if it is yet to come.
    pub(super) fn flush_if_due(&self, engine: &Engine) -> Option<Duration> {
        let moment = || Expiry(self.flush_at.load(Relaxed));
        if moment().has_passed() {
            // Other loops wait here, so that nothing they store from now on is removed.
            let flushing = self.flushing.lock().expect("no holder panics");
            if moment().has_passed() {
                self.flush(engine, flushing);
                // It is no client's write.
                engine.take_last_commit();
            }
        }
        let moment = Some(moment()).filter(|&moment| moment != Expiry::NEVER)?;
        Some(Duration::from_millis(moment.0.saturating_sub(Expiry::now().0)))
    }
}
