//! Defines [`Peer`], the way to one incarnation of a node. Its threads start when they are first needed.
//!
//! The protocol's messages have a link of their own, so that no waiting operation holds them up.

use super::lanes;
use super::node::{Cluster, UNPOISONED, stopping, unavailable};
use super::routes::name_of;
use super::settings::Addresses;
use super::wire::{ClusterMessage, LinkUse};
use crate::peer::{ForwardHeader, Link, LinkHandle, Outcome, PeerMessage, Received};
use crate::replication::{LANES, Queue, RemoteSession, Ticket};
use crate::store::Charge;
use nibble_dpr::{Incarnation, Message, NodeId};
use nibble_layout::error::{Error, Result};
use std::net::Shutdown;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

/// The most messages of the protocol that wait for one peer. Further ones are dropped.
const MAX_MESSAGES: usize = 256;
/// How long a peer may leave the protocol's messages unacknowledged, before they go to a new link.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// How long a peer may take to accept a link.
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Peer {
    cluster: Weak<Cluster>,
    pub(super) id: NodeId,
    pub(super) incarnation: Incarnation,
    pub addresses: Addresses,
    is_running: AtomicBool,
    is_primary: AtomicBool,
    is_closed: AtomicBool,
    messages: Mutex<Option<SyncSender<Message>>>,
    pub(super) queue: Arc<Queue>,
    lanes: OnceLock<Result<()>>,
    pub(super) lane_links: Mutex<[Option<LinkHandle>; LANES]>,
}

impl Peer {
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        (id, incarnation): (NodeId, Incarnation),
        addresses: Addresses,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: Arc::downgrade(cluster),
            id,
            incarnation,
            addresses,
            is_running: true.into(),
            is_primary: false.into(),
            is_closed: false.into(),
            messages: Mutex::default(),
            queue: Arc::default(),
            lanes: OnceLock::new(),
            lane_links: Mutex::default(),
        })
    }

    pub(super) fn set_state(&self, is_running: bool, is_primary: bool) {
        self.is_running.store(is_running, Relaxed);
        self.is_primary.store(is_primary, SeqCst);
    }

    /// Whether etcd lists the node as running.
    pub(super) fn is_running(&self) -> bool {
        self.is_running.load(Relaxed)
    }

    /// Fails unless requests are worth sending.
    pub(super) fn check_primary(&self) -> Result<()> {
        let serves = self.is_primary.load(SeqCst) && !self.is_closed.load(SeqCst);
        if serves { Ok(()) } else { Err(self.explain(&unavailable("it is no longer a primary"))) }
    }

    pub(super) fn explain(&self, error: &Error) -> Error {
        unavailable(format!(
            "cannot reach node {} at {}: {error}",
            name_of(self.id),
            self.addresses.peer
        ))
    }

    /// Opens a link, and waits until the peer has accepted its use. `connected` gets the link's handle
    /// before anything is waited for.
    pub(super) fn open(
        &self,
        cluster: &Cluster,
        used_for: LinkUse,
        connected: impl FnOnce(LinkHandle) -> Result<()>,
    ) -> Result<Link> {
        let id = cluster.routes.read().expect(UNPOISONED).membership.as_ref().map(|it| it.cluster);
        let hello = ClusterMessage::Hello {
            cluster: id.ok_or_else(stopping)?,
            from: cluster.id,
            to: self.id,
            used_for,
        };
        let mut link = cluster.credentials.connect(&self.addresses.peer)?;
        connected(link.handle())?;
        cluster.credentials.log_in(&mut link)?;
        link.set_timeouts(Some(ACCEPT_TIMEOUT), Some(ACCEPT_TIMEOUT))?;
        hello.encode(&mut link.out);
        link.flush()?;
        match link.receive()? {
            Received::Peer(PeerMessage::Cluster(body))
                if ClusterMessage::decode(body)? == ClusterMessage::Accepted =>
            {
                Ok(link)
            }
            _ => Err(Error::protocol("the answer to a hello is out of place")),
        }
    }

    /// Sends a message of the protocol, or drops it. It never waits.
    pub(super) fn send(self: &Arc<Self>, message: Message) {
        let mut messages = self.messages.lock().expect(UNPOISONED);
        if messages.is_none()
            && !self.is_closed.load(SeqCst)
            && let Some(cluster) = self.cluster.upgrade()
        {
            let ((sender, receiver), this) = (sync_channel(MAX_MESSAGES), self.clone());
            let started = cluster
                .spawn_detached("messages", move |cluster| this.send_messages(cluster, &receiver));
            *messages = started.ok().map(|()| sender);
        }
        messages.iter().for_each(|sender| _ = sender.try_send(message));
    }

    fn send_messages(&self, cluster: &Cluster, messages: &Receiver<Message>) {
        let (mut open, mut logged) = (None, None);
        while let Ok(first) = messages.recv() {
            let link = open.take().map(Ok).unwrap_or_else(|| {
                let link = self.open(cluster, LinkUse::Protocol, |_| Ok(()))?;
                link.limit_unacknowledged(MESSAGE_TIMEOUT);
                Ok(link)
            });
            let batch = [first].into_iter().chain(messages.try_iter().take(MAX_MESSAGES));
            let sent = link.and_then(|mut link: Link| {
                batch.for_each(|message| ClusterMessage::Protocol(message).encode(&mut link.out));
                link.flush().map(|()| link)
            });
            match sent {
                Ok(link) => (open, logged) = (Some(link), None),
                Err(error) => {
                    if self.is_running() && logged.as_ref() != Some(&error) {
                        tracing::warn!("{}", self.explain(&error));
                    }
                    logged = Some(error);
                    cluster.pause(RECONNECT_PAUSE);
                    messages.try_iter().take(MAX_MESSAGES).for_each(drop);
                }
            }
        }
    }

    /// Queues requests for a lane. `charge` pays for a large `body`.
    pub(super) fn forward(
        self: &Arc<Self>,
        header: ForwardHeader,
        body: Vec<u8>,
        charge: Option<Charge>,
    ) -> Ticket {
        let started = self.lanes.get_or_init(|| {
            let cluster = self.cluster.upgrade().ok_or_else(stopping)?;
            lanes::start(&cluster, self).inspect_err(|_| self.queue.close())
        });
        let (ticket, refused) = self.queue.push(header, body, charge);
        if let Some(job) = refused {
            let error = started.clone().err().unwrap_or_else(|| unavailable("it has stopped"));
            job.end(Outcome::Refused(self.explain(&error)));
        }
        ticket
    }

    pub(super) fn new_session(&self) -> RemoteSession {
        RemoteSession::new(self.queue.clone())
    }

    /// Gives up the requests that are under way.
    pub(super) fn interrupt_lanes(&self) {
        let links = self.lane_links.lock().expect(UNPOISONED);
        links.iter().flatten().for_each(|link| link.shut_down(Shutdown::Both));
    }

    /// Ends the peer's threads, without waiting for them.
    pub(super) fn close(&self) {
        self.is_closed.store(true, SeqCst);
        *self.messages.lock().expect(UNPOISONED) = None;
        self.queue.close();
        self.interrupt_lanes();
    }
}
