//! The stored keys: the fixture of format 1, later formats, and damage.

use crate::servers::Etcd;
use crate::{follow, retry};
use nibble_dpr::{
    ClusterId, CommitNumber, Incarnation, MoveId, NodeId, ShardId, ShardState, Slot, WorldLine,
};
use nibble_etcd::{Error, Watch};

fn fixture() -> impl Iterator<Item = (&'static str, &'static str)> {
    include_str!("../fixtures/state-1.txt").lines().map(|line| line.split_once(' ').unwrap())
}

fn load_fixture(etcd: &Etcd) {
    fixture().for_each(|(key, value)| etcd.put(&format!("/nibble/shop/{key}"), value));
}

#[test]
fn format_1_is_read_and_written_back_the_same() {
    let etcd = Etcd::start(1);
    load_fixture(&etcd);
    etcd.put("/nibble/shop/of-a-later-release", "anything");
    let state = retry(|| etcd.cluster("shop").read()).unwrap();
    let (id, view) = (state.id().unwrap(), state.view().unwrap());
    let (membership, base) = (&view.membership, WorldLine(1).base().0);
    assert_eq!((id, view.cut.0), (ClusterId(0x000102030405060708090a0b0c0d0e0f), base + 4));
    assert_eq!(state.nodes()[&NodeId(2)].address, "host-b:7400");
    assert_eq!(view.alive[&NodeId(2)], Incarnation(7));
    let (joined_in, resumed_from) = (7, CommitNumber(41));
    let live = ShardState::Live { incarnation: Incarnation(7), joined_in, resumed_from };
    assert_eq!(membership.shards[&ShardId(0)].state, live);
    assert_eq!([0, 2].map(|shard| view.recovery_point(ShardId(shard)).0), [base + 4, 30]);
    assert_eq!([5461, 5462].map(|slot| membership.owner(Slot(slot)).unwrap().0), [0, 1]);
    assert_eq!((membership.moves_begun, membership.owner_changes), (2, 1));
    let moving = membership.move_of(ShardId(1)).unwrap();
    assert_eq!(
        (moving.id, moving.source, &moving.slots),
        (MoveId(9), ShardId(0), &(Slot(100)..Slot(200)))
    );

    retry(|| etcd.cluster("copy").form(membership)).unwrap();
    for (key, value) in fixture().filter(|(key, _)| !["cut", "nodes/2"].contains(key)) {
        assert_eq!(etcd.get(&format!("/nibble/copy/{key}")), value);
    }
}

#[test]
fn damage_is_named_and_a_watch_outlasts_it() {
    let etcd = Etcd::start(1);
    load_fixture(&etcd);
    let cluster = etcd.cluster("shop");
    let mut watch = retry(|| Watch::start(&cluster)).unwrap();
    let cases = [
        ("identity", "1 0", "2 0", "format 2: upgrade"),
        ("identity", "1 0", "1 x", "Identity is \"1 x"),
        ("cut", "1", "+1", "Cut is \"+1"),
        ("cut", "1", "9", "later than the membership"),
        ("cut", " 8", " 10", "later than the membership"),
        ("identity", "0f", "0e", "another id"),
        ("version", "9", "10", "another id or version"),
        ("nodes/2", "7 ", "\n", "is \"0000000000000000000\\nhost"),
        ("membership", "\"term\"", "\"turn\"", "unknown field"),
        ("membership", "\"world_line\":1", "\"world_line\":524288", "past the last"),
        ("membership", "\"id\":1", "\"id\":0", "a shard twice"),
        ("membership", "[1,2]", "[3,2]", "node 3 is in two shards"),
        ("membership", "[1,2]", "[1,2,5,6,7,8,9,10,11]", "shard 0 has more than 8 nodes"),
        ("membership", "\"in_sync\":[2]", "\"in_sync\":[1]", "in-sync set of shard 0"),
        ("membership", "[5461,2]", "[5461,3]", "shard 3 owns slots"),
        ("membership", "[5461,2]", "[65535,2]", "more than 65535 slots"),
        ("membership", "[100,200]", "[100,6000]", "move 9"),
        ("membership", "\"target\":1", "\"target\":2", "move 9"),
    ];
    for (round, (key, from, to, cause)) in cases.into_iter().enumerate() {
        let (_, good) = fixture().find(|(name, _)| *name == key).unwrap();
        let key = format!("/nibble/shop/{key}");
        etcd.put(&key, &good.replacen(from, to, 1));
        for error in
            [retry(|| cluster.read()).unwrap_err(), follow(&mut watch, |_| false).unwrap_err()]
        {
            assert!(error.to_string().contains(cause), "{cause}: {error}");
        }
        etcd.put(&key, good);
        etcd.put("/nibble/shop/nodes/9", &format!("1 {round}"));
        let address = Some(round.to_string());
        follow(&mut watch, |state| {
            state.nodes().get(&NodeId(9)).map(|it| it.address.clone()) == address
        })
        .unwrap();
    }
    etcd.delete("/nibble/shop/cut");
    assert_eq!(
        retry(|| cluster.read()).unwrap_err(),
        Error::Damaged("some of its keys are missing".into())
    );
}
