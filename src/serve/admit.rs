//! Lets a client in: gives it rings and the store's descriptors, and hands it to a worker.

use super::access::Readers;
use super::connection::Connection;
use super::doors::{self, Arrival, Door};
use super::shared::ChannelMemory;
use super::{Daemon, Settings, system};
use crate::store::{Charge, Progress, Term, random};
use nibble_layout::channel::RingSizes;
use nibble_layout::error::{Error, ErrorKind, Result};
use nibble_layout::wire::welcome::{Part, Role, Welcome};
use nibble_numa::{Region, SocketId, loan, reopen_read_only};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// The rings of a client that comes when memory is short. They are slower, and do all the same.
const SMALL_RINGS: RingSizes = RingSizes { requests: 16 << 10, replies: 8 << 10 };
/// What a connection takes on the heap.
const BUFFERS: usize = 12 << 10;
/// The descriptors that are left to the slices and logs of a data directory.
const DISK_FILES: u64 = 600;

pub(super) struct Gate {
    daemon: Arc<Daemon>,
    instance: u64,
    shared: Vec<(Part, OwnedFd)>,
    rings: RingSizes,
    max_clients: u64,
    readers: Readers,
}

fn part(role: Role, region: &Region) -> Part {
    Part { role, offset: 0, len: region.memory().len() }
}

/// Raises the limit on open files as far as allowed. A client takes two, and the store its `own`.
fn client_limit(wanted: u64, own: u64) -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    let files = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
    (files.saturating_sub(64 + own).saturating_mul(7) / 16).min(wanted)
}

impl Gate {
    pub fn new(daemon: Arc<Daemon>, settings: &Settings) -> Result<Self> {
        let (memory, budget) =
            (&daemon.engine.logs.memory, daemon.engine.logs.plan.budget as usize);
        let failed = |cause| Error::os("open the store read-only through /proc", cause);
        let mut shared = Vec::new();
        for (role, region) in
            [(Role::STATUS, daemon.status.region()), (Role::INDEX, memory.index())]
        {
            shared.push((part(role, region), region.open_read_only().map_err(failed)?));
        }
        for (range, file) in memory.log_files() {
            // The loan tells a later run that a pool is still mapped, and must not be cut short.
            let lent = match memory.pools() {
                Some(_) => loan::lend(file, 0..1),
                None => reopen_read_only(file),
            };
            shared.push((
                Part { role: Role::LOG, offset: range.start, len: range.len() },
                lent.map_err(failed)?,
            ));
        }
        let recency = memory.recency().map(|region| (Role::RECENCY, region));
        for (role, region) in recency.into_iter().chain([(Role::TALLY, &daemon.tally.region)]) {
            shared.push((
                part(role, region),
                region.descriptor().try_clone_to_owned().map_err(failed)?,
            ));
        }
        let requests = 1 << (budget / 2048).clamp(64 << 10, 256 << 10).ilog2();
        let rings = RingSizes { requests, replies: requests / 4 };
        let max_clients = client_limit(
            settings.max_clients,
            memory.pools().map_or(0, |pools| 3 * pools.members.len() as u64)
                + daemon.engine.logs.durable.as_ref().map_or(0, |_| DISK_FILES),
        );
        let readers = settings.readers.clone();
        Ok(Self { daemon, instance: random(), shared, rings, max_clients, readers })
    }

    pub fn admit(&self, socket: UnixStream) {
        let prepared = self
            .readers
            .include(&socket)
            .and_then(|is_reader| Ok((is_reader, self.prepare(is_reader)?)));
        let (is_reader, (memory, rings, charge)) = match prepared {
            Ok(prepared) => prepared,
            Err(error) => {
                self.daemon.warn_rarely(format_args!("refused a client: {error}"));
                let _ = system::send(&socket, &Welcome::refusal(&error), &[]);
                return;
            }
        };
        let own = (part(Role::CHANNEL, memory.region()), memory.region().descriptor());
        // With the recency map, a reader could have a cache evict the keys of its choice.
        let shared =
            self.shared.iter().filter(|(part, _)| !is_reader || part.role != Role::RECENCY);
        let (parts, files): (_, Vec<_>) =
            shared.map(|(part, file)| (*part, file.as_fd())).chain([own]).unzip();
        let welcome = Welcome { instance: self.instance, layout: self.daemon.layout, rings, parts };
        // The first request says where the client runs, and the connection then moves there.
        if system::send(&socket, &welcome.encode(), &files).is_ok() {
            let connection =
                Connection::new(self.daemon.engine.clone(), socket, memory, charge, is_reader);
            self.daemon.least_busy(SocketId(0)).deliver(connection);
        }
    }

    /// Lets in a client of a wire protocol, and hands it to an event loop.
    pub fn admit_at(&self, door: Door, socket: OwnedFd) {
        let admitted = self.readers.include(&socket).and_then(|is_reader| {
            self.check_limits(is_reader)?;
            Ok((is_reader, self.charge(doors::CONNECTION_BYTES)?))
        });
        match admitted {
            Ok((is_reader, charge)) => {
                let idlest = self.daemon.loops.iter().min_by_key(|mailbox| mailbox.load());
                let arrival = Arrival::new(&self.daemon.engine, door, socket, charge, is_reader);
                idlest.expect("an open door has a loop").deliver(arrival);
            }
            Err(error) => {
                self.daemon.warn_rarely(format_args!("refused a client: {error}"));
                let _ = system::send(&socket, door.refusal(&error).as_bytes(), &[]);
            }
        }
    }

    pub fn max_clients(&self) -> u64 {
        self.max_clients
    }

    fn check_limits(&self, is_reader: bool) -> Result<()> {
        let (logs, limit) = (&self.daemon.engine.logs, self.max_clients);
        if self.daemon.engine.clients.load(Relaxed) >= limit {
            return Err(Error::new(
                ErrorKind::Limit,
                format!(
                    "the daemon has {limit} connections, which is its limit; close some, or raise --max-clients and the limit on open files"
                ),
            ));
        }
        // Connections take room from data, and a cache evicts for them.
        if is_reader && logs.headroom.connection_bytes() >= logs.plan.budget / 8 {
            let message = "connections have an eighth of the memory, which is the limit for read-only users; close some, or raise --memory";
            return Err(Error::new(ErrorKind::Limit, message));
        }
        Ok(())
    }

    /// Takes what a connection cannot do without, and waits for it if it must.
    fn charge(&self, bytes: usize) -> Result<Charge> {
        let logs = &self.daemon.engine.logs;
        let charge = Progress::default()
            .block_on(|progress| Charge::new(logs, bytes, Term::Connection, progress));
        let message = "the store is full, and has no memory for another connection; close one, delete keys, or raise --memory";
        charge.map_err(|_| Error::new(ErrorKind::Limit, message))
    }

    fn prepare(&self, is_reader: bool) -> Result<(ChannelMemory, RingSizes, Charge)> {
        self.check_limits(is_reader)?;
        let logs = &self.daemon.engine.logs;
        let modest = logs.headroom.connection_bytes() < logs.plan.budget / 32;
        let (rings, charge) =
            match modest.then(|| Charge::if_spare(logs, self.rings.total() + BUFFERS)).flatten() {
                Some(charge) => (self.rings, charge),
                None => (SMALL_RINGS, self.charge(SMALL_RINGS.total() + BUFFERS)?),
            };
        Ok((ChannelMemory::new(rings)?, rings, charge))
    }
}
