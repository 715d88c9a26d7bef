//! Nodes start, reach etcd and each other, and refuse what would endanger their keys.

use crate::support::certificates::Authority;
use crate::support::cluster::{Cluster, Node};
use crate::support::daemon::{Daemon, eventually};
use crate::support::directory::Directory;
use crate::support::etcd::{Etcd, own_address};
use crate::{assert_contents, sample, text};
use nibble_client::ErrorKind;
use serde_json::{Value, json};
use std::path::Path;

/// The log of a daemon that must refuse to start, or exit soon after.
#[track_caller]
fn refusal(flags: &[impl AsRef<str>]) -> String {
    Daemon::try_start(&Vec::from_iter(flags.iter().map(AsRef::as_ref))).map_or_else(
        |log| log,
        |mut daemon| {
            eventually("the daemon exits", || daemon.process.0.try_wait().unwrap().is_some());
            assert_eq!(daemon.process.0.wait().unwrap().code(), Some(2));
            daemon.log()
        },
    )
}

#[test]
fn flags_that_cannot_work_are_refused_with_their_cause() {
    let (directory, address) = (Directory::new(), format!("--listen={}:7400", own_address()));
    let needed = [
        "--cluster=test",
        &format!("--etcd=http://{}:1", own_address()),
        &address,
        &format!("--data-dir={}", directory.name()),
    ];
    for (left_out, cause) in
        ["need --cluster", "needs --etcd", "--listen", "needs --data-dir"].iter().enumerate()
    {
        let log = refusal(&[&needed[..left_out], &needed[left_out + 1..]].concat());
        assert!(log.contains(cause), "{log}");
    }
    for (flag, cause) in [
        ("--evict", "exclude each other"),
        ("--follow=1", "--replica-of"),
        ("--durability=sync", "call sync"),
        ("--keep-commits=1m", "nibble backup"),
        ("--max-uncommitted=150ms", "twice --commit-interval"),
        ("--max-uncommitted=2h", "to an hour"),
        ("--etcd=db:2379", "http://HOST:PORT"),
        ("--etcd-user=me", "need each other"),
        ("--advertise=db:1", "with no port"),
    ] {
        let log = refusal(&[&needed[..], &[flag]].concat());
        assert!(log.contains(cause), "{flag}: {log}");
    }
}

#[test]
fn a_node_answers_before_the_cluster_is_formed_and_it_is_formed_once() {
    let cluster = Cluster::unformed(Etcd::start(), &[None; 3], &[]);
    let (node, client) = (&cluster.nodes[0], cluster.nodes[0].client());
    assert!(node.resp_over_tcp().run("PING") == "+PONG" && node.stat("cluster_formed") == 0);
    for error in [
        client.get("k").unwrap_err(),
        client.put("k", "v").unwrap_err(),
        client.count().unwrap_err(),
    ] {
        assert!(
            error.kind() == ErrorKind::Unavailable
                && error.to_string().contains("nibble cluster init"),
            "{error}"
        );
    }
    assert!(
        node.resp_over_tcp()
            .run("GET k")
            .starts_with("-CLUSTERDOWN the cluster \"test\" has not been formed")
    );
    assert!(node.memcached().ask("get k").contains("has not been formed"));
    assert!(
        node.try_run(&["cluster", "init", "--replicas=1"]).unwrap_err().contains("not a multiple")
    );
    let cluster = cluster.formed(0);
    client.put_many(sample(0..100, 0)).unwrap();
    assert!(cluster.nodes[1].try_run(&["cluster", "init"]).unwrap_err().contains("formed already"));
    assert_contents(&client, &sample(0..100, 0));
}

/// A configuration that omits a node must never make it delete its keys.
#[test]
fn a_directory_is_refused_outside_its_cluster_and_keeps_its_keys() {
    let (mut own, other, empty) =
        (Cluster::start(1, 0, &[]), Cluster::start(1, 0, &[]), Etcd::start());
    own.nodes[0].client().put_many(sample(0..500, 0)).unwrap();
    own.nodes[0].stop();
    let with = |flag: String| {
        let name = flag.split_inclusive('=').next().unwrap().to_owned();
        Vec::from_iter(
            own.nodes[0].flags.iter().filter(|it| !it.starts_with(&name)).cloned().chain([flag]),
        )
    };
    let lone = Directory::new();
    let mut daemon = lone.serve(&[]);
    daemon.client().put("k", "v").unwrap();
    assert!(daemon.stop(nix::sys::signal::Signal::SIGTERM).success());
    for (flags, cause) in [
        (with(other.etcd.flag()), "another cluster of that name"),
        (with(empty.flag()), "a cluster that this etcd does not have"),
        (with("--cluster=other".into()), "belongs to the cluster \"test\""),
        (with(format!("--data-dir={}", lone.name())), "cluster"),
        (vec![format!("--data-dir={}", own.nodes[0].path("data").display())], "--cluster"),
    ] {
        let log = refusal(&flags);
        assert!(log.lines().last().unwrap().contains(cause), "{log}");
    }
    own.nodes[0].restart();
    own.await_health();
    assert_contents(&own.nodes[0].client(), &sample(0..500, 0));
}

#[test]
fn a_node_that_is_removed_while_it_is_away_keeps_its_files_and_serves_none_of_them() {
    let mut cluster = Cluster::start(1, 1, &[]);
    let [primary, replica] = cluster.nodes_of(0, 0)[..] else { panic!("the shard has two nodes") };
    let (client, address) =
        (cluster.nodes[primary].client(), cluster.nodes[replica].address.clone());
    client.put("k", "old").and_then(|()| client.sync()).unwrap();
    cluster.nodes[replica].stop();
    cluster.nodes[primary].run(&["cluster", "remove", &address]);
    client.put("k", "new").unwrap();
    cluster.nodes[replica].restart();
    assert_eq!(
        (
            text(&cluster.nodes[replica].client(), "k").unwrap().as_str(),
            cluster.nodes[replica].stat("keys")
        ),
        ("new", 1)
    );
    cluster.nodes[primary].await_stat("cluster_peers", 1);
    assert!(
        cluster.nodes[primary]
            .try_run(&["cluster", "add", &address])
            .unwrap_err()
            .contains("empty directory")
    );
}

#[test]
fn nodes_use_tls_with_etcd_and_each_other() {
    let (authority, ips) = (Authority::new("ca"), [(); 3].map(|()| own_address()));
    let identity = authority.issue_for("all", &ips.each_ref().map(String::as_str));
    let [ca, cert, key] = [&authority.ca, &identity.cert, &identity.key].map(|path| path.display());
    let etcd = Etcd::start_with(
        &ips[2],
        "https",
        &[
            "--client-cert-auth".into(),
            format!("--trusted-ca-file={ca}"),
            format!("--cert-file={cert}"),
            format!("--key-file={key}"),
        ],
    );
    let start = |ip: &String| {
        let own = [
            format!("--listen=tls://{ip}:7400"),
            authority.flag(),
            format!("--etcd-ca={ca}"),
            format!("--etcd-cert={cert}"),
            format!("--etcd-key={key}"),
        ];
        Node::start(&etcd, None, &[&own[..], &identity.flags()].concat())
    };
    let nodes = [start(&ips[0]), start(&ips[1])];
    nodes.iter().for_each(|node| node.await_stat("cluster_peers", 1));
    nodes[0].run(&["cluster", "init"]);
    let client = nodes[0].client();
    client.put_many(sample(0..2000, 0)).and_then(|()| client.sync()).unwrap();
    assert_contents(&nodes[1].client(), &sample(0..2000, 0));
}

#[test]
fn a_node_logs_in_to_etcd_and_passes_over_a_member_that_is_away() {
    let (etcd, folder) = (Etcd::start(), tempfile::tempdir().unwrap());
    etcd.call("auth/user/add", &json!({ "name": "root", "password": "the secret" }));
    etcd.call("auth/user/grant", &json!({ "user": "root", "role": "root" }));
    etcd.call("auth/enable", &json!({}));
    let (file, urls) = (
        folder.path().join("password"),
        format!("--etcd=http://{}:1,{}", own_address(), etcd.urls[0]),
    );
    std::fs::write(&file, "the secret\n").unwrap();
    let mut node = Node::start(
        &etcd,
        None,
        &[&urls, "--etcd-user=root", &format!("--etcd-password-file={}", file.display())],
    );
    eventually("the cluster is formed", || node.try_run(&["cluster", "init"]).is_ok());
    node.client().put("k", "v").unwrap();
    node.stop();
    std::fs::write(&file, "another secret").unwrap();
    let log = refusal(&node.flags);
    assert!(log.contains("authentication failed") && !log.contains("secret"), "{log}");
}

/// The node was killed with a commit on its disk that the cut had not covered.
#[test]
fn a_node_and_an_etcd_of_format_1_open_at_their_cut() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/node-1");
    let (etcd, directory) = (Etcd::start(), Directory::copy_of(&fixtures.join("directory")));
    let keys: Vec<Value> =
        serde_json::from_slice(&std::fs::read(fixtures.join("etcd.json")).unwrap()).unwrap();
    keys.iter().for_each(|pair| etcd.call("kv/put", pair));
    let node = Node::start(&etcd, None, &[format!("--data-dir={}", directory.name())]);
    let client = node.client();
    assert_eq!(
        [text(&client, "greeting").as_deref(), text(&client, "lost").as_deref()],
        [Some("hello"), None]
    );
    assert_eq!(node.stat("cluster_rolled_back_keys"), 2);
}
