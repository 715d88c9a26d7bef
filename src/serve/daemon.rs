//! Gathers the parts of a running daemon, for admission, health checks and metrics.

use super::mailbox::Mailbox;
use super::net::AdmittedSocket;
use super::ring::{CounterPages, StatusPage, WorkerPool};

use super::settings::Settings;
use super::shared::Shared;
use super::threads::ThreadPlan;
use crate::cluster::{Addresses, Cluster};
use crate::peer::Credentials;
use crate::replication::Replication;
use crate::store::Engine;
use nibble_layout::error::Result;
use nibble_layout::shape::{GATED_LAYOUT_VERSION, LAYOUT_VERSION};
use nibble_numa::SocketId;
use std::sync::Arc;
use std::time::Duration;

/// The default for [`Shared::stall_timeout`].
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Daemon {
    pub shared: Arc<Shared>,
    pub counters: Arc<CounterPages>,
    pub replication: Arc<Replication>,
    pub cluster: Option<Arc<Cluster>>,
    pub workers: Arc<WorkerPool>,
    /// The mailbox of each event loop, indexed by the loop's id.
    pub loops: Vec<Arc<Mailbox<AdmittedSocket>>>,
    /// The version of the shared-memory layout that the handshake announces.
    pub layout: u32,
}

fn mailboxes<T>(places: &[SocketId]) -> Result<Vec<Arc<Mailbox<T>>>> {
    places.iter().enumerate().map(|(id, &socket)| Mailbox::new(id, socket)).collect()
}

impl Daemon {
    /// Creates the shared pages and the mailboxes. It starts no thread. A node of a cluster has `addresses`.
    pub fn new(
        engine: &Arc<Engine>,
        settings: &Settings,
        plan: &ThreadPlan,
        addresses: Option<Addresses>,
    ) -> Result<Self> {
        let tuning = &settings.store.tuning;
        let stall_timeout = tuning.stall_millis.map_or(STALL_TIMEOUT, Duration::from_millis);
        let credentials =
            Credentials { password: settings.password.clone(), tls: settings.tls.clone() };
        let node = |(node, addresses)| Cluster::new(engine, node, addresses, credentials.clone());
        let cluster = settings.cluster.as_ref().zip(addresses).map(node).transpose()?;
        let layout = if settings.follow.is_some() || cluster.is_some() {
            GATED_LAYOUT_VERSION
        } else {
            LAYOUT_VERSION
        };
        Ok(Self {
            replication: Replication::new(
                engine,
                credentials,
                settings.follow.clone(),
                settings.max_lag,
                cluster.clone().map(|cluster| cluster as _),
            ),
            cluster,
            shared: Arc::new(Shared::new(engine.clone(), stall_timeout)),
            counters: Arc::new(CounterPages::new(engine.topology())?),
            workers: Arc::new(WorkerPool {
                status: Arc::new(StatusPage::new()?),
                mailboxes: mailboxes(&plan.workers)?,
            }),
            loops: mailboxes(&plan.loops)?,
            layout: tuning.layout.unwrap_or(layout),
        })
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.shared.engine
    }
}
