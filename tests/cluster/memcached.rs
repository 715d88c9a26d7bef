//! The requests of memcached clients are forwarded.

use crate::support::cluster::Cluster;
use crate::support::protocols::Peer;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

#[test]
fn pipelines_get_the_replies_that_one_memcached_gives() {
    let (cluster, memcached, mut random) =
        (Cluster::start(3, 0, &[]), Peer::memcached(), SmallRng::seed_from_u64(1));
    let templates = [
        "set K 5 0 1\r\n1",
        "set K 0 0 1 noreply\r\n2",
        "add K 0 0 1\r\n3",
        "append K 0 0 1\r\n4",
        "get K",
        "get K L K",
        "gat 900 K L",
        "delete K",
        "touch K 900",
    ];
    let mut requests = String::from_iter((0..3000).map(|_| {
        let [key, other] = [0; 2].map(|_| format!("k{}", random.random_range(0..12)));
        templates[random.random_range(0..templates.len())].replace('K', &key).replace('L', &other)
            + "\r\n"
    }));
    requests += "set n 0 0 1\r\n7\r\nincr n 5\r\nflush_all\r\nget n k1 k2\r\nquit\r\n";
    assert_eq!(
        cluster.nodes[0].memcached().send(&requests).rest(),
        memcached.connect().send(&requests).rest()
    );
}

#[test]
fn tokens_and_long_values_work_on_other_shards() {
    let cluster = Cluster::start(2, 0, &[]);
    let (mut client, key) = (cluster.nodes[0].memcached(), cluster.nodes[1].key("k", 0));
    for len in [1, 1 << 20, 3 << 20] {
        let value = "x".repeat(len) + "END";
        assert_eq!(client.ask(&format!("set {key} 9 0 {}\r\n{value}", value.len())), "STORED");
        let (flags, found, token) = client.gets(&key).unwrap();
        assert!(flags == 9 && found == value.as_bytes());
        let swap = format!("cas {key} 0 0 1 {token}\r\nv");
        assert_eq!([client.ask(&swap), client.ask(&swap)], ["STORED", "EXISTS"]);
    }
    assert!(client.ask("flush_all 10").contains("no delay"));
}
