//! The shape of one run, drawn from its seed. Each run has only some kinds of fault, so that a
//! rare sequence of those is not drowned by the others.

use super::ms;
use crate::{Config, NodeId};
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::IndexedRandom;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Crash,
    /// A node crashes, and is first started without its directory.
    StartEmpty,
    Pause,
    /// One direction of one link.
    CutLink,
    /// A node reaches no peer, but reaches etcd.
    Isolate,
    CutOffEtcd,
    /// A node's lease in etcd ends early.
    ExpireLease,
    /// A primary's store writes nothing more to its disk, while its node runs on.
    StoreFailure,
    StallWatch,
    StallDisk,
    EtcdOutage,
    Stop,
    Move,
    AbortMove,
    HandOver,
    /// A shard is added, and a slot moves to it.
    AddShard,
    /// A shard's slots move away, and it is removed.
    RemoveShard,
    AddReplica,
    RemoveNode,
}

/// What an operator does. None of these may cause a rollback.
const OPERATIONS: [Fault; 4] = [Fault::Stop, Fault::Move, Fault::AbortMove, Fault::HandOver];
/// Operations that add or remove nodes.
const RESIZES: [Fault; 4] =
    [Fault::AddShard, Fault::RemoveShard, Fault::AddReplica, Fault::RemoveNode];
const DELAYS: [Fault; 5] =
    [Fault::CutLink, Fault::Isolate, Fault::StallWatch, Fault::StallDisk, Fault::EtcdOutage];
const FAILURES: [Fault; 6] = [
    Fault::Crash,
    Fault::StartEmpty,
    Fault::Pause,
    Fault::CutOffEtcd,
    Fault::ExpireLease,
    Fault::StoreFailure,
];

#[derive(Clone, Debug)]
pub struct Scenario {
    pub config: Config,
    pub shards: Vec<Vec<NodeId>>,
    /// The count of all nodes. Those that start in no shard come last.
    pub nodes: usize,
    pub slots: u16,
    pub tick: Duration,
    /// The chance that a client starts an operation at a tick.
    pub load: f64,
    pub write_share: f64,
    pub sync_share: f64,
    pub etcd_lease: Duration,
    /// The longest usual delay of a message, a disk write and a call to etcd.
    pub network_delay: Duration,
    pub disk_delay: Duration,
    pub etcd_delay: Duration,
    /// A node is near etcd, or up to this much further from it in each direction.
    pub etcd_distance: Duration,
    pub rollback_truncates: bool,
    /// The chances that a message is lost, repeated, or delayed by up to `long_delay`.
    pub loss: f64,
    pub repetition: f64,
    pub lateness: f64,
    pub long_delay: Duration,
    pub faults: Vec<Fault>,
    pub fault_interval: Duration,
    /// When the faults end. The load goes on until the cluster is whole again.
    pub heals_at: Duration,
}

impl Scenario {
    pub fn draw(rng: &mut Rng) -> Self {
        let mut ids = (0..).map(NodeId);
        let most_copies = rng.random_range(1..=3);
        let shards: Vec<Vec<_>> = (0..rng.random_range(1..=4))
            .map(|_| ids.by_ref().take(rng.random_range(1..=most_copies)).collect())
            .collect();
        let mut faults = [&OPERATIONS[..], &DELAYS].concat();
        if rng.random_ratio(7, 8) {
            faults.extend(FAILURES);
        }
        let mut spare_nodes = rng.random_range(0..=2);
        if rng.random_bool(0.5) {
            faults.extend(RESIZES);
            spare_nodes += 2;
        }
        faults.retain(|_| rng.random_bool(0.5));
        let config = Config {
            commit_interval: ms(pick(rng, &[10, 40, 100])),
            max_uncommitted: ms(pick(rng, &[300, 2000])),
            lease: ms(pick(rng, &[200, 400, 1200])),
            retry: ms(pick(rng, &[30, 100])),
            lockstep: rng.random_ratio(1, 4),
        };
        Self {
            config,
            nodes: shards.iter().map(Vec::len).sum::<usize>() + spare_nodes,
            slots: shards.len() as u16 * 2,
            shards,
            tick: ms(15),
            load: pick(rng, &[0.03, 0.2, 0.8]),
            write_share: pick(rng, &[0.2, 0.7]),
            sync_share: pick(rng, &[0.0, 0.05, 0.3]),
            etcd_lease: ms(pick(rng, &[100, 400])),
            network_delay: ms(pick(rng, &[1, 10])),
            disk_delay: ms(pick(rng, &[2, 20, 50])),
            etcd_delay: ms(pick(rng, &[1, 5, 20])),
            etcd_distance: ms(pick(rng, &[0, 40])),
            rollback_truncates: rng.random(),
            loss: pick(rng, &[0.0, 0.02, 0.15]),
            repetition: pick(rng, &[0.0, 0.05]),
            lateness: pick(rng, &[0.0, 0.03, 0.2]),
            long_delay: ms(pick(rng, &[100, 600])),
            faults,
            fault_interval: ms(pick(rng, &[60, 200, 600])),
            heals_at: ms(4000),
        }
    }

    /// A cluster with the default times, and one slot for each shard.
    pub fn without_faults(shards: Vec<Vec<NodeId>>) -> Self {
        Self {
            config: Config::default(),
            nodes: shards.iter().map(Vec::len).sum(),
            slots: shards.len() as u16,
            shards,
            tick: ms(5),
            load: 0.3,
            write_share: 0.5,
            sync_share: 0.0,
            etcd_lease: ms(2000),
            network_delay: ms(1),
            disk_delay: ms(10),
            etcd_delay: ms(10),
            etcd_distance: ms(0),
            rollback_truncates: true,
            loss: 0.0,
            repetition: 0.0,
            lateness: 0.0,
            long_delay: ms(1),
            faults: Vec::new(),
            fault_interval: ms(5000),
            heals_at: Duration::ZERO,
        }
    }

    /// True if a node can fail, or be taken for failed.
    pub fn has_failures(&self) -> bool {
        self.faults.iter().any(|fault| FAILURES.contains(fault))
    }
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    *choices.choose(rng).unwrap()
}
