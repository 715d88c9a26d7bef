//! The change feed and backups cover all shards, and have only what the cut covers.

use crate::support::cluster::Cluster;
use crate::support::daemon::Daemon;
use crate::{Contents, MANUAL, assert_contents, sample};
use nibble_client::{Change, ChangeSet, Changes, ErrorKind, Position, Start};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

fn apply(copy: &mut Contents, set: ChangeSet) {
    for change in set.changes {
        match change {
            Change::Put { key, value, .. } => _ = copy.insert(key, value),
            Change::Delete { key, .. } => _ = copy.remove(&key),
            _ => copy.clear(),
        }
    }
}

/// Applies sets to `copy` until it has the key "end", and returns the position.
fn follow(changes: &mut Changes, copy: &mut Contents) -> Position {
    while !copy.contains_key(&b"end"[..]) || changes.resume_position().is_none() {
        apply(copy, changes.next_timeout(Duration::from_secs(60)).unwrap().unwrap());
    }
    copy.remove(&b"end"[..]);
    changes.resume_position().unwrap()
}

/// The counters `c0`, `c1` and so on are raised in that order, so each state has them falling by 1 at most.
fn assert_is_prefix(state: &Contents) {
    let count = |nth| {
        state
            .get(format!("c{nth}").as_bytes())
            .map_or(0, |value| String::from_utf8_lossy(value).parse().unwrap())
    };
    let counts: [i64; 12] = std::array::from_fn(count);
    assert!(counts.is_sorted_by(|a, b| a >= b) && counts[0] - counts[11] <= 1, "{counts:?}");
}

fn while_counting<T: Send>(cluster: &Cluster, work: impl FnOnce() -> T + Send) -> T {
    let (client, is_done) = (cluster.nodes[0].client(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..100_000_000)
                .take_while(|_| !is_done.load(SeqCst))
                .for_each(|nth| _ = client.increment(format!("c{}", nth % 12), 1).unwrap())
        });
        let result = scope.spawn(work).join();
        is_done.store(true, SeqCst);
        result.unwrap()
    })
}

#[test]
fn a_snapshot_and_each_later_set_give_a_prefix_across_shards() {
    let cluster = Cluster::start(3, 0, &["--commit-interval=10ms"]);
    let (client, all) = (cluster.nodes[1].client(), sample(0..20_000, 0));
    client.put_many(&all).unwrap();
    let mut copy = while_counting(&cluster, || {
        let (mut copy, mut whole) = (Contents::new(), 0);
        for set in client.changes(Start::Snapshot, "").unwrap() {
            let set = set.unwrap();
            whole += usize::from(set.position.is_some());
            apply(&mut copy, set);
            match whole {
                0 => {}
                1..50 => assert_is_prefix(&copy),
                _ => break,
            }
        }
        copy
    });
    assert!(copy.contains_key(&b"c11"[..]));
    copy.retain(|key, _| key.starts_with(b"key:"));
    assert!(copy == all);
}

#[test]
fn a_subscriber_never_sees_a_lost_write_and_resumes_on_another_node_after_a_failover() {
    let mut cluster = Cluster::start(2, 1, &MANUAL);
    let [failing, other] = [0, 1].map(|shard| cluster.nodes_of(shard, 0));
    let (client, mut copy, mut expected) =
        (cluster.nodes[other[0]].client(), Contents::new(), sample(0..2000, 0));
    client.put("before", "v").unwrap();
    let mut changes = client.changes(Start::Now, "").unwrap();
    client.put_many(&expected).and_then(|()| client.put("end", "")).unwrap();
    assert_eq!(changes.next_timeout(Duration::from_millis(300)), Ok(None));
    client.sync().unwrap();
    let position = follow(&mut changes, &mut copy);
    assert!(copy == expected);

    client.put_many(sample(1000..3000, 1)).unwrap();
    cluster.nodes[failing[0]].kill();
    assert_eq!(changes.next().unwrap().unwrap_err().kind(), ErrorKind::Unavailable);
    cluster.nodes[failing[0]].restart();
    cluster.await_health();
    let (client, written) = (cluster.nodes[failing[0]].client(), sample(0..10, 2));
    client
        .put_many(&written)
        .and_then(|()| client.put("end", ""))
        .and_then(|()| client.sync())
        .unwrap();
    let mut later = Contents::new();
    follow(&mut client.changes(position, "").unwrap(), &mut later);
    assert!(later == written);
    expected.extend(written);
    expected.extend([("before".into(), "v".into()), ("end".into(), Vec::new())]);
    assert_contents(&client, &expected);
}

#[test]
fn a_move_of_slots_shows_no_change_and_asks_for_a_new_snapshot() {
    let mut cluster = Cluster::start(1, 0, &[]);
    let (client, all, new) =
        (cluster.nodes[0].client(), sample(0..3000, 0), cluster.start_node(None));
    client.put_many(&all).unwrap();
    cluster.nodes[0].run(&["cluster", "add", &cluster.nodes[new].address]);
    let mut changes = client.changes(Start::Now, "").unwrap();
    let position = changes.resume_position().unwrap();
    cluster.nodes[0].run(&["cluster", "rebalance"]);
    assert_eq!(changes.next().unwrap().unwrap_err().kind(), ErrorKind::PositionLost);
    assert_eq!(client.changes(position, "").unwrap_err().kind(), ErrorKind::PositionLost);

    let (mut changes, mut copy) = (client.changes(Start::Snapshot, "").unwrap(), Contents::new());
    client.put("end", "").unwrap();
    follow(&mut changes, &mut copy);
    assert!(copy == all);
}

#[test]
fn a_backup_is_of_one_cut_and_fits_a_cluster_of_another_shape() {
    let (cluster, all) = (Cluster::start(3, 0, &["--commit-interval=10ms"]), sample(0..20_000, 0));
    let folder = cluster.nodes[0].path("backup");
    let folder = folder.to_str().unwrap();
    cluster.nodes[0].client().put_many(&all).unwrap();
    while_counting(&cluster, || cluster.nodes[1].run(&["backup", folder]));
    assert!(
        cluster.nodes[1]
            .try_run(&["cluster", "restore", folder])
            .unwrap_err()
            .contains("only into an empty one")
    );

    let other = Cluster::start(2, 0, &[]);
    other.nodes[0].run(&["cluster", "restore", folder]);
    let restored = crate::contents(&other.nodes[1].client());
    assert_is_prefix(&restored);
    assert!(
        restored.len() == all.len() + 12 && all.iter().all(|(key, value)| restored[key] == *value)
    );
    assert_contents(&Daemon::start(&["--memory=128MiB", "--data-dir", folder]).client(), &restored);
}
