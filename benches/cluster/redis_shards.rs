//! Measures three Redis servers behind nodes: with prefix recovery, with the protocol off, and used directly.

use crate::cluster::Cluster;
use crate::common::daemon::Process;
use crate::common::peers::{Peer, redis_programs};
use crate::common::rounds::Bench;
use crate::data::BATCH;
use crate::pipelines::{self, Pipelines};
use crate::{SHARDS, batches, draws, etcd, shape, shard_of};
use std::time::{Duration, Instant};

/// A turn spans two commits at the default interval.
const TURN: Duration = Duration::from_secs(20);
/// The batches that a client sends between two looks at the clock.
const STRETCH: usize = 100;

enum Servers {
    Nodes(Cluster),
    Direct(Vec<(Process, Peer)>, String),
}

impl Servers {
    fn nodes(program: &str, flags: &[&str]) -> Self {
        let mut cluster =
            Cluster::start(SHARDS, 0, &[&[&*format!("--redis-server={program}")], flags].concat());
        cluster.nodes.sort_by_cached_key(|node| shard_of(node.key("k", 0).as_bytes()));
        Self::Nodes(cluster)
    }

    fn direct(program: &str, flags: &[&str]) -> Self {
        let ip = etcd::own_address();
        let start = |nth: usize| {
            let port = (7000 + nth).to_string();
            Peer::redis_of(
                program,
                &[&["--port", &port, "--bind", &ip, "--protected-mode", "no"], flags].concat(),
            )
        };
        Self::Direct((0..SHARDS).map(start).collect(), ip)
    }

    fn addresses(&self) -> [String; SHARDS] {
        std::array::from_fn(|nth| match self {
            Self::Nodes(cluster) => cluster.nodes[nth].redis.clone(),
            Self::Direct(_, ip) => format!("{ip}:{}", 7000 + nth),
        })
    }

    /// Waits until no server has work left over for another's turn.
    fn settle(&mut self) {
        match self {
            Self::Nodes(cluster) => assert_eq!(cluster.nodes[0].resp().run("SAVE"), "+OK"),
            Self::Direct(servers, _) => servers
                .iter_mut()
                .for_each(|(_, peer)| crate::eventually("the server rests", || peer.is_settled())),
        }
    }

    /// Returns millions of commands a second.
    fn turn(&mut self, clients: &[Pipelines; SHARDS]) -> f64 {
        let (addresses, began) = (&self.addresses(), Instant::now());
        let work = |all: &Pipelines| {
            let stretches =
                all.chunks_exact(STRETCH).cycle().take_while(|_| began.elapsed() < TURN);
            stretches.map(|stretch| pipelines::run(addresses, stretch)).count() * STRETCH * BATCH
        };
        let done: usize = std::thread::scope(|scope| {
            clients
                .each_ref()
                .map(|all| scope.spawn(|| work(all)))
                .map(|client| client.join().unwrap())
                .iter()
                .sum()
        });
        let rate = done as f64 / began.elapsed().as_secs_f64() / 1e6;
        self.settle();
        rate
    }
}

/// Random letters hardly compress, so a snapshot has its full cost.
fn letter() -> u8 {
    rand::random_range(b'a'..=b'z')
}

pub fn run(bench: &mut Bench) {
    let (shape, program) = (shape(bench.keys), redis_programs().last().unwrap());
    let mut contenders = [
        ("prefix recovery", Servers::nodes(program, &[])),
        ("protocol off", Servers::nodes(program, &["--tuning=no_protocol=1"])),
        ("a commit each second", Servers::nodes(program, &["--commit-interval=1s"])),
        ("direct", Servers::direct(program, &[])),
        (
            "appendfsync always",
            Servers::direct(program, &["--appendonly", "yes", "--appendfsync", "always"]),
        ),
    ];
    let load = pipelines::encode(&batches(shape.all().pairs(), 100), letter);
    for (_, servers) in &mut contenders {
        pipelines::run(&servers.addresses(), &load);
        servers.settle();
    }
    let clients = draws(shape, false)
        .each_ref()
        .map(|keys| pipelines::encode(&batches(keys.changes(1), 50), letter));
    let row = bench.rounds(("Redis shards, YCSB A", "M/s"), |_| {
        contenders.iter_mut().map(|(name, servers)| (*name, servers.turn(&clients))).collect()
    });
    bench.report.at_least(
        "prefix recovery / protocol off",
        row.ratio("prefix recovery", "protocol off"),
        0.9,
    );
    for (name, other) in [
        ("a commit each second", "protocol off"),
        ("prefix recovery", "direct"),
        ("prefix recovery", "appendfsync always"),
    ] {
        bench.report.figure(&format!("{name} / {other}"), row.ratio(name, other), "");
    }
}
