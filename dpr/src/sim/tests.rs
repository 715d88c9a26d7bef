//! Runs seeds with all rules, which must pass, and without each rule, which must fail.

use super::oracle::Fate;
use super::world::World;
use crate::rule::{ALL, BROKEN};
use std::ops::Range;

fn run(seed: u64) -> World {
    let mut world = World::from_seed(seed);
    if let Err(violation) = world.run() {
        panic!("NIBBLE_TEST_SEED={seed}, at {:?}: {violation}\n{:?}", world.now, world.scenario);
    }
    world
}

fn seeds(count: u64) -> Range<u64> {
    let first = std::env::var("NIBBLE_TEST_SEED").map_or(0, |seed| seed.parse().unwrap());
    first..first + count
}

#[test]
fn hundreds_of_seeds_pass_and_meet_every_kind_of_event() {
    let worlds: Vec<_> = seeds(400).map(run).collect();
    let count = |meets: &dyn Fn(&World) -> bool| worlds.iter().filter(|world| meets(world)).count();
    let has = |world: &World, fate| world.oracle.writes.iter().any(|write| write.fate == fate);
    let runs_with = [
        ("durable writes", count(&|world| has(world, Fate::Durable))),
        ("lost writes", count(&|world| has(world, Fate::Lost))),
        ("failovers", count(&|world| world.counts.failovers > 1)),
        ("moves", count(&|world| world.etcd.view.membership.owner_changes > 0)),
        ("clean stops", count(&|world| world.counts.clean_stops > 0)),
        ("handovers", count(&|world| world.counts.handovers > 0)),
        ("added shards", count(&|world| world.counts.added_shards > 0)),
        ("removed shards", count(&|world| world.counts.removed_shards > 0)),
        ("added replicas", count(&|world| world.counts.added_replicas > 0)),
        ("removed nodes", count(&|world| world.counts.removed_nodes > 0)),
        ("three failures", count(&|world| world.etcd.view.membership.world_line.0 >= 3)),
    ];
    assert!(runs_with.iter().all(|&(_, runs)| runs >= 25), "{runs_with:?}");
}

#[test]
fn a_seed_always_gives_the_same_run() {
    for seed in seeds(10) {
        let [first, second] = [run(seed), run(seed)];
        assert_eq!((first.counts, first.now), (second.counts, second.now));
        assert_eq!(first.oracle.commit_delays, second.oracle.commit_delays);
    }
}

#[test]
fn breaking_any_rule_violates_a_guarantee() {
    let mut unnoticed = Vec::new();
    for &rule in ALL {
        BROKEN.set(Some(rule));
        let found = (0..20_000).find_map(|seed| Some((seed, World::from_seed(seed).run().err()?)));
        BROKEN.set(None);
        match found {
            Some((seed, violation)) => {
                println!("{rule:?}, seed {seed}: {violation:.70}");
                // With the rule, the same seed must pass.
                run(seed);
            }
            None => unnoticed.push(rule),
        }
    }
    assert_eq!(unnoticed, []);
}

#[test]
#[ignore = "long: make test-simulation"]
fn many_seeds_pass() {
    let seeds =
        seeds(std::env::var("NIBBLE_SEEDS").map_or(100_000, |count| count.parse().unwrap()));
    let threads = std::thread::available_parallelism().unwrap().get();
    std::thread::scope(|scope| {
        for thread in 0..threads {
            let share = seeds.clone().skip(thread).step_by(threads);
            scope.spawn(|| share.for_each(|seed| drop(run(seed))));
        }
    });
}
