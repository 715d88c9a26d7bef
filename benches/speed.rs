//! A client process against in-process maps, Redis, and a bare cache line.
//!
//! The contenders run in turns, on the same keys, and each figure is the median of the rounds.
//! Flags: `--keys COUNT`, `--rounds COUNT`, `--only reads|writes|latency|crowd|idle`.
//! With `NIBBLE_BENCH_MALLOC` set, the maps use the system's allocator.

mod common;

use common::daemon::Daemon;
use common::peers::{Peer, pipelined};
use common::{Report, argument, draw, median, rate, wanted};
use crossbeam_utils::CachePadded;
use foldhash::fast::RandomState;
use nibble_client::Client;
use std::hint::black_box;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};
use std::time::{Duration, Instant};

#[global_allocator]
static ALLOCATOR: common::allocator::ForPeers = common::allocator::ForPeers;

type Value = [u8; 100];
const VALUE: Value = [7; 100];
/// Operations in one turn.
const TURN: usize = 4_000_000;
/// Keys in one call of `get_many` or `put_many`.
const BATCH: usize = 1000;

struct Bench {
    daemon: Daemon,
    client: Client,
    keys: u64,
    rounds: u64,
    report: Report,
}

fn main() {
    let keys = argument("keys", 10_000_000);
    let daemon = Daemon::start(&["--memory", &(keys * 200 + (256 << 20)).to_string()]);
    let (client, rounds) = (daemon.client(), argument("rounds", 7));
    let mut bench = Bench { daemon, client, keys, rounds, report: Report::new("speed") };
    let pairs = (0..keys).map(|key| (key.to_le_bytes(), &VALUE));
    let loaded = rate(keys as usize, || bench.client.put_many(pairs).unwrap());
    bench.report.figure("load: put_many of new keys", loaded, "M/s");
    let parts: [(_, fn(&mut Bench)); 5] = [
        ("reads", Bench::reads),
        ("writes", Bench::writes),
        ("latency", Bench::latency),
        ("crowd", Bench::crowd),
        ("idle", Bench::idle),
    ];
    parts.iter().filter(|(name, _)| wanted(name)).for_each(|(_, part)| part(&mut bench));
    bench.report.save();
}

const SKEWS: [(&str, bool); 2] = [("uniform", false), ("zipf", true)];

impl Bench {
    /// Runs `round` several times, and returns the median of each of its figures.
    fn medians<const N: usize>(&self, mut round: impl FnMut(u64) -> [f64; N]) -> [f64; N] {
        let rounds: Vec<_> = (0..self.rounds).map(&mut round).collect();
        std::array::from_fn(|nth| median(rounds.iter().map(|figures| figures[nth]).collect()))
    }

    fn reads(&mut self) {
        let dashmap = dashmap::DashMap::<u64, Value, _>::with_capacity_and_hasher(
            self.keys as usize,
            RandomState::default(),
        );
        let papaya = papaya::HashMap::<u64, Value, _>::with_capacity_and_hasher(
            self.keys as usize,
            RandomState::default(),
        );
        for key in 0..self.keys {
            dashmap.insert(key, VALUE);
            papaya.pin().insert(key, VALUE);
        }
        // The first touch of a huge page maps it.
        let all: Vec<_> = (0..self.keys).map(u64::to_le_bytes).collect();
        self.client.get_many(&all, |_, value| assert_eq!(value, Some(&VALUE[..]))).unwrap();
        for (skew, zipf) in SKEWS {
            let [dash, pap, get, many] = self.medians(|round| {
                let keys = draw(TURN, self.keys, zipf, round);
                let bytes: Vec<_> = keys.iter().map(|key| key.to_le_bytes()).collect();
                let (mut copy, mut value, client) = (VALUE, Vec::new(), &self.client);
                let mut keep = |found: &Value| {
                    copy = *found;
                    black_box(&copy);
                };
                let dash =
                    rate(TURN, || keys.iter().for_each(|key| keep(&dashmap.get(key).unwrap())));
                // One guard for the whole turn is papaya's fastest way.
                let (pinned, start) = (papaya.pin(), Instant::now());
                keys.iter().for_each(|key| keep(pinned.get(key).unwrap()));
                let pap = TURN as f64 / start.elapsed().as_secs_f64() / 1e6;
                let get = rate(TURN, || {
                    for key in &bytes {
                        assert!(client.get_into(key, &mut value).unwrap());
                        black_box(&value);
                    }
                });
                let see = |_, value: Option<&[u8]>| _ = black_box(value.unwrap());
                [
                    dash,
                    pap,
                    get,
                    rate(TURN, || {
                        bytes.chunks(BATCH).for_each(|keys| client.get_many(keys, see).unwrap())
                    }),
                ]
            });
            for (name, figure) in
                [("dashmap get", dash), ("papaya get", pap), ("get", get), ("get_many", many)]
            {
                self.report.figure(&format!("{skew}: {name}"), figure, "M/s");
            }
            self.report.at_least(&format!("{skew}: get / best map"), get / dash.max(pap), 0.7);
            self.report.at_least(
                &format!("{skew}: get_many / best map"),
                many / dash.max(pap),
                2.5,
            );
        }
    }

    fn writes(&mut self) {
        let (_server, mut redis) = Peer::redis();
        let loaded = redis_set(&mut redis, &(0..self.keys).collect::<Vec<_>>(), 512);
        self.report.figure("load: Redis SET of new keys", loaded, "M/s");
        for (skew, zipf) in SKEWS {
            let [set, many] = self.medians(|round| {
                let keys = draw(TURN, self.keys, zipf, round);
                // Redis gets the best of three pipeline depths.
                let parts = keys.chunks(TURN / 16).zip([64, 512, 4096]);
                let set = parts
                    .map(|(keys, depth)| redis_set(&mut redis, keys, depth))
                    .fold(0.0, f64::max);
                let value = [round as u8; 100];
                let put = |keys: &[u64]| {
                    self.client
                        .put_many(keys.iter().map(|key| (key.to_le_bytes(), &value)))
                        .unwrap()
                };
                [set, rate(TURN, || keys.chunks(BATCH).for_each(put))]
            });
            self.report.figure(&format!("{skew}: Redis SET, pipelined"), set, "M/s");
            self.report.figure(&format!("{skew}: put_many"), many, "M/s");
            self.report.at_least(&format!("{skew}: put_many / Redis"), many / set, 10.0);
        }
    }

    fn latency(&mut self) {
        const TRIPS: usize = 500_000;
        let [line, put, ratio] = self.medians(|_| {
            let line = 1e3 / round_trips(TRIPS as u64, 0).max(round_trips(TRIPS as u64, 1));
            let put = 1e3
                / rate(TRIPS, || (0..TRIPS).for_each(|_| self.client.put([0; 8], VALUE).unwrap()));
            [line, put, put / line]
        });
        self.report.figure("cache-line round trip", line, "ns");
        self.report.figure("put of a hot key", put, "ns");
        self.report.at_most("put / round trip", ratio, 4.0);
    }

    fn crowd(&mut self) {
        for (name, puts_in_ten) in [("puts", 10), ("50:50", 5)] {
            let [one, many] =
                self.medians(|_| [1, 64].map(|clients| self.busy_clients(clients, puts_in_ten)));
            self.report.figure(&format!("{name}: one client"), one, "M/s");
            self.report.at_least(&format!("{name}: 64 clients / one"), many / one, 0.5);
        }
    }

    /// The total rate of clients that each make single calls on a few thousand hot keys.
    fn busy_clients(&self, clients: usize, puts_in_ten: u64) -> f64 {
        let (start, stop, done) =
            (Barrier::new(clients + 1), AtomicBool::new(false), AtomicU64::new(0));
        let began = std::thread::scope(|scope| {
            for _ in 0..clients {
                scope.spawn(|| {
                    let (client, mut value) = (self.daemon.client(), Vec::new());
                    start.wait();
                    let operate = |nth: &u64| match (nth % 4093).to_le_bytes() {
                        key if nth % 10 < puts_in_ten => client.put(key, VALUE).unwrap(),
                        key => assert!(client.get_into(key, &mut value).unwrap()),
                    };
                    done.fetch_add(
                        (0..).take_while(|_| !stop.load(Relaxed)).inspect(operate).count() as u64,
                        Relaxed,
                    );
                });
            }
            start.wait();
            let began = Instant::now();
            std::thread::sleep(Duration::from_millis(700));
            stop.store(true, Relaxed);
            began.elapsed()
        });
        done.into_inner() as f64 / began.as_secs_f64() / 1e6
    }

    fn idle(&mut self) {
        let clients: Vec<_> = (0..64).map(|_| self.daemon.client()).collect();
        clients.iter().for_each(|client| client.put([0; 8], VALUE).unwrap());
        std::thread::sleep(Duration::from_secs(2));
        let (before, start) = (self.daemon.process.cpu_time(), Instant::now());
        std::thread::sleep(Duration::from_secs(5));
        let share = (self.daemon.process.cpu_time() - before).div_duration_f64(start.elapsed());
        self.report.at_most("idle daemon with 64 clients, % of a core", share * 100.0, 0.5);
    }
}

fn redis_set(redis: &mut Peer, keys: &[u64], depth: usize) -> f64 {
    pipelined(redis, &Vec::from_iter(keys.iter().map(|&key| (key, true))), &VALUE, depth)
}

/// Two threads hand a number back and forth, on one cache line or on one for each direction.
fn round_trips(trips: u64, back: usize) -> f64 {
    let lines = [(); 2].map(|()| CachePadded::new(AtomicU64::new(0)));
    let wait_for = |line: &AtomicU64, number| while line.load(Acquire) != number {};
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for trip in 0..2 * trips {
                wait_for(&lines[0], 2 * trip + 1);
                lines[back].store(2 * trip + 2, Release);
            }
        });
        let trip = |trip| {
            lines[0].store(2 * trip + 1, Release);
            wait_for(&lines[back], 2 * trip + 2);
        };
        (0..trips).for_each(trip);
        rate(trips as usize, || (trips..2 * trips).for_each(trip))
    })
}
