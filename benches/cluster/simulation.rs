//! Computes the throughput of large clusters with and without a front cache, in the model of the thesis: the
//! cache has the hottest keys, and the cluster is saturated once one shard is. Keys are placed by the real
//! keyed hash. Unlike there, a cached key still costs its shard a read for each renewal.

use crate::common::median;
use crate::common::rounds::Bench;
use crate::front_cache::{KEYS_PER_SHARD, SHARD_RATE, ZIPF, entries_for, key};
use nibble_layout::slots::{SLOTS, keyed_slot_of};

/// How often a hot copy is fetched in a second, with the default staleness.
const RENEWALS: f64 = 1000.0 / 70.0;
/// Beyond this many, keys are so rare that they are taken to spread evenly.
const PLACED_KEYS: usize = 1 << 20;
const PLACEMENTS: u64 = 9;

/// The highest total rate of reads, as a part of what all shards can do. `shares` has each placed key's part
/// of the reads, the highest first, and `owners` its shard.
fn throughput(shards: usize, owners: &[usize], shares: &[f64], cached: usize) -> f64 {
    let cached = cached.min(shares.len());
    let mut uncached = vec![(1.0 - shares.iter().sum::<f64>()).max(0.0) / shards as f64; shards];
    owners.iter().zip(shares).skip(cached).for_each(|(&owner, share)| uncached[owner] += share);
    let fits = |rate: f64| {
        let mut loads = Vec::from_iter(uncached.iter().map(|share| share * rate));
        owners
            .iter()
            .zip(&shares[..cached])
            .for_each(|(&owner, share)| loads[owner] += RENEWALS.min(share * rate));
        loads.iter().all(|&load| load <= SHARD_RATE as f64)
    };
    let (mut low, mut high) = (0.0, 1e10);
    for _ in 0..40 {
        let middle = (low + high) / 2.0;
        *if fits(middle) { &mut low } else { &mut high } = middle;
    }
    low / (shards as u64 * SHARD_RATE) as f64
}

pub fn run(bench: &mut Bench) {
    for shards in [10, 25, 50, 85, 256, 1024] {
        let (entries, keys) =
            (entries_for(shards as u64) as usize, shards * KEYS_PER_SHARD as usize);
        let weight = |rank: usize| (rank as f64).powf(-ZIPF);
        let (total, placed) =
            ((1..=keys).map(weight).sum::<f64>(), keys.min(PLACED_KEYS.max(64 * entries)));
        let zipf = Vec::from_iter((1..=placed).map(|rank| weight(rank) / total));
        let results = Vec::from_iter((0..PLACEMENTS).map(|secret| {
            let owner = |number| {
                usize::from(keyed_slot_of([secret, 1], key(number).as_bytes())) * shards
                    / usize::from(SLOTS)
            };
            let owners = Vec::from_iter((0..placed as u64).map(owner));
            let even = |count: usize, cached| {
                throughput(shards, &owners, &vec![1.0 / count as f64; count.min(placed)], cached)
            };
            let (uniform, worst) =
                (even(keys, 0), [2, 4, 8, 16, 32, 64].map(|times| even(times * entries, entries)));
            [
                ("no cache, Zipf", throughput(shards, &owners, &zipf, 0)),
                ("no cache, one key", even(1, 0)),
                ("cache, Zipf", throughput(shards, &owners, &zipf, entries)),
                ("cache, one key more", even(entries + 1, entries)),
                ("cache, worst number of keys", worst.into_iter().fold(f64::MAX, f64::min)),
            ]
            .map(|(name, rate)| (name, rate / uniform))
        }));
        for (nth, (workload, _)) in results[0].iter().enumerate() {
            let (name, ratio) = (
                format!("{shards} shards, simulated, {workload} / uniform"),
                median(results.iter().map(|it| it[nth].1).collect()),
            );
            match workload.starts_with("cache") {
                true => bench.report.at_least(&name, ratio, 0.9),
                false => bench.report.figure(&name, ratio, ""),
            }
        }
    }
}
