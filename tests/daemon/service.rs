//! The daemon under a stand-in for systemd. `tests/guest` has the real one.

use crate::support::daemon::{NIBBLE, Process, eventually, stat};
use crate::support::doors::Wire;
use crate::support::pools::contents;
use crate::support::values::{key, seed_of, value};
use crate::{churn, delete_all, fill};
use nibble_client::{Client, ErrorKind, Ttl};
use nix::sys::signal::Signal;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use std::fs::{File, read_to_string};
use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

/// Passes a socket, takes notifications, and keeps descriptors.
struct Manager {
    folder: tempfile::TempDir,
    notifications: UnixDatagram,
    files: Vec<(String, OwnedFd)>,
    /// Whether it closes descriptors when it is told to.
    forgets: bool,
    heard: Vec<String>,
    daemon: Option<Process>,
}

impl Manager {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let files = vec![(
            "nibble.socket".into(),
            UnixListener::bind(folder.path().join("socket")).unwrap().into(),
        )];
        let notifications = UnixDatagram::bind(folder.path().join("notify")).unwrap();
        Self { folder, notifications, files, forgets: true, heard: Vec::new(), daemon: None }
    }

    fn listen(&mut self) {
        loop {
            let (mut text, mut space) = ([0; 4096], nix::cmsg_space!([RawFd; 4]));
            let (mut buffers, flags) =
                ([IoSliceMut::new(&mut text)], MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC);
            let Ok(message) = recvmsg::<()>(
                self.notifications.as_raw_fd(),
                &mut buffers,
                Some(&mut space),
                flags,
            ) else {
                return;
            };
            let file = message.cmsgs().unwrap().find_map(|control| match control {
                ControlMessageOwned::ScmRights(files) => {
                    // SAFETY: the descriptor is new.
                    Some(unsafe { OwnedFd::from_raw_fd(files[0]) })
                }
                _ => None,
            });
            let len = message.bytes;
            let text = str::from_utf8(&text[..len]).unwrap();
            if let Some(name) = text.lines().find_map(|line| line.strip_prefix("FDNAME=")) {
                self.files.retain(|(known, _)| known != name || !self.forgets && file.is_none());
                self.files.extend(file.map(|file| (name.to_owned(), file)));
            }
            self.heard.extend(text.lines().map(String::from));
        }
    }

    fn has_heard(&mut self, start: &str) -> bool {
        self.listen();
        self.heard.iter().any(|line| line.starts_with(start))
    }

    /// Returns whether the daemon became ready.
    fn start(&mut self, flags: &[&str]) -> bool {
        let mut command = Command::new("sh");
        let (names, files): (Vec<_>, Vec<_>) =
            self.files.iter().map(|(name, file)| (name.as_str(), file.as_raw_fd())).unzip();
        command.args(["-c", "LISTEN_PID=$$ exec \"$@\"", "-", NIBBLE, "serve"]).args(flags);
        command
            .env("LISTEN_FDS", files.len().to_string())
            .env("LISTEN_FDNAMES", names.join(":"))
            .env("WATCHDOG_USEC", "400000");
        command
            .env("NOTIFY_SOCKET", self.folder.path().join("notify"))
            .stderr(File::create(self.folder.path().join("log")).unwrap());
        // SAFETY: the closure only copies descriptors, first to where none can be in another's way.
        unsafe {
            command.pre_exec(move || {
                files.iter().zip(900..).for_each(|(&file, aside)| _ = libc::dup2(file, aside));
                (0..files.len() as i32)
                    .for_each(|nth| _ = (libc::dup2(900 + nth, 3 + nth), libc::close(900 + nth)));
                Ok(())
            })
        };
        self.heard.clear();
        let mut daemon = Process::spawn(command);
        eventually("it is ready or has ended", || {
            daemon.0.try_wait().unwrap().is_some() | self.has_heard("READY=1")
        });
        self.daemon = Some(daemon);
        self.has_heard("READY=1")
    }

    fn stop(&mut self, signal: Signal) {
        let mut daemon = self.daemon.take().unwrap();
        daemon.signal(signal);
        eventually("it ends", || (self.listen(), daemon.0.try_wait().unwrap().is_some()).1);
        assert!(
            signal == Signal::SIGKILL
                || daemon.0.wait().unwrap().success() && self.has_heard("STOPPING=1")
        );
    }

    #[track_caller]
    fn restart(&mut self, flags: &[&str]) {
        self.stop(Signal::SIGTERM);
        assert!(self.start(flags), "{}", self.log());
    }

    fn client(&self) -> Client {
        Client::connect(self.folder.path().join("socket")).unwrap()
    }

    fn log(&self) -> String {
        read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// The memory in the descriptors that it keeps.
    fn kept_bytes(&self) -> u64 {
        self.files
            .iter()
            .map(|(_, file)| {
                File::from(file.try_clone().unwrap()).metadata().unwrap().blocks() * 512
            })
            .sum()
    }
}

fn len(nth: u64) -> usize {
    if nth.is_multiple_of(200) { 100_000 } else { 300 }
}

fn write(client: &Client, keys: std::ops::Range<u64>) {
    client.put_many(keys.map(|nth| (key(nth), value(nth, len(nth))))).unwrap();
}

#[test]
fn a_restart_takes_over_the_memory_with_its_books_and_its_views() {
    const FLAGS: [&str; 4] = ["--memory", "64MiB", "--tuning", "topology=numa:2 pu:1"];
    let mut manager = Manager::new();
    assert!(manager.start(&FLAGS));
    let client = manager.client();
    write(&client, 0..30_000);
    client.put_with_ttl("expiring", "", Duration::from_secs(3600)).unwrap();
    let views = [0, 1].map(|nth| client.view(key(nth)).unwrap().unwrap());
    delete_all(&client, (0..30_000).filter(|nth| nth % 3 != 2));
    let stored = fill(&client, 1 << 32, 1000);
    let (before, bytes) = (contents(&client), stat(&client, "payload_bytes"));
    for _ in 0..2 {
        manager.restart(&FLAGS);
        assert!(
            manager.log().contains(&format!("took over {} keys", before.len()))
                && manager.kept_bytes() <= 4096
        );
        assert!(contents(&client) == before && matches!(client.ttl("expiring"), Ok(Ttl::Left(_))));
        assert_eq!(
            ["payload_bytes", "views", "appended_bytes"].map(|name| stat(&client, name)),
            [bytes, 2, 0]
        );
    }
    delete_all(&client, 1 << 32..(1 << 32) + stored);
    churn(&client, 100_000_000);
    assert!(fill(&client, 1 << 32, 1000).abs_diff(stored) < stored / 30);
    assert!(views[0][..] == value(0, len(0)) && views[1][..] == value(1, len(1)));
    assert!(manager.daemon.as_ref().unwrap().memory() <= 64 << 20);
}

#[test]
fn restarts_in_the_middle_of_writes_and_compaction_lose_nothing() {
    let mut manager = Manager::new();
    assert!(manager.start(&["--memory", "32MiB"]));
    let (client, mut restarts) = (manager.client(), 0);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let pair = |nth: u64| (key(nth % 19_997), value(nth, len(nth) + nth as usize % 97));
            let mut next = 0;
            while let Err(error) = client.put_many((next..1_000_000).map(pair)) {
                assert_eq!(error.kind(), ErrorKind::Disconnected, "{error}");
                next += error.completed() as u64;
                // A write whose answer was lost may have happened, and only a later one replaces it.
                let seed = |nth| Some(seed_of(&client.get(pair(nth).0).ok()??));
                assert!(
                    (next.saturating_sub(19_997)..next)
                        .step_by(50)
                        .all(|nth| seed(nth).is_none_or(|found| found >= nth))
                );
            }
            assert!((1_000_000 - 19_997..1_000_000).map(pair).all(|(key, value)| {
                std::iter::repeat_with(|| client.get(key)).find_map(Result::ok) == Some(Some(value))
            }));
        });
        while !writer.is_finished() {
            std::thread::sleep(Duration::from_millis(30));
            manager.restart(&["--memory", "32MiB"]);
            restarts += 1;
        }
    });
    assert!(restarts > 3 && stat(&client, "keys") == 19_997);
}

#[test]
fn other_settings_get_a_copy_unless_it_does_not_fit() {
    let mut manager = Manager::new();
    assert!(manager.start(&["--memory", "64MiB"]));
    let client = manager.client();
    write(&client, 0..40_000);
    client.put_with_ttl("expiring", "", Duration::from_secs(3600)).unwrap();
    let views = [0, 1].map(|nth| client.view(key(nth)).unwrap().unwrap());
    client.put(key(2), "shorter").and_then(|()| client.delete(key(3))).unwrap();
    let before = contents(&client);
    manager.stop(Signal::SIGTERM);
    assert!(
        !manager.start(&["--memory", "32MiB"])
            && manager.log().contains("raise --memory to keep them")
    );
    assert!(!manager.start(&["--memory", "1MiB"]));
    assert!(manager.start(&["--memory", "512MiB", "--hash", "sip"]));
    for flags in [
        &["--memory", "48MiB", "--evict"][..],
        &["--memory", "48MiB"],
        &["--memory", "99MiB", "--tuning", "topology=numa:3 pu:1"],
    ] {
        assert!(contents(&client) == before && matches!(client.ttl("expiring"), Ok(Ttl::Left(_))));
        manager.restart(flags);
    }
    assert!(
        contents(&client) == before
            && views[0][..] == value(0, len(0))
            && views[1][..] == value(1, len(1))
    );
}

#[test]
fn passed_sockets_open_the_doors_and_flags_outlast_both_kinds_of_restart() {
    let mut manager = Manager::new();
    let [resp, memcached] = ["resp", "memcached"].map(|name| {
        let path = manager.folder.path().join(name);
        manager.files.push((name.into(), UnixListener::bind(&path).unwrap().into()));
        path
    });
    assert!(manager.start(&["--memory", "32MiB"]));
    assert_eq!(Wire::connect(&memcached).ask("set k 7 3600 1\r\nv"), "STORED");
    for memory in ["32MiB", "64MiB"] {
        manager.restart(&["--memory", memory]);
        let (flags, value, _) = Wire::connect(&memcached).gets("k").unwrap();
        assert!((flags, &*value) == (7, b"v") && Wire::connect(&resp).run("TTL k").number() > 3000);
    }
}

#[test]
fn the_size_that_a_refusal_names_holds_values_that_pack_badly() {
    let mut manager = Manager::new();
    assert!(manager.start(&["--memory", "256MiB"]));
    manager.client().put_many((0..2000).map(|nth| (key(nth), value(nth, 32 << 10)))).unwrap();
    manager.stop(Signal::SIGTERM);
    assert!(!manager.start(&["--memory", "76MiB"]));
    let named =
        manager.log().split_once("need about ").unwrap().1.split_once(';').unwrap().0.to_owned();
    assert!(
        manager.start(&["--memory", &named]) && stat(&manager.client(), "keys") == 2000,
        "{}",
        manager.log()
    );
}

#[test]
fn after_a_crash_or_a_change_of_layout_it_starts_empty_and_says_so() {
    let mut manager = Manager { forgets: false, ..Manager::new() };
    assert!(manager.start(&["--memory", "64MiB"]) && !manager.log().contains("starting empty"));
    let client = manager.client();
    write(&client, 0..1000);
    manager.restart(&["--memory", "64MiB"]);
    write(&client, 1000..2000);
    manager.stop(Signal::SIGKILL);
    assert!(manager.files.len() == 4 && manager.start(&["--memory", "64MiB"]));
    assert!(
        stat(&client, "keys") == 0
            && manager.log().contains("did not stop cleanly; starting empty")
    );

    write(&client, 0..1000);
    manager.forgets = true;
    manager.restart(&["--memory", "64MiB", "--tuning", "layout=2"]);
    assert!(
        stat(&client, "keys") == 0 && manager.log().contains("has another layout; starting empty")
    );
    assert!(manager.kept_bytes() <= 4096);
}

#[test]
fn the_watchdog_is_fed_only_while_every_worker_answers() {
    let mut manager = Manager::new();
    assert!(
        manager.start(&["--memory", "64MiB", "--workers", "2"])
            && manager.has_heard("EXTEND_TIMEOUT_USEC")
    );
    manager.client().put("key", "value").unwrap();
    eventually("it reports", || {
        manager.has_heard("WATCHDOG=1") && manager.has_heard("STATUS=1 keys, ")
    });
    let stopped = manager.daemon.as_ref().unwrap().stop_thread("worker-1");
    eventually("it notices", || manager.has_heard("STATUS=worker 1 makes no progress"));
    for _ in 0..3 {
        manager.heard.clear();
        eventually("it reports again", || manager.has_heard("STATUS="));
        assert!(!manager.has_heard("WATCHDOG=1"));
    }
    drop(stopped);
    eventually("it is fed again", || manager.has_heard("WATCHDOG=1"));
}

#[test]
fn the_templates_say_what_the_plain_units_do() {
    for kind in ["service", "socket"] {
        let [plain, template] = ["", "@"].map(|at| {
            read_to_string(format!("{}/systemd/nibble{at}.{kind}", env!("CARGO_MANIFEST_DIR")))
                .unwrap()
        });
        assert_eq!(template.replace("@%i", "").replace(" %i", "").replace("%i", "nibble"), plain);
    }
}
