//! Tests data directories and pools that are removed, moved or replaced under a running daemon.

use crate::support::daemon::{eventually, stat};
use crate::support::directory::Directory;
use crate::support::metrics::get;
use crate::support::pools::{Pools, nibble};
use crate::support::protocols::{ProtocolServer, encode};
use crate::support::values::{key, value};
use nibble_client::ErrorKind;
use nix::sys::signal::Signal;
use std::fs;
use std::path::Path;
use std::time::Duration;

fn serve(flag: &str, folder: &Path, others: &[&str]) -> ProtocolServer {
    let flags = [flag, folder.to_str().unwrap(), "--memory=32MiB", "--metrics=127.0.0.1:0"];
    let server = ProtocolServer::start(&[&flags, others].concat());
    let client = server.daemon.client();
    client.put("kept", "1").and_then(|()| client.sync()).unwrap();
    assert_eq!(get(&server.daemon, "/health").0, 200);
    server
}

/// Checks that the idle daemon detects the problem, and then refuses every kind of write with
/// `cause`.
#[track_caller]
fn assert_refuses_writes(server: &ProtocolServer, cause: &str) {
    let (daemon, client) = (&server.daemon, server.daemon.client());
    eventually("the idle daemon notices", || daemon.log().contains(cause));
    eventually("writes are refused", || client.put("kept", "1").is_err());
    let (status, body) = get(daemon, "/health");
    assert!(status == 503 && body.contains(cause), "{body}");
    assert_eq!(stat(&client, "commit_failing"), 1);
    for result in [
        client.put("new", ""),
        client.delete("kept").map(drop),
        client.clear(),
        client.sync().map(drop),
    ] {
        let error = result.unwrap_err();
        assert!(error.kind() == ErrorKind::Damaged && error.to_string().contains(cause), "{error}");
    }
    for command in ["SET new 1", "MSET a 1 b 2", "DEL kept", "FLUSHALL", "SAVE", "BGSAVE"] {
        let reply = server.resp().send(encode(&Vec::from_iter(command.split(' ')))).line();
        assert!(reply.starts_with('-') && reply.contains(cause), "{command}: {reply}");
    }
    for command in ["set new 0 0 1\r\n1\r\n", "flush_all\r\n"] {
        let reply = server.memcached().send(command).line();
        assert!(reply.contains("ERROR") && reply.contains(cause), "{command}: {reply}");
    }
}

#[track_caller]
fn assert_stops_with(mut server: ProtocolServer, cause: &str) {
    assert_eq!(server.daemon.stop(Signal::SIGTERM).code(), Some(2));
    assert!(server.daemon.log().lines().last().unwrap().contains(cause));
}

#[test]
fn once_its_folder_is_removed_a_daemon_serves_reads_and_fails_all_else_with_the_cause() {
    for (flag, others) in
        [("--data-dir", &[][..]), ("--data-dir", &["--durability=sync"]), ("--pmem", &[])]
    {
        let folder = Directory::on_disk();
        let server = serve(flag, &folder.path, others);
        fs::remove_dir_all(&folder.path).unwrap();
        assert_refuses_writes(&server, "has been removed");
        assert_eq!(server.daemon.client().get("kept"), Ok(Some(b"1".into())));
        assert_eq!(server.resp().send(encode(&["STRLEN", "kept"])).line(), ":1");
        let (status, dump) = nibble(&["--socket", server.daemon.socket.to_str().unwrap(), "dump"]);
        assert!(status == 0 && dump.contains("kept"), "{dump}");
        assert_stops_with(server, "has been removed");
        assert!(!folder.path.exists());
    }
}

#[test]
fn a_folder_that_is_moved_back_takes_writes_again() {
    for flag in ["--data-dir", "--pmem"] {
        let (folder, backup) = (Directory::new(), Directory::new());
        let (mut server, aside) =
            (serve(flag, &folder.path, &[]), folder.path.with_extension("old"));
        fs::rename(&folder.path, &aside).unwrap();
        assert_refuses_writes(&server, "has been moved");
        if flag == "--data-dir" {
            let socket = server.daemon.socket.to_str().unwrap();
            let (status, printed) = nibble(&["--socket", socket, "backup", backup.name()]);
            assert!(status == 0 && printed.contains("has been moved"), "{printed}");
        }
        fs::rename(&aside, &folder.path).unwrap();
        let client = server.daemon.client();
        eventually("writes go on", || client.put("later", "").and_then(|()| client.sync()).is_ok());
        assert_eq!(get(&server.daemon, "/health").0, 200);
        assert!(server.daemon.stop(Signal::SIGTERM).success());
        server.daemon.restart();
        assert_eq!(server.daemon.client().count(), Ok(2));
    }
}

#[test]
fn health_fails_while_commits_fail() {
    let folder = Directory::new();
    let server = serve("--data-dir", &folder.path, &[]);
    let (daemon, client) = (&server.daemon, server.daemon.client());
    let limit_files = |bytes: &str| {
        let (id, limit) = (daemon.process.0.id().to_string(), format!("--fsize={bytes}:"));
        let set = std::process::Command::new("prlimit").args(["--pid", &id, &limit]).status();
        assert!(set.unwrap().success());
    };
    limit_files("2000");
    client.put("new", "").and_then(|()| client.sync()).unwrap_err();
    let (status, body) = get(daemon, "/health");
    assert!(status == 503 && body.contains("File too large"), "{body}");
    limit_files("unlimited");
    eventually("it is well again", || get(daemon, "/health").0 == 200);
}

#[test]
fn a_pool_that_is_cut_short_refuses_writes_and_a_read_of_a_lost_page_names_it() {
    let pools = Pools::new(1);
    let mut server = serve("--pmem", pools.folders[0].as_ref(), &[]);
    // The maintenance thread samples the records after each change. Stop it, so that it does not
    // touch the lost pages first.
    let maintenance = server.daemon.process.stop_thread("maintenance");
    fs::File::options().write(true).open(pools.file(0)).unwrap().set_len(1 << 20).unwrap();
    let (status, body) = get(&server.daemon, "/health");
    assert!(status == 503 && body.contains("has been cut short"), "{body}");
    let error = server.daemon.client().put("new", "").unwrap_err();
    assert!(error.to_string().contains("has been cut short"), "{error}");
    drop(maintenance);
    let _ = std::os::unix::net::UnixStream::connect(server.path("resp"))
        .and_then(|mut socket| std::io::Write::write_all(&mut socket, b"GET kept\r\n"));
    let process = &mut server.daemon.process.0;
    eventually("the daemon ends", || process.try_wait().unwrap().is_some());
    assert_eq!(process.wait().unwrap().code(), Some(2));
    assert!(server.daemon.log().contains(&format!("cannot reach a page of {:?}", pools.file(0))));
}

#[test]
fn a_pool_that_is_overwritten_by_an_earlier_copy_ends_the_daemon_and_stays_as_it_is() {
    let pools = Pools::new(1);
    let mut daemon = pools.serve(&["--memory=32MiB"]);
    daemon.client().put_many((0..100).map(|nth| (key(nth), value(nth, 100)))).unwrap();
    daemon.stop(Signal::SIGTERM);
    let copy = fs::read(pools.file(0)).unwrap();
    daemon.restart();
    daemon.client().put("later", "").unwrap();
    daemon.process.pause();
    fs::write(pools.file(0), &copy).unwrap();
    daemon.process.signal(Signal::SIGCONT);
    eventually("the daemon ends", || daemon.process.0.try_wait().unwrap().is_some());
    assert!(daemon.log().contains("has been overwritten while in use"));
    assert!(fs::read(pools.file(0)).unwrap() == copy);
}

#[test]
fn a_command_that_is_refused_during_its_copy_does_not_affect_the_next() {
    let folder = Directory::new();
    let server = ProtocolServer::start(&["--pmem", folder.name(), "--memory=256MiB"]);
    let (aside, client) = (folder.path.with_extension("old"), server.daemon.client());
    // Because another pair follows the large value, the daemon receives the MGET before it runs the
    // MSET.
    let large = encode(&["MSET", "a", &"x".repeat(40 << 20), "d", "1"]);
    let requests = [large, encode(&["MGET", "b", "c"])];
    let (requests, mut redis) = (requests.concat(), server.resp());
    for round in 0..16 {
        redis.send(&requests);
        std::thread::sleep(Duration::from_millis(2 * round));
        fs::rename(&folder.path, &aside).unwrap();
        assert!(client.sync().is_err());
        let reply = redis.line();
        assert!(reply == "+OK" || reply.contains("has been moved"), "{reply}");
        assert_eq!(redis.reply(), "[$-1, $-1]");
        fs::rename(&aside, &folder.path).unwrap();
        client.sync().unwrap();
    }
}

#[test]
fn a_folder_that_the_path_only_passes_through_may_be_removed() {
    for flag in ["--data-dir", "--pmem"] {
        let folder = Directory::new();
        let release = folder.root.path().join("release");
        fs::create_dir(&release).unwrap();
        let server = serve(flag, &release.join("../store"), &[]);
        fs::remove_dir(&release).unwrap();
        let client = server.daemon.client();
        assert!(client.put("new", "").and_then(|()| client.sync()).is_ok());
    }
}
