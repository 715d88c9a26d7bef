//! Slots move while clients write, and no key is lost, doubled or served twice.

use crate::support::cluster::Cluster;
use crate::support::daemon::eventually;
use crate::support::values::value;
use crate::{assert_contents, sample, text};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Both sides must never own a slot at once: each counter is checked through two nodes after each step.
#[test]
fn shards_come_and_go_while_clients_count_and_read() {
    let mut cluster = Cluster::start(2, 0, &[]);
    let mut expected = sample(0..20_000, 0);
    cluster.nodes[0].client().put_many(&expected).unwrap();
    let (new, is_done) = (cluster.start_node(None), AtomicBool::new(false));
    let (nodes, is_done) = (&cluster.nodes, &is_done);
    let counts = std::thread::scope(|scope| {
        let count = |nth: usize| {
            let [writer, reader] = [nth, (nth + 1) % 3].map(|nth| nodes[nth].client());
            let rounds = (1..1_000_000).take_while(|_| !is_done.load(SeqCst)).inspect(|&count| {
                for key in (0..20).map(|key| format!("counter:{nth}:{key}")) {
                    assert_eq!(writer.increment(&key, 1), Ok(count));
                    assert_eq!(reader.get(&key), Ok(Some(count.to_string().into())));
                }
            });
            rounds.count()
        };
        let counters = [0, 1, 2].map(|nth| scope.spawn(move || count(nth)));
        let operator = scope.spawn(|| {
            nodes[0].run(&["cluster", "add", &nodes[new].address]);
            assert!(nodes[1].run(&["cluster", "rebalance"]).contains("moving the slots"));
            nodes.iter().for_each(|node| {
                eventually("the slots are even", || {
                    (5461..=5462).contains(&node.stat("cluster_slots"))
                })
            });
            assert_eq!(nodes[0].client().count(), Ok(20_060));
            nodes[new].run(&["cluster", "remove", &nodes[0].address]);
        });
        let changed = operator.join();
        is_done.store(true, SeqCst);
        changed.unwrap();
        counters.map(|counter| counter.join().unwrap())
    });
    for (nth, count) in counts.into_iter().enumerate() {
        expected.extend(
            (0..20).map(|key| (format!("counter:{nth}:{key}").into(), count.to_string().into())),
        );
    }
    assert_contents(&nodes[0].client(), &expected);
    eventually("the sources have deleted what has moved", || {
        nodes[1].stat("keys") + nodes[new].stat("keys") == 20_060
    });
    assert_eq!(
        (
            nodes[0].status()["shards"].as_array().unwrap().len(),
            nodes[0].stat("cluster_world_line")
        ),
        (2, 0)
    );
}

#[test]
fn a_target_that_cannot_store_a_key_ends_the_move_and_the_source_keeps_all() {
    let mut cluster = Cluster::start(1, 0, &[]);
    let expected = (0..300).map(|nth| (format!("k{nth}").into(), value(nth, 200_000))).collect();
    cluster.nodes[0].client().put_many(&expected).unwrap();
    let small = crate::support::cluster::Node::start(&cluster.etcd, None, &["--disk=16MiB"]);
    cluster.nodes[0].await_stat("cluster_peers", 1);
    cluster.nodes[0].run(&["cluster", "add", &small.address]);
    let error = cluster.nodes[0].try_run(&["cluster", "rebalance"]).unwrap_err();
    assert!(
        error.contains("stay with shard 0") && small.daemon.log().contains("the disk is full"),
        "{error}"
    );
    assert_contents(&small.client(), &expected);
    small.await_stat("keys", 0);
    cluster.nodes[0].kill();
}

#[test]
fn a_failure_during_a_move_leaves_each_key_with_one_owner() {
    for victim in [0, 1] {
        let mut cluster = Cluster::start(1, 0, &[]);
        let (client, mut expected) = (cluster.nodes[0].client(), sample(0..100_000, 0));
        client.put_many(&expected).and_then(|()| client.sync()).unwrap();
        cluster.start_node(None);
        let admin = cluster.start_node(None);
        cluster.nodes[0].run(&["cluster", "add", &cluster.nodes[1].address]);
        let (nodes, target) = (&cluster.nodes, cluster.nodes[1].client());
        std::thread::scope(|scope| {
            scope.spawn(|| nodes[admin].try_run(&["cluster", "rebalance"]));
            eventually("the target has some keys", || {
                crate::support::daemon::stat(&target, "keys") > 0
            });
            nodes[victim].daemon.process.signal(nix::sys::signal::Signal::SIGKILL);
        });
        cluster.nodes[victim].kill();
        cluster.nodes[victim].restart();
        cluster.await_health();

        // What the target has left of the first try must not come back with the second.
        let client = cluster.nodes[admin].client();
        assert_contents(&client, &expected);
        let deleted = Vec::from_iter(expected.keys().step_by(7).cloned());
        deleted
            .iter()
            .for_each(|key| assert!(client.delete(key).unwrap() && expected.remove(key).is_some()));
        cluster.nodes[admin].run(&["cluster", "rebalance"]);
        assert_eq!(text(&client, "absent"), None);
        assert_contents(&client, &expected);
    }
}

#[test]
fn the_slots_of_a_lost_shard_are_given_up_only_by_force() {
    let mut cluster = Cluster::start(2, 0, &[]);
    let (key, lost) = (cluster.nodes[1].key("k", 0), cluster.nodes[1].address.clone());
    cluster.nodes[1].kill();
    let node = &cluster.nodes[0];
    node.await_stat("cluster_shards_down", 1);
    assert!(node.try_run(&["cluster", "remove", &lost]).unwrap_err().contains("--force"));
    node.run(&["cluster", "remove", &lost, "--force"]);
    assert_eq!((text(&node.client(), &key), node.stat("cluster_slots")), (None, 16_384));
}
