//! Tests clusters of real daemons on a real etcd. Each module covers one topic.

#[path = "../support/mod.rs"]
mod support;

mod failover;
mod faults;
mod feed;
mod front_cache;
mod history;
mod load;
mod memcached;
mod moves;
mod native;
mod operators;
mod redis;
mod redis_prefixes;
mod redis_shards;
mod rollback;
mod starting;

use nibble_client::{Client, ErrorKind};
use std::collections::BTreeMap;
use support::daemon::eventually;
use support::values::value;

/// Commits happen only when a client asks for them, so a test decides what a failure loses.
const MANUAL: [&str; 2] = ["--commit-interval=10m", "--max-uncommitted=1h"];

type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

/// Keys with values of many sizes, which depend on `seed`.
fn sample(keys: std::ops::Range<u64>, seed: u64) -> Contents {
    let len = |nth: u64| if nth % 1000 == 999 { 300_000 } else { nth as usize % 300 };
    keys.map(|nth| (format!("key:{nth}").into_bytes(), value(nth + seed, len(nth)))).collect()
}

/// All keys and values, by a scan that must list each key once.
#[track_caller]
fn contents(client: &Client) -> Contents {
    let (keys, mut all) =
        (client.scan("").collect::<Result<Vec<_>, _>>().unwrap(), Contents::new());
    let keep = |nth: usize, value: Option<&[u8]>| {
        assert!(all.insert(keys[nth].clone(), value.unwrap().to_vec()).is_none())
    };
    client.get_many(&keys, keep).unwrap();
    assert_eq!(client.count().unwrap(), all.len() as u64);
    all
}

#[track_caller]
fn assert_contents(client: &Client, expected: &Contents) {
    let found = contents(client);
    let differs = |key: &&Vec<u8>| found.get(*key) != expected.get(*key);
    let wrong = Vec::from_iter(
        found
            .keys()
            .chain(expected.keys())
            .filter(differs)
            .map(|key| key.escape_ascii().to_string()),
    );
    assert!(
        wrong.is_empty(),
        "{} keys differ, such as {:?}",
        wrong.len(),
        &wrong[..wrong.len().min(5)]
    );
}

/// The value of a key as text, once its shard serves.
#[track_caller]
fn text(client: &Client, key: &str) -> Option<String> {
    let mut found = Ok(None);
    eventually("the key can be read", || {
        found = client.get(key);
        !found.as_ref().is_err_and(|error| {
            matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Disconnected)
        })
    });
    found.unwrap().map(|value| String::from_utf8(value).unwrap())
}
