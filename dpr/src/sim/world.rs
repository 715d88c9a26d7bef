//! The state of a run.

use super::etcd::Etcd;
use super::events::{Event, Queue};
use super::operator::Plan;
use super::oracle::Oracle;
use super::scenario::Scenario;
use super::store::{Log, Store, WriteId};
use crate::{
    ClusterId, CommitNumber, History, Incarnation, Membership, MoveId, Node, NodeId, Service, Term,
    WorldLine,
};
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus as Rng;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

pub struct World {
    pub scenario: Scenario,
    pub rng: Rng,
    /// The true time, which no node knows.
    pub now: Duration,
    pub queue: Queue,
    pub hosts: Vec<Host>,
    pub etcd: Etcd,
    pub etcd_changed_at: Duration,
    pub etcd_down_until: Duration,
    pub link_down_until: BTreeMap<(NodeId, NodeId), Duration>,
    pub oracle: Oracle,
    /// The cut at which each world-line ended.
    pub frozen_cuts: Vec<CommitNumber>,
    /// True if some live shard has lacked a running primary ever since the cut last moved.
    pub failed_since_cut: bool,
    pub has_load: bool,
    /// The last node that was seen to serve each slot.
    pub servers: Vec<Option<NodeId>>,
    /// The nodes that are in a shard, or have been.
    pub used: BTreeSet<NodeId>,
    pub plan: Option<Plan>,
    pub counts: Counts,
}

/// What a run has done.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub events: u64,
    /// All that etcd was sent, applied or not.
    pub transactions: u64,
    /// Those of the cut protocol that the coordinator sent or received.
    pub coordinator_messages: u64,
    pub failovers: u64,
    pub clean_stops: u64,
    pub handovers: u64,
    pub added_shards: u64,
    pub removed_shards: u64,
    pub added_replicas: u64,
    pub removed_nodes: u64,
}

/// A machine: what outlives the daemon's process.
#[derive(Default)]
pub struct Host {
    pub clock_offset: Duration,
    /// The clock's rate, in hundredths of the true one.
    pub clock_rate: u32,
    pub etcd_distance: Duration,
    pub disk: Rc<Log>,
    pub history: Option<History>,
    pub runs: u64,
    pub process: Option<Process>,
    pub client: Client,
    pub down_until: Duration,
    pub paused_until: Duration,
    pub isolated_until: Duration,
    pub without_etcd_until: Duration,
    pub watch_stalled_until: Duration,
    pub disk_stalled_until: Duration,
}

pub struct Process {
    pub incarnation: Incarnation,
    pub node: Node,
    pub store: Store,
    /// As published after the last step. Direct readers use it while the process is paused.
    pub service: Service,
    pub is_writing_log: bool,
    /// The last revision that etcd has sent it.
    pub watched: u64,
    /// The last commit that it streamed to its replicas, and when.
    pub streamed: (CommitNumber, Duration),
    /// The highest stamp or answer to a probe that it has sent or received in this world-line.
    pub exchanged: CommitNumber,
    /// The commit and local time of its writes that it has not seen the cut cover.
    pub uncommitted: VecDeque<(CommitNumber, Duration)>,
    pub paused_move: Option<MoveId>,
    /// The last term that it was told to hand over, and the local time a lease later.
    pub handed_over: Option<(Term, Duration)>,
}

/// A client of the host's daemon. It reconnects after a restart, and keeps its session.
#[derive(Default)]
pub struct Client {
    pub checked_in: WorldLine,
    /// The writes that it has made or read, each with the commit of that operation.
    pub seen: Vec<(CommitNumber, WriteId)>,
    /// Its own writes, each with the commit that it was given.
    pub written: Vec<(CommitNumber, WriteId)>,
    /// Its last `sync`, and the writes that it had seen by then.
    pub synced: Option<(CommitNumber, Vec<WriteId>)>,
    pub requests: u64,
    pub waiting: Option<Waiting>,
}

/// An operation that has no reply yet.
pub struct Waiting {
    pub is_write: bool,
    pub gives_up_at: Duration,
}

impl Host {
    pub fn clock(&self, now: Duration) -> Duration {
        self.clock_offset
            + Duration::from_nanos(now.as_nanos() as u64 * u64::from(self.clock_rate) / 100)
    }
}

impl World {
    pub fn new(scenario: Scenario, rng: Rng) -> Self {
        let mut world = Self {
            rng,
            now: Duration::ZERO,
            queue: Queue::default(),
            hosts: Vec::new(),
            etcd: Etcd::new(
                Membership::new(ClusterId(1), &scenario.shards, scenario.slots).unwrap(),
            ),
            etcd_changed_at: Duration::ZERO,
            etcd_down_until: Duration::ZERO,
            link_down_until: BTreeMap::new(),
            oracle: Oracle::new(scenario.slots),
            frozen_cuts: Vec::new(),
            failed_since_cut: false,
            has_load: true,
            servers: vec![None; scenario.slots.into()],
            used: scenario.shards.iter().flatten().copied().collect(),
            plan: None,
            counts: Counts::default(),
            scenario,
        };
        for node in world.nodes() {
            let clock_offset = world.up_to(Duration::from_secs(1000));
            let clock_rate = 98 + 2 * world.rng.random_range(0..=2);
            let etcd_distance = world.scenario.etcd_distance * world.rng.random_range(0..=1);
            world.hosts.push(Host { clock_offset, clock_rate, etcd_distance, ..Host::default() });
            let first_tick = world.up_to(world.scenario.tick);
            world.after(first_tick, Event::Tick(node));
        }
        world.after(Duration::ZERO, Event::EtcdTick);
        world.after(world.scenario.fault_interval, Event::Fault);
        world
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.scenario.nodes as u32).map(NodeId)
    }

    pub fn host(&mut self, node: NodeId) -> &mut Host {
        &mut self.hosts[node.0 as usize]
    }

    /// The process of a node that is running.
    pub fn process(&mut self, node: NodeId) -> &mut Process {
        self.host(node).process.as_mut().expect("the node is running")
    }

    pub fn clock(&self, node: NodeId) -> Duration {
        self.hosts[node.0 as usize].clock(self.now)
    }

    pub fn is_healed(&self) -> bool {
        self.now >= self.scenario.heals_at
    }

    pub fn after(&mut self, delay: Duration, event: Event) {
        self.queue.push(self.now + delay, event);
    }

    pub fn up_to(&mut self, longest: Duration) -> Duration {
        Duration::from_micros(self.rng.random_range(1..=longest.as_micros() as u64))
    }

    /// True with the given chance, until the run heals.
    pub fn goes_wrong(&mut self, chance: f64) -> bool {
        !self.is_healed() && self.rng.random_bool(chance)
    }

    /// True if etcd has `node`, in its present term, as its shard's primary.
    pub fn is_current_primary(&mut self, node: NodeId) -> bool {
        self.process(node).node.term().is_some_and(|(shard, term)| {
            let record = self.etcd.view.membership.shards.get(&shard);
            record.is_some_and(|it| it.is_live() && (it.primary, it.term) == (node, term))
        })
    }
}
