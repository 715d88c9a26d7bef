//! An embedded store that grows to ten times the keys: how long puts wait, and what reads lose.

use super::embedded::{batched, singly};
use super::maps::Work;
use super::{Bench, Row, TURN, VALUE, bare, draw_keys};
use crate::common::rate;
use hdrhistogram::Histogram;
use nibble_store::{Options, Store};
use std::time::Instant;

/// Nanoseconds for each read.
fn reads(bench: &mut Bench, store: &Store, keys: u64) -> Row {
    let stats = store.stats().unwrap();
    bench.rounds((&format!("{} M keys", keys / 1_000_000), "ns"), |seed| {
        let [first, second] = [seed, !seed].map(|seed| draw_keys(keys, false, seed));
        let [bare, bare_in_stages] = bare::misses(&stats, seed);
        let rates = [
            ("get", rate(TURN, || singly(store, Work::Get, &first))),
            ("get_many", rate(TURN, || batched(store, Work::Get, &second))),
            ("bare misses", bare),
            ("bare misses in stages", bare_in_stages),
        ];
        rates.map(|(name, rate)| (name, 1e3 / rate)).into()
    })
}

pub fn run(bench: &mut Bench) {
    let (few, many) = (bench.keys, 10 * bench.keys);
    let store = Store::open(Options::new().memory(many * 140 + (256 << 20))).unwrap();
    let mut nanos = Histogram::<u64>::new(3).unwrap();
    let [before, after] = [0..few, few..many].map(|keys| {
        let mut last = Instant::now();
        for key in keys.clone() {
            store.put(key.to_le_bytes(), VALUE).unwrap();
            let before = std::mem::replace(&mut last, Instant::now());
            nanos.record((last - before).as_nanos() as u64).unwrap();
        }
        reads(bench, &store, keys.end)
    });
    let (report, micros) = (&mut bench.report, |share| nanos.value_at_quantile(share) as f64 / 1e3);
    report.figure("growing: mean put", nanos.mean() / 1e3, "µs");
    for (name, share) in [("p50", 0.5), ("p99.9", 0.999), ("p99.999", 0.99999), ("longest", 1.0)] {
        report.figure(&format!("growing: {name} put"), micros(share), "µs");
    }
    report.at_most("growing: p99.99 put, µs", micros(0.9999), 1000.0);
    // The bare misses run in the same turns, so this also cancels the drift of the host.
    for (ours, bare) in [("get", "bare misses"), ("get_many", "bare misses in stages")] {
        let [ours_rise, bare_rise] = [ours, bare].map(|name| after.of(name) / before.of(name));
        let name = format!("ten times the keys: rise of {ours} / that of its misses");
        report.at_most(&name, ours_rise / bare_rise, 1.0);
    }
}
