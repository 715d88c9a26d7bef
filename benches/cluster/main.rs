//! Compares a cluster of three shards with Valkey Cluster, and with daemons that are alone. All run on this
//! host, are linked by TCP on loopback, and commit to its disk.
//!
//! Keys have 24 bytes, and values from 50 to 150. Flags: `--keys COUNT`, `--rounds COUNT`,
//! `--only ycsb|stock|local|durable|rollback|failover|balance|hits|simulated|redis`.

#[path = "../../tests/support/cluster.rs"]
#[allow(dead_code, reason = "this benchmark uses a part")]
mod cluster;
#[path = "../common/mod.rs"]
mod common;
#[path = "../shapes/data.rs"]
#[allow(dead_code, reason = "this benchmark uses a part")]
mod data;
#[path = "../../tests/support/etcd.rs"]
#[allow(dead_code, reason = "this benchmark uses a part")]
mod etcd;
#[path = "../../tests/support/hosts.rs"]
#[allow(dead_code, reason = "this benchmark uses a part")]
mod hosts;
#[path = "../../tests/support/namespaces.rs"]
mod namespaces;
#[path = "../../tests/support/protocols.rs"]
#[allow(dead_code, reason = "this benchmark uses a part")]
mod protocols;

mod front_cache;
mod pipelines;
mod redis_shards;
mod simulation;

use cluster::{Cluster, Node};
use common::daemon::{self, Daemon, Process, eventually};
use common::peers::{Peer, redis_programs};
use common::rounds::Bench;
use common::{Report, SKEWS, argument, median, rate, wanted};
use data::{BATCH, Keys, Shape};
use nibble_client::{Client, CommitStatus};
use nibble_layout::slots::slot_of;
use pipelines::Pipelines;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::hint::black_box;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

const SHARDS: usize = 3;
/// The last slot of each shard.
const LAST_SLOTS: [u16; SHARDS] = [5461, 10_922, 16_383];
/// The operations of one client in one turn.
const OPERATIONS: usize = 1_000_000;
/// The YCSB workloads, with their percentage of writes.
const WORKLOADS: [(&str, u32); 2] = [("A", 50), ("B", 5)];

type Pair<'a> = (&'a [u8], &'a [u8]);

/// The writes and the reads of one batch.
#[derive(Default)]
struct Batch<'a> {
    writes: Vec<Pair<'a>>,
    reads: Vec<&'a [u8]>,
}

fn shape(keys: u64) -> Shape {
    Shape { key_len: 24, mean: 100, keys }
}

fn shard_of(key: &[u8]) -> usize {
    LAST_SLOTS.partition_point(|&last| last < slot_of(key))
}

fn memory_flag(shape: Shape) -> String {
    format!("--memory={}", shape.budget() / 2)
}

/// Starts a loaded cluster, whose nodes are in the order of their shards.
fn loaded(shape: Shape) -> Cluster {
    let mut cluster = Cluster::start(SHARDS, 0, &[&memory_flag(shape)]);
    cluster.nodes.sort_by_cached_key(|node| shard_of(node.key("k", 0).as_bytes()));
    let client = cluster.nodes[0].client();
    client.put_many(shape.all().pairs()).and_then(|()| client.sync()).unwrap();
    cluster
}

fn batches<'a>(pairs: impl Iterator<Item = Pair<'a>>, writes: u32) -> Vec<Batch<'a>> {
    let (mut random, mut batches) = (SmallRng::seed_from_u64(0), Vec::<Batch<'_>>::new());
    for (nth, (key, value)) in pairs.enumerate() {
        batches.extend((nth % BATCH == 0).then(Batch::default));
        let batch = batches.last_mut().unwrap();
        if random.random_ratio(writes, 100) {
            batch.writes.push((key, value))
        } else {
            batch.reads.push(key)
        }
    }
    batches
}

fn run_native(client: &Client, batches: &[Batch<'_>]) {
    for Batch { writes, reads } in batches {
        client.put_many(writes.iter().copied()).unwrap();
        client.get_many(reads, |_, value| _ = black_box(value.unwrap())).unwrap();
    }
}

/// Waits until `servers` have finished their background work, and then times one client for each shard.
fn turn(servers: &[&Process], operations: usize, client: impl Fn(usize) + Sync) -> f64 {
    let (busy, mut before) =
        (|| servers.iter().map(|it| it.cpu_time()).sum::<Duration>(), Duration::ZERO);
    for _ in 0..100 {
        if busy() - before < Duration::from_millis(30) {
            break;
        }
        before = busy();
        std::thread::sleep(Duration::from_millis(300));
    }
    let client = &client;
    rate(operations, || {
        std::thread::scope(|scope| (0..SHARDS).for_each(|nth| _ = scope.spawn(move || client(nth))))
    })
}

fn processes(cluster: &Cluster) -> Vec<&Process> {
    cluster.nodes.iter().map(|node| &node.daemon.process).collect()
}

/// Valkey Cluster, or Redis Cluster if there is no Valkey, with `appendfsync everysec`.
struct Valkey {
    ip: String,
    servers: Vec<(Process, Peer)>,
}

impl Valkey {
    fn loaded(shape: Shape) -> Self {
        let ip = etcd::own_address();
        let start = |nth: usize| {
            let port = (7000 + nth).to_string();
            let flags = [
                ["--port", &port],
                ["--bind", &ip],
                ["--cluster-announce-ip", &ip],
                ["--protected-mode", "no"],
                ["--cluster-enabled", "yes"],
                ["--appendonly", "yes"],
                ["--appendfsync", "everysec"],
            ];
            let (process, mut peer) =
                Peer::redis_of(redis_programs().last().unwrap(), flags.as_flattened());
            let first = nth.checked_sub(1).map_or(0, |before| LAST_SLOTS[before] + 1);
            peer.send(
                format!(
                    "CLUSTER ADDSLOTSRANGE {first} {}\r\nCLUSTER MEET {ip} 7000\r\n",
                    LAST_SLOTS[nth]
                )
                .as_bytes(),
            );
            peer.expect(b"+OK\r\n", 2);
            (process, peer)
        };
        let this = Self { servers: (0..SHARDS).map(start).collect(), ip: ip.clone() };
        for (_, peer) in &this.servers {
            let mut connection = protocols::Connection::connect(&peer.socket);
            eventually("the cluster is formed", || {
                connection.run("CLUSTER INFO").starts_with("cluster_state:ok")
            });
        }
        this.run(&pipelines::encode(&batches(shape.all().pairs(), 100), || b'v'));
        this
    }

    fn run(&self, encoded: &Pipelines) {
        pipelines::run(&std::array::from_fn(|nth| format!("{}:{}", self.ip, 7000 + nth)), encoded)
    }

    fn processes(&self) -> Vec<&Process> {
        self.servers.iter().map(|(process, _)| process).collect()
    }
}

fn draws(shape: Shape, zipf: bool) -> [Keys; SHARDS] {
    std::array::from_fn(|nth| shape.draw(OPERATIONS, zipf, nth as u64))
}

/// Each node has one client, which uses the keys of all shards.
fn ycsb(bench: &mut Bench) {
    let shape = shape(bench.keys);
    let (cluster, valkey) = (loaded(shape), Valkey::loaded(shape));
    let (clients, servers) = (
        Vec::from_iter(cluster.nodes.iter().map(Node::client)),
        [processes(&cluster), valkey.processes()].concat(),
    );
    for (skew, zipf) in SKEWS {
        let keys = draws(shape, zipf);
        for (workload, writes) in WORKLOADS {
            let (name, all) = (
                format!("YCSB {workload}, {skew}"),
                keys.each_ref().map(|keys| batches(keys.changes(1), writes)),
            );
            let encoded = all.each_ref().map(|batches| pipelines::encode(batches, || b'v'));
            let row = bench.rounds((&name, "M/s"), |_| {
                vec![
                    (
                        "Nibble",
                        turn(&servers, SHARDS * OPERATIONS, |nth| {
                            run_native(&clients[nth], &all[nth])
                        }),
                    ),
                    (
                        "Valkey",
                        turn(&servers, SHARDS * OPERATIONS, |nth| valkey.run(&encoded[nth])),
                    ),
                ]
            });
            bench.report.at_least(
                &format!("{name}, Nibble / Valkey"),
                row.ratio("Nibble", "Valkey"),
                2.0,
            );
        }
    }
}

fn stock(bench: &mut Bench) {
    let (cluster, valkey) = (loaded(shape(1000)), Valkey::loaded(shape(1000)));
    let addresses = [cluster.nodes[0].redis.split_once(':').unwrap(), (&valkey.ip, "7000")];
    for (depth, requests) in [("1", "200000"), ("64", "4000000")] {
        for command in ["set", "get"] {
            let name = format!("redis-benchmark --cluster, {command}, -P {depth}");
            let run = |(host, port): (&str, &str)| {
                rate(requests.parse().unwrap(), || {
                    let mut benchmark = Command::new("redis-benchmark");
                    benchmark.args([
                        "--cluster",
                        "-h",
                        host,
                        "-p",
                        port,
                        "-t",
                        command,
                        "-P",
                        depth,
                        "-n",
                        requests,
                    ]);
                    assert!(
                        benchmark
                            .args(["-r", "100000", "-d", "100", "-q"])
                            .output()
                            .unwrap()
                            .status
                            .success()
                    );
                })
            };
            let row = bench.rounds((&name, "M/s"), |_| {
                vec![("Nibble", run(addresses[0])), ("Valkey", run(addresses[1]))]
            });
            bench.report.figure(
                &format!("{name}, Nibble / Valkey"),
                row.ratio("Nibble", "Valkey"),
                "",
            );
        }
    }
}

/// Each client uses the keys of its own node, in a cluster and on daemons that each commit for themselves.
fn local(bench: &mut Bench) {
    let (shape, folder) = (shape(bench.keys), common::folder_on_disk());
    let (cluster, all) = (loaded(shape), shape.all());
    let alone: [_; SHARDS] = std::array::from_fn(|nth| {
        let daemon = Daemon::start(&[
            &memory_flag(shape),
            "--hash=sip",
            &format!("--data-dir={}/{nth}", folder.path().display()),
        ]);
        daemon.client().put_many(all.pairs().filter(|(key, _)| shard_of(key) == nth)).unwrap();
        daemon
    });
    let servers = [processes(&cluster), alone.iter().map(|it| &it.process).collect()].concat();
    let (nodes, alone) = (
        Vec::from_iter(cluster.nodes.iter().map(Node::client)),
        alone.each_ref().map(Daemon::client),
    );
    for (skew, zipf) in SKEWS {
        let keys = shape.draw(3 * SHARDS * OPERATIONS, zipf, 1);
        let own = |nth| keys.changes(1).filter(move |(key, _)| shard_of(key) == nth);
        let (reads, name) =
            (Vec::from_iter(own(0).map(|(key, _)| key)), format!("local get, {skew}"));
        let get = |client: &Client| {
            let mut value = Vec::new();
            rate(reads.len(), || {
                reads
                    .iter()
                    .for_each(|key| assert!(black_box(client.get_into(key, &mut value)).unwrap()))
            })
        };
        let row = bench
            .rounds((&name, "M/s"), |_| vec![("node", get(&nodes[0])), ("alone", get(&alone[0]))]);
        bench.report.at_least(&format!("{name}, node / alone"), row.ratio("node", "alone"), 0.9);
        for (workload, writes) in WORKLOADS {
            let (name, all): (_, [_; SHARDS]) = (
                format!("local YCSB {workload}, {skew}"),
                std::array::from_fn(|nth| batches(own(nth), writes)),
            );
            let run = |clients: &[Client]| {
                turn(&servers, 3 * SHARDS * OPERATIONS, |nth| run_native(&clients[nth], &all[nth]))
            };
            let row = bench.rounds((&name, "M/s"), |_| {
                vec![("with the cut", run(&nodes)), ("alone", run(&alone))]
            });
            bench.report.at_least(
                &format!("{name}, with the cut / alone"),
                row.ratio("with the cut", "alone"),
                0.9,
            );
        }
    }
}

/// Calls `work` while `client` writes 100,000 of `pairs` a second. Failed writes are skipped.
fn under_load<T>(client: &Client, pairs: &[Pair<'_>], work: impl FnOnce() -> T) -> T {
    let (is_done, began) = (AtomicBool::new(false), Instant::now());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for (tick, batch) in
                (1..).zip(pairs.chunks(100).cycle()).take_while(|_| !is_done.load(SeqCst))
            {
                let _ = client.put_many(batch.iter().copied());
                std::thread::sleep(Duration::from_millis(tick).saturating_sub(began.elapsed()));
            }
        });
        let result = work();
        is_done.store(true, SeqCst);
        result
    })
}

/// The time from a write until `commit_status` calls it durable. Asking does not hurry the commit.
fn durable(bench: &mut Bench) {
    let shape = shape(bench.keys);
    let (cluster, writes, mut random) =
        (loaded(shape), shape.draw(OPERATIONS, false, 1), SmallRng::seed_from_u64(0));
    let (client, pairs) = (cluster.nodes[0].client(), Vec::from_iter(writes.changes(1)));
    let mut measure = |(key, value): &Pair<'_>| {
        std::thread::sleep(Duration::from_millis(random.random_range(0..100)));
        let began = Instant::now();
        client.put(key, value).unwrap();
        eventually("the write is durable", || {
            client.commit_status(client.last_commit()) == Ok(CommitStatus::Durable)
        });
        began.elapsed().as_secs_f64() * 1e3
    };
    let times = under_load(&cluster.nodes[1].client(), &pairs, || {
        Vec::from_iter(pairs[..100].iter().map(&mut measure))
    });
    bench.report.figure(
        "from write to durable, the longest of 100",
        times.iter().copied().fold(0.0, f64::max),
        "ms",
    );
    bench.report.at_most("from write to durable, median in ms", median(times), 200.0);
}

/// The pause of a client of a surviving shard: from its last write until it is told of the rollback, which has
/// then ended, and until its next write, which may have to wait for the disk.
fn rollback(bench: &mut Bench) {
    for keys in [bench.keys, 10 * bench.keys] {
        let (mut cluster, writes) =
            (loaded(shape(keys)), shape(keys).draw(3 * OPERATIONS, false, 1));
        let pairs = Vec::from_iter(writes.changes(1).filter(|(key, _)| shard_of(key) < 2));
        let (name, key) =
            (format!("rollback at {} M keys", keys as f64 / 1e6), cluster.nodes[0].key("k", 0));
        let row = bench.rounds((&name, ""), |_| {
            let (client, before) =
                (cluster.nodes[0].client(), cluster.nodes[0].stat("cluster_rolled_back_keys"));
            let [told, written] = under_load(&cluster.nodes[1].client(), &pairs, || {
                std::thread::sleep(Duration::from_secs(1));
                cluster.nodes[2].kill();
                let mut last = Instant::now();
                eventually("the client is told", || {
                    client.put(&key, "v").map(|()| last = Instant::now()).is_err()
                });
                let told = last.elapsed();
                client.put(&key, "v").unwrap();
                [told, last.elapsed()].map(|time| time.as_secs_f64() * 1e3)
            });
            cluster.nodes[2].restart();
            cluster.await_health();
            let undone = cluster.nodes[0].stat("cluster_rolled_back_keys") - before;
            vec![
                ("ms until told", told),
                ("ms until the next write", written),
                ("keys", undone as f64),
            ]
        });
        bench.report.at_most(&format!("{name}, in ms"), row.of("ms until told"), 200.0);
    }
}

/// The time from the kill of a primary until a write to its shard succeeds, with default settings.
fn failover(bench: &mut Bench) {
    let (mut cluster, writes) =
        (Cluster::start(SHARDS, 1, &["--memory=512MiB"]), shape(bench.keys).all());
    let (through, pairs) = (cluster.nodes_of(1, 0)[0], Vec::from_iter(writes.pairs()));
    let row = bench.rounds(("failover", "s"), |_| {
        let (primary, client) = (cluster.nodes_of(0, through)[0], cluster.nodes[through].client());
        let key = cluster.nodes[primary].key("k", 0);
        let took = under_load(&cluster.nodes[through].client(), &pairs, || {
            std::thread::sleep(Duration::from_secs(1));
            let began = Instant::now();
            cluster.nodes[primary].kill();
            eventually("writes resume", || client.put(&key, "v").is_ok());
            began.elapsed().as_secs_f64()
        });
        cluster.nodes[primary].restart();
        cluster.await_health();
        vec![("until writes resume", took)]
    });
    bench.report.at_most(
        "from a kill until writes resume, in s",
        row.of("until writes resume"),
        5.0,
    );
}

fn main() {
    tempfile::env::override_temp_dir(env!("CARGO_TARGET_TMPDIR").as_ref()).unwrap();
    let mut bench = Bench {
        keys: argument("keys", 1_000_000),
        rounds: argument("rounds", 5),
        report: Report::new("cluster"),
    };
    let parts = [
        ("ycsb", ycsb as fn(&mut Bench)),
        ("stock", stock),
        ("local", local),
        ("durable", durable),
        ("rollback", rollback),
        ("failover", failover),
        ("balance", front_cache::balance),
        ("hits", front_cache::hits),
        ("simulated", simulation::run),
        ("redis", redis_shards::run),
    ];
    for (_, part) in parts.into_iter().filter(|(name, _)| wanted(name)) {
        part(&mut bench);
    }
    bench.report.save();
}
