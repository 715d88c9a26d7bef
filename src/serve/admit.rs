//! Lets a client in: gives it rings and the store's descriptors, and hands it to a worker.

use super::connection::Connection;
use super::shared::ChannelMemory;
use super::{Daemon, system};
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

const MAX_CLIENTS: u64 = 10_000;
/// The rings of a client that comes when memory is short. They are slower, and do all the same.
const SMALL_RINGS: RingSizes = RingSizes { requests: 16 << 10, replies: 8 << 10 };
/// What a connection takes on the heap.
const BUFFERS: usize = 12 << 10;

pub(super) struct Door {
    daemon: Arc<Daemon>,
    instance: u64,
    shared: Vec<(Part, OwnedFd)>,
    rings: RingSizes,
    max_clients: u64,
}

fn part(role: Role, region: &Region) -> Part {
    Part { role, offset: 0, len: region.memory().len() }
}

/// Raises the limit on open files as far as allowed. A client takes two, and the store its `own`.
fn client_limit(own: u64) -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    let files = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
    (files.saturating_sub(64 + own).saturating_mul(7) / 16).min(MAX_CLIENTS)
}

impl Door {
    pub fn new(daemon: Arc<Daemon>) -> Result<Self> {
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
        if let Some(region) = memory.recency() {
            shared.push((
                part(Role::RECENCY, region),
                region.descriptor().try_clone_to_owned().map_err(failed)?,
            ));
        }
        let requests = 1 << (budget / 2048).clamp(64 << 10, 256 << 10).ilog2();
        let rings = RingSizes { requests, replies: requests / 4 };
        let max_clients =
            client_limit(memory.pools().map_or(0, |pools| 3 * pools.members.len() as u64));
        Ok(Self { daemon, instance: random(), shared, rings, max_clients })
    }

    pub fn admit(&self, socket: UnixStream) {
        let (memory, rings, charge) = match self.prepare() {
            Ok(prepared) => prepared,
            Err(error) => {
                tracing::warn!("refused a client: {error}");
                let _ = system::send(&socket, &Welcome::refusal(&error), &[]);
                return;
            }
        };
        let own = (part(Role::CHANNEL, memory.region()), memory.region().descriptor());
        let (parts, files): (_, Vec<_>) =
            self.shared.iter().map(|(part, file)| (*part, file.as_fd())).chain([own]).unzip();
        let welcome = Welcome { instance: self.instance, layout: self.daemon.layout, rings, parts };
        // The first request says where the client runs, and the connection then moves there.
        if system::send(&socket, &welcome.encode(), &files).is_ok() {
            let connection = Connection::new(self.daemon.engine.clone(), socket, memory, charge);
            self.daemon.least_busy(SocketId(0)).deliver(connection);
        }
    }

    fn prepare(&self) -> Result<(ChannelMemory, RingSizes, Charge)> {
        let (logs, limit) = (&self.daemon.engine.logs, self.max_clients);
        if self.daemon.engine.clients.load(Relaxed) >= limit {
            return Err(Error::new(
                ErrorKind::Limit,
                format!("the daemon has {limit} connections, which is its limit"),
            ));
        }
        let modest = logs.headroom.connection_bytes() < logs.plan.budget / 32;
        let (rings, charge) = match modest
            .then(|| Charge::if_spare(logs, self.rings.total() + BUFFERS))
            .flatten()
        {
            Some(charge) => (self.rings, charge),
            None => {
                let charge = Progress::default().block_on(|progress| {
                    Charge::new(logs, SMALL_RINGS.total() + BUFFERS, Term::Connection, progress)
                });
                let message = "the store is full, and has no memory for another connection; close one, delete keys, or raise --memory";
                (SMALL_RINGS, charge.map_err(|_| Error::new(ErrorKind::Limit, message))?)
            }
        };
        Ok((ChannelMemory::new(rings)?, rings, charge))
    }
}
