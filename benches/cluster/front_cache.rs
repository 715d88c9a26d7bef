//! Measures the front cache: how it evens out the load of shards whose rates are capped alike, as in chapter 2
//! of Bin Fan's thesis, and what a hit costs. Keys have 20 bytes and values 128, as there.

use crate::cluster::{Cluster, Node};
use crate::common::daemon::Daemon;
use crate::common::rate;
use crate::common::rounds::Bench;
use crate::etcd::Etcd;
use nibble_client::Client;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The reads a second that each shard is capped to.
pub const SHARD_RATE: u64 = 10_000;
pub const KEYS_PER_SHARD: u64 = 100_000;
pub const ZIPF: f64 = 1.01;
/// Each client has this many reads under way. With much shorter batches, the CPUs would be the limit.
const WINDOW: usize = 96;
const CLIENTS_PER_SHARD: usize = 2;
const HOT_KEYS: usize = 40;

#[derive(Clone, Copy)]
enum Workload {
    /// Reads of this many keys, each as often as the others.
    Uniform(u64),
    Zipf(u64),
}

/// The size of cache that the thesis recommends for `shards`.
pub fn entries_for(shards: u64) -> u64 {
    (8.0 * shards as f64 * (shards as f64).ln()) as u64 + 1
}

pub fn key(number: u64) -> String {
    format!("{number:020}")
}

/// Reads through `gateway` from many clients. Returns thousands of reads a second, after a warm-up.
fn throughput(gateway: &Node, clients: usize, (workload, first): (Workload, u64)) -> f64 {
    let (reads, is_done) = (&AtomicU64::new(0), &AtomicBool::new(false));
    let work = |client: Client, mut random: SmallRng| {
        let mut draw = || match workload {
            Workload::Uniform(keys) => first + random.random_range(0..keys),
            Workload::Zipf(keys) => {
                (first + random.sample(rand_distr::Zipf::new(keys as f64, ZIPF).unwrap()) as u64)
                    % keys
            }
        };
        while !is_done.load(Relaxed) {
            client
                .get_many(&[(); WINDOW].map(|()| key(draw())), |_, value| assert!(value.is_some()))
                .unwrap();
            reads.fetch_add(WINDOW as u64, Relaxed);
        }
    };
    std::thread::scope(|scope| {
        for seed in 0..clients as u64 {
            scope.spawn(move || work(gateway.client(), SmallRng::seed_from_u64(first + seed)));
        }
        std::thread::sleep(Duration::from_millis(700));
        let (before, began) = (reads.load(Relaxed), Instant::now());
        std::thread::sleep(Duration::from_millis(1300));
        is_done.store(true, Relaxed);
        (reads.load(Relaxed) - before) as f64 / began.elapsed().as_secs_f64() / 1e3
    })
}

pub fn balance(bench: &mut Bench) {
    for shards in [4, 8] {
        let (entries, keys) = (entries_for(shards), KEYS_PER_SHARD * shards);
        let capped = format!("--tuning=shard_rate={SHARD_RATE}");
        let mut cluster =
            Cluster::unformed(Etcd::start(), &vec![None; shards as usize], &[&capped]);
        cluster.nodes[0].run(&["cluster", "init", "--keyed-placement"]);
        let cached = cluster
            .start_gateway(&["--front-cache=1MiB", &format!("--tuning=front_entries={entries}")]);
        let plain = cluster.start_gateway(&[]);
        cluster.nodes[plain]
            .client()
            .put_many((0..keys).map(|number| (key(number), [7; 128])))
            .unwrap();
        let measure = |gateway: usize, work| {
            throughput(&cluster.nodes[gateway], CLIENTS_PER_SHARD * shards as usize, work)
        };
        let name = format!("{shards} shards");
        // Each round has other keys, so that no lucky placement decides.
        let row = bench.rounds((&name, "k/s"), |round| {
            let (first, few) = (round * keys / 64, |times| Workload::Uniform(times * entries));
            let more = [2, 4, 16, 64].map(|times| {
                (format!("cache, {times} times as many keys"), measure(cached, (few(times), first)))
            });
            let named = [
                ("no cache, uniform", measure(plain, (Workload::Uniform(keys), 0))),
                ("no cache, Zipf", measure(plain, (Workload::Zipf(keys), first))),
                ("no cache, one key", measure(plain, (Workload::Uniform(1), first))),
                ("cache, uniform", measure(cached, (Workload::Uniform(keys), 0))),
                ("cache, Zipf", measure(cached, (Workload::Zipf(keys), first))),
                ("cache, one key more", measure(cached, (Workload::Uniform(entries + 1), first))),
            ];
            named.map(|(name, rate)| (name.to_owned(), rate)).into_iter().chain(more).collect()
        });
        let ratio = |workload: &str| row.ratio(workload, "no cache, uniform");
        for workload in ["no cache, Zipf", "no cache, one key"] {
            bench.report.figure(&format!("{name}, {workload} / uniform"), ratio(workload), "");
        }
        for workload in ["cache, uniform", "cache, Zipf", "cache, one key more"] {
            bench.report.at_least(&format!("{name}, {workload} / uniform"), ratio(workload), 0.9);
        }
        let worst =
            [2, 4, 16, 64].map(|times| ratio(&format!("cache, {times} times as many keys")));
        bench.report.at_least(
            &format!("{name}, cache, worst number of keys / uniform"),
            worst.into_iter().fold(f64::MAX, f64::min),
            0.9,
        );
    }
}

/// Millions of gets a second, of random ones of `keys`.
fn gets(client: &Client, keys: &[String]) -> f64 {
    let (mut random, mut value) = (SmallRng::seed_from_u64(0), Vec::new());
    let order =
        Vec::from_iter((0..1 << 16).map(|_| keys[random.random_range(0..keys.len())].as_bytes()));
    let mut read = |rounds| {
        (0..rounds)
            .flat_map(|_| &order)
            .for_each(|key| assert!(black_box(client.get_into(key, &mut value)).unwrap()))
    };
    read(20);
    rate(300 * order.len(), || read(300))
}

pub fn hits(bench: &mut Bench) {
    // Without this flag, a node that has a TCP port would use the slower hash function for its own keys.
    let flags = ["--hash=fast", "--front-cache=16MiB"];
    let mut cluster = Cluster::unformed(Etcd::start(), &[None], &flags[..1]);
    cluster.nodes.push(Node::start(&cluster.etcd, None, &flags));
    cluster.nodes[0].await_stat("cluster_peers", 1);
    let mut cluster = cluster.formed(0);
    cluster.start_gateway(&flags);
    let [owner, other, gateway] = [0, 1, 2].map(|nth| cluster.nodes[nth].client());
    let keys = Vec::from_iter(cluster.nodes[0].keys(&"k".repeat(16)).take(KEYS_PER_SHARD as usize));
    owner.put_many(keys.iter().map(|key| (key, [7; 128]))).unwrap();
    let hot = Vec::from_iter(keys.iter().step_by(keys.len() / HOT_KEYS).cloned());

    let alone = Daemon::start(&["--memory=128MiB"]);
    alone.client().put_many(keys.iter().map(|key| (key, [7; 128]))).unwrap();
    let row = bench.rounds(("get of 40 hot keys", "M/s"), |_| {
        vec![
            ("a daemon that is alone", gets(&alone.client(), &hot)),
            ("local", gets(&owner, &hot)),
            ("hit on a gateway", gets(&gateway, &hot)),
            ("hit on a primary", gets(&other, &hot)),
        ]
    });
    for name in ["hit on a gateway", "hit on a primary"] {
        bench.report.at_least(&format!("{name} / local"), row.ratio(name, "local"), 1.0);
        bench.report.figure(
            &format!("{name} / alone"),
            row.ratio(name, "a daemon that is alone"),
            "",
        );
    }
    for per_second in [50_000, 1_000_000] {
        let (before, began, reads) =
            (cluster.nodes[0].stat("cluster_operations"), Instant::now(), 5 * per_second);
        for (nth, key) in (0..reads).zip(hot.iter().cycle()) {
            assert!(gateway.contains(key).unwrap());
            if nth % (per_second / 1000) == 0 {
                std::thread::sleep(
                    Duration::from_secs_f64(nth as f64 / per_second as f64)
                        .saturating_sub(began.elapsed()),
                );
            }
        }
        let share = (cluster.nodes[0].stat("cluster_operations") - before) as f64 / reads as f64;
        bench.report.at_most(
            &format!("% of {per_second} reads a second that reach a shard"),
            100.0 * share,
            2.0,
        );
    }
}
