//! Forming a cluster, conditional writes, and registrations.

use crate::servers::{Etcd, base64};
use crate::{ID, cut_of, follow, form, raise_cut, retry, running, stored_cut, three_shards};
use nibble_dpr::{
    ClusterId, Incarnation, Membership, MoveId, NodeId, ShardId, Transaction, Update,
};
use nibble_etcd::{Error, Registration, Watch};
use serde_json::json;

#[test]
fn a_cluster_is_formed_once_and_keeps_to_its_name() {
    let etcd = Etcd::start(1);
    let cluster = etcd.cluster("shop");
    let mut watch = retry(|| Watch::start(&cluster)).unwrap();
    assert!(watch.state().view().is_none());

    form(&cluster);
    raise_cut(&cluster, 1);
    // As after a reply that was lost.
    form(&cluster);
    let other = Membership { cluster: ClusterId(8), ..three_shards() };
    assert_eq!(retry(|| cluster.form(&other)), Err(Error::AlreadyFormed));
    follow(&mut watch, |state| cut_of(state) == Some(1)).unwrap();
    let state = retry(|| cluster.read()).unwrap();
    assert_eq!((state.id(), cut_of(&state)), (Some(ID), Some(1)));

    for name in ["sho", "shop2", "shop.", "shop0"] {
        assert_eq!(retry(|| etcd.cluster(name).read()).unwrap().id(), None, "{name}");
    }
}

#[test]
fn a_transaction_applies_only_if_all_its_conditions_hold() {
    let etcd = Etcd::start(1);
    let cluster = etcd.cluster("shop");
    form(&cluster);
    let old = retry(|| cluster.read()).unwrap().view().unwrap();
    retry(|| cluster.propose(ID, &old.abort_move(MoveId(0)))).unwrap();

    let cut_after = |id, if_version, if_cut| {
        let (if_cut, update) = (Some(stored_cut(if_cut)), Update::Cut(stored_cut(5)));
        retry(|| cluster.propose(id, &Transaction { if_version, if_cut, update: update.clone() }))
            .unwrap();
        cut_of(&retry(|| cluster.read()).unwrap()).unwrap()
    };
    assert_eq!(cut_after(ID, 1, 0), 0, "a late cut of an earlier membership");
    assert_eq!(cut_after(ID, 2, 1), 0, "another cut");
    assert_eq!(cut_after(ClusterId(8), 2, 0), 0, "another cluster of the same name");
    assert_eq!(cut_after(ID, 2, 0), 5);
}

#[test]
fn shards_and_nodes_are_added_and_removed() {
    let etcd = Etcd::start(1);
    let (cluster, shard) = (etcd.cluster("shop"), ShardId(3));
    form(&cluster);
    let view = || retry(|| cluster.read()).unwrap().view().unwrap();
    let nodes_after = |transaction: Transaction| {
        retry(|| cluster.propose(ID, &transaction)).unwrap();
        let record = view().membership.shards.get(&shard).cloned();
        record.map(|record| (record.nodes.len(), record.in_sync.len()))
    };
    assert_eq!(nodes_after(view().add_shard(&[NodeId(3), NodeId(4)]).unwrap()), Some((2, 2)));
    assert_eq!(nodes_after(view().add_replica(shard, NodeId(5)).unwrap()), Some((3, 2)));
    assert_eq!(nodes_after(view().remove_node(NodeId(4)).unwrap()), Some((2, 1)));
    assert_eq!(nodes_after(view().remove_shard(shard).unwrap()), None);
}

#[test]
fn a_membership_that_could_not_be_read_is_not_written() {
    let etcd = Etcd::start(1);
    let cluster = etcd.cluster("shop");
    let mut membership = three_shards();
    membership.shards.remove(&ShardId(1));
    let error = cluster.form(&membership).unwrap_err().to_string();
    assert_eq!(error, "cannot store the membership: shard 1 owns slots but does not exist");
    assert_eq!(retry(|| cluster.read()).unwrap().id(), None);
}

#[test]
fn an_entry_ends_with_its_lease_and_comes_back_with_a_renewal() {
    let etcd = Etcd::start(1);
    let cluster = etcd.cluster("shop");
    let mut watch = retry(|| Watch::start(&cluster)).unwrap();
    let mut short = Registration::new(&cluster, NodeId(1), &running(1), 2).unwrap();
    for _ in 0..2 {
        let is_listed = |_| {
            retry(|| short.renew()).unwrap();
            retry(|| watch.wait()).unwrap();
            watch.state().nodes().get(&NodeId(1)) == Some(&running(1))
        };
        assert!((0..30).any(is_listed));
        follow(&mut watch, |state| state.nodes().is_empty()).unwrap();
    }
    retry(|| short.end()).unwrap();
}

#[test]
fn an_earlier_run_neither_replaces_nor_removes_a_later_one() {
    let etcd = Etcd::start(1);
    let cluster = etcd.cluster("shop");
    form(&cluster);
    let register = |run| Registration::new(&cluster, NodeId(1), &running(run), 3600).unwrap();
    let alive = || retry(|| cluster.read()).unwrap().view().unwrap().alive.get(&NodeId(1)).copied();
    let (mut earlier, mut later, mut late) = (register(9), register(10), register(9));
    retry(|| earlier.renew()).unwrap();
    retry(|| later.renew()).unwrap();
    assert_eq!(retry(|| late.renew()), Err(Error::Superseded));
    assert_eq!(retry(|| earlier.renew()), Err(Error::Superseded));
    retry(|| earlier.end()).unwrap();
    assert_eq!(alive(), Some(Incarnation(10)));
    retry(|| later.end()).unwrap();
    assert_eq!(alive(), None);
}

#[test]
fn a_renewal_keeps_its_lease_and_puts_a_changed_entry_right() {
    let etcd = Etcd::start(1);
    let (cluster, key) = (etcd.cluster("shop"), "/nibble/shop/nodes/1");
    let mut registration = Registration::new(&cluster, NodeId(1), &running(1), 3600).unwrap();
    let mut entry_after_renewal = || {
        retry(|| registration.renew()).unwrap();
        etcd.call(0, "kv/range", json!({ "key": base64(key) }))["kvs"][0].take()
    };
    let first = entry_after_renewal();
    assert!(first["lease"].is_string());
    assert_eq!(entry_after_renewal()["lease"], first["lease"]);
    // As a late write would, this takes the entry off its lease.
    etcd.put(key, &etcd.get(key));
    assert_eq!(entry_after_renewal()["lease"], first["lease"]);
    etcd.delete(key);
    assert_eq!(entry_after_renewal()["value"], first["value"]);
}
