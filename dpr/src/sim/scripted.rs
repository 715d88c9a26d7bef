//! Runs with no faults, in which a test acts at chosen times. All checks stay in force.

use super::ms;
use super::scenario::Scenario;
use super::world::World;
use crate::{NodeId, Refusal, ShardId, Slot};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus as Rng;
use std::time::Duration;

/// A cluster under load. Shard 0 has nodes 0 and 1, and shard 1 has node 2.
fn formed() -> World {
    let shards = vec![vec![NodeId(0), NodeId(1)], vec![NodeId(2)]];
    let mut world = World::new(Scenario::without_faults(shards), Rng::seed_from_u64(1));
    run_for(&mut world, ms(2000));
    world.check_whole().unwrap();
    world
}

fn run_for(world: &mut World, time: Duration) {
    world.run_until(world.now + time).unwrap();
}

/// The primary and the replica of shard 0.
fn roles(world: &World) -> (NodeId, NodeId) {
    let primary = world.etcd.view.membership.primary_of(ShardId(0)).unwrap();
    (primary, NodeId(1 - primary.0))
}

#[test]
fn a_shard_is_handed_over_and_back_within_one_lease() {
    let mut world = formed();
    let (primary, replica) = roles(&world);
    assert!(!world.process(replica).node.hand_over());
    assert!(!world.process(NodeId(2)).node.hand_over());
    for (from, to) in [(primary, replica), (replica, primary)] {
        assert!(world.process(from).node.hand_over());
        assert_eq!(world.process(from).node.service().refusal(), Some(Refusal::Stopping));
        run_for(&mut world, ms(400));
        assert_eq!(roles(&world), (to, from));
        assert_eq!(world.process(from).service.refusal(), Some(Refusal::NotOwner));
        assert!(world.stamp(from).is_some());
    }
    world.run().unwrap();
}

#[test]
fn a_shard_that_no_other_node_takes_is_taken_back_after_a_lease() {
    let mut world = formed();
    let ((primary, replica), lease) = (roles(&world), world.scenario.config.lease);
    world.host(replica).watch_stalled_until = world.now + 2 * lease;
    world.hand_over(primary);
    run_for(&mut world, lease);
    assert_eq!(world.etcd.view.membership.primary_of(ShardId(0)), None);
    run_for(&mut world, ms(400));
    assert_eq!(roles(&world), (primary, replica));
    world.run().unwrap();
}

#[test]
fn a_node_stops_cleanly_during_a_handover() {
    let mut world = formed();
    let (primary, replica) = roles(&world);
    world.hand_over(primary);
    world.process(primary).node.stop();
    run_for(&mut world, ms(400));
    assert_eq!((world.counts.clean_stops, roles(&world).0), (1, replica));
    world.run().unwrap();
}

#[test]
fn a_service_tells_its_lease_and_its_paused_slots() {
    let mut world = formed();
    let ((primary, replica), lease) = (roles(&world), world.scenario.config.lease);
    let left = world.process(primary).service.lease_until() - world.clock(primary);
    assert!(lease / 2 < left && left < lease, "{left:?}");
    assert_eq!(world.process(replica).service.lease_until(), Duration::ZERO);
    let alone = world.process(NodeId(2)).service.clone();
    assert_eq!((alone.refusal(), alone.paused(), alone.lease_until()), (None, None, Duration::MAX));

    // A target that gets no keys keeps the source paused.
    world.link_down_until.insert((NodeId(2), primary), world.now + ms(400));
    let transaction = world.etcd.view.start_move(Slot(1)..Slot(2), ShardId(0)).unwrap();
    world.propose(primary, &transaction);
    run_for(&mut world, ms(300));
    assert_eq!(world.process(NodeId(2)).service.paused(), Some(Slot(1)..Slot(2)));
    world.run().unwrap();
}
