//! Clients write strings, hashes and lists to three real Redis servers, while servers and nodes are killed.
//! What survives must be a prefix of what each client did.

use crate::history::{Event, History, Id};
use crate::redis_shards::REDIS;
use crate::support::cluster::Cluster;
use crate::support::daemon::eventually;
use crate::support::protocols::{Connection, Value, encode};
use nibble_client::Commit;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::collections::BTreeSet;
use std::io::BufReader;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// How many hashes and how many lists the clients share.
const COLLECTIONS: u64 = 16;

/// The command that makes the write `id`, and one whose reply is a positive number if it is there.
fn commands(id: Id) -> [String; 2] {
    let nth = id / 3 % COLLECTIONS;
    match id % 3 {
        0 => [format!("SET string:{id} v"), format!("EXISTS string:{id}")],
        1 => [format!("HSET hash:{nth} {id} v"), format!("HEXISTS hash:{nth} {id}")],
        _ => [format!("RPUSH list:{nth} {id}"), format!("LPOS list:{nth} {id} RANK -1")],
    }
}

fn request(command: &str) -> Vec<u8> {
    encode(&Vec::from_iter(command.split(' ')))
}

/// Takes one step: a SAVE, or a pipeline of writes that may follow a read. Returns `None` if the connection ends.
fn step(
    resp: &mut Connection,
    history: &mut History,
    ids: std::ops::Range<Id>,
    (other, last): (Id, &AtomicU64),
) -> Option<()> {
    if ids.is_empty() {
        resp.try_send(request("SAVE")).ok()?;
        let reply = resp.try_reply()?;
        history.events.extend(
            (reply == "+OK")
                .then_some(Event::Synced)
                .or(reply.starts_with("-ROLLEDBACK").then_some(Event::Lost)),
        );
        return Some(());
    }
    let writes = ids.clone().flat_map(|id| request(&commands(id)[0]));
    resp.try_send(Vec::from_iter(request(&commands(other)[1]).into_iter().chain(writes))).ok()?;
    let found = resp.try_reply()?;
    let mut read = (found.starts_with(":") && found != ":0").then_some(other);
    for id in ids {
        let reply = resp.try_reply()?;
        if reply.starts_with("-ROLLEDBACK") {
            read = None;
            history.events.extend([Event::Refused(id), Event::Lost]);
        } else if reply.starts_with("-CLUSTERDOWN") {
            history.events.push(Event::Refused(id));
        } else if reply.starts_with("-") {
            assert!(reply.starts_with("-ERR a shard has failed"), "{reply:?}");
        } else {
            history.events.push(Event::Written { id, commit: Commit::NONE, read });
            last.store(id, SeqCst);
        }
    }
    Some(())
}

/// Works as the client with this number until the test `is_done`, and ends with a SAVE.
fn record(
    socket: &Path,
    number: usize,
    last_writes: &[AtomicU64],
    is_done: &AtomicBool,
) -> History {
    let (mut history, mut random, mut connection) =
        (History::default(), SmallRng::seed_from_u64(number as u64), None);
    for first in (1..1 << 20).map(|step| (number as u64) << 32 | step << 3) {
        let connect =
            || UnixStream::connect(socket).ok().map(|socket| Connection(BufReader::new(socket)));
        let (is_last, other) = (
            is_done.load(SeqCst),
            last_writes[random.random_range(0..last_writes.len())].load(SeqCst),
        );
        let count =
            if is_last || random.random_ratio(1, 200) { 0 } else { random.random_range(1..=4) };
        connection = connection.or_else(connect).and_then(|mut resp| {
            // A new connection is a new client, whose prefix starts anew.
            let stepped =
                step(&mut resp, &mut history, first..first + count, (other, &last_writes[number]));
            history.events.extend(stepped.is_none().then_some(Event::Lost));
            stepped.map(|()| resp)
        });
        if is_last && matches!(history.events.last(), Some(Event::Synced)) {
            return history;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    panic!("the client was never told to end");
}

/// Kills servers and nodes, some of them during the recovery from the last kill.
fn operate(cluster: &mut Cluster, last_writes: &[AtomicU64]) {
    let rounds = std::env::var("NIBBLE_FAULT_ROUNDS").map_or(1, |rounds| rounds.parse().unwrap());
    let mut random = SmallRng::seed_from_u64(rounds);
    for fault in 0..8 * rounds {
        let before = Vec::from_iter(last_writes.iter().map(|last| last.load(SeqCst)));
        eventually("all clients write", || {
            last_writes.iter().zip(&before).all(|(last, &before)| last.load(SeqCst) > before)
        });
        std::thread::sleep(Duration::from_millis(random.random_range(100..500)));
        let victim = random.random_range(0..3);
        if fault % 4 != 1 {
            cluster.nodes[victim].kill_redis_server();
        }
        match fault % 4 {
            0 => {}
            2 => cluster.nodes[(victim + 1) % 3].kill_redis_server(),
            _ => {
                cluster.nodes[(victim + 1) % 3].kill();
                cluster.nodes[(victim + 1) % 3].restart();
            }
        }
        cluster.await_health();
    }
}

#[test]
fn every_client_keeps_a_prefix_through_kills_of_servers_and_of_nodes() {
    let mut cluster = Cluster::start(3, 0, &[REDIS, "--commit-interval=50ms"]);
    let sockets =
        Vec::from_iter(cluster.nodes.iter().cycle().take(6).map(|node| node.path("resp")));
    let (last_writes, is_done) = (&[const { AtomicU64::new(0) }; 6], &AtomicBool::new(false));
    let histories = std::thread::scope(|scope| {
        let clients = sockets
            .iter()
            .enumerate()
            .map(|(nth, socket)| scope.spawn(move || record(socket, nth, last_writes, is_done)));
        let (clients, operated) = (
            Vec::from_iter(clients),
            catch_unwind(AssertUnwindSafe(|| operate(&mut cluster, last_writes))),
        );
        is_done.store(true, SeqCst);
        assert!(
            operated.is_ok(),
            "{}",
            String::from_iter(cluster.nodes.iter().map(|node| node.daemon.log()))
        );
        Vec::from_iter(clients.into_iter().map(|client| client.join().unwrap()))
    });

    let (mut resp, mut found) = (cluster.nodes[0].resp(), Vec::new());
    found.extend(
        cluster.nodes.iter().flat_map(|node| node.resp_over_tcp().run("KEYS string:*").list()),
    );
    for nth in 0..COLLECTIONS {
        found.extend(
            [format!("HKEYS hash:{nth}"), format!("LRANGE list:{nth} 0 -1")]
                .iter()
                .flat_map(|command| resp.run(command).list()),
        );
    }
    let id_of = |found: &Value| {
        str::from_utf8(found.bytes()).unwrap().trim_start_matches("string:").parse().unwrap()
    };
    let mut kept = BTreeSet::<Id>::from_iter(found.iter().map(id_of));
    assert_eq!(kept.len(), found.len(), "a write has run twice");
    let lost: usize = histories.iter().map(|history| history.check_prefixes(&kept).unwrap()).sum();
    println!("{} writes kept, and {lost} lost", kept.len());
    assert!(lost > 0 && kept.len() > 1000);

    // The check must notice a lost write.
    let first_kept = histories[0].events.iter().find_map(|event| match event {
        Event::Written { id, .. } if kept.contains(id) => Some(*id),
        _ => None,
    });
    kept.remove(&first_kept.unwrap());
    assert!(histories[0].check_prefixes(&kept).is_err());
}
