//! The cut's delay, and the load on the coordinator and etcd, in large simulated clusters.

use super::ms;
use super::scenario::Scenario;
use super::world::World;
use crate::{NodeId, ShardId};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus as Rng;
use std::time::Duration;

const WARM_UP: Duration = ms(1000);
const MEASURED: Duration = ms(5000);

/// A cluster with no faults and no replicas, in which every shard has a primary and all write.
fn formed(shards: u16) -> World {
    let shards = (0..shards.into()).map(|node| vec![NodeId(node)]).collect();
    let scenario = Scenario { heals_at: WARM_UP + MEASURED, ..Scenario::without_faults(shards) };
    let mut world = World::new(scenario, Rng::seed_from_u64(1));
    world.nodes().for_each(|node| world.start(node));
    // Left to themselves, the shards would join one at a time.
    for node in world.nodes() {
        let run = world.process(node).incarnation;
        world.etcd.renew(node, run, world.scenario.etcd_lease);
        world.etcd.apply(world.etcd.view.join(ShardId(node.0), node, run));
    }
    world
}

#[test]
#[ignore = "a benchmark: make bench-cut"]
fn figures_at_scale() {
    println!(
        "Simulated. | Shards | Write to cut, p50 | p99 | Coordinator messages/s | etcd transactions/s |"
    );
    for shards in [3, 100, 1000] {
        let mut world = formed(shards);
        world.run_until(WARM_UP).unwrap();
        let before = world.counts;
        world.oracle.commit_delays.clear();
        world.run_until(WARM_UP + MEASURED).unwrap();
        let (after, mut delays) = (world.counts, world.oracle.commit_delays.clone());
        world.run().unwrap();

        delays.sort_unstable();
        let percentile = |percent: usize| delays[delays.len() * percent / 100].as_millis();
        let rate = |count| count / MEASURED.as_secs();
        println!(
            "| {shards} | {} ms | {} ms | {} | {} |",
            percentile(50),
            percentile(99),
            rate(after.coordinator_messages - before.coordinator_messages),
            rate(after.transactions - before.transactions),
        );
    }
}
