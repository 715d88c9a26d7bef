//! Hosts that are large, odd or locked down. `tests/guest` has those that need a kernel of their own.

use crate::fill;
use crate::support::daemon::{Daemon, NIBBLE, stat};
use crate::support::pools::{Pools, nibble};
use crate::support::values::{key, value};
use std::os::unix::process::CommandExt;
use std::process::Command;

/// Has `mbind` fail with EPERM, as the default filter of a container does.
fn forbid_mbind(command: &mut Command) {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, libc::SYS_mbind as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    // SAFETY: the closure makes two system calls, and the filter outlives them.
    unsafe {
        command.pre_exec(move || {
            let program =
                libc::sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut() };
            nix::sys::prctl::set_no_new_privs()?;
            nix::Error::result(libc::prctl(
                libc::PR_SET_SECCOMP,
                libc::SECCOMP_MODE_FILTER,
                &program,
            ))?;
            Ok(())
        })
    };
}

fn serves(daemon: &Daemon) {
    let client = daemon.client();
    client
        .put_many((0..1000).map(|nth| (key(nth), value(nth, 100 * nth as usize % 70_000))))
        .unwrap();
    assert_eq!(client.get(key(699)).unwrap(), Some(value(699, 69_900)));
}

#[test]
fn where_memory_cannot_be_bound_it_serves_and_warns_once() {
    let daemon = Daemon::start_with(&["--memory", "64MiB"], forbid_mbind);
    serves(&daemon);
    assert_eq!(daemon.log().matches("cannot bind memory").count(), 1);
    let mut command = Command::new(NIBBLE);
    forbid_mbind(command.arg("topology"));
    assert!(
        String::from_utf8(command.output().unwrap().stdout)
            .unwrap()
            .contains("memory cannot be bound (mbind: EPERM")
    );
}

#[test]
fn cores_without_memory_use_the_nearest_whatever_the_nodes_are_called() {
    let tuning =
        concat!("topology=", env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/sparse-nodes.xml");
    let (status, said) = nibble(&["topology", "--memory", "64MiB", "--tuning", tuning]);
    for line in [
        "node 0: 0 B of memory, CPUs 0-1",
        "node 5: 4.00 GiB of memory, CPUs none",
        "log in node 2: for CPUs 2-3",
        "log in node 5: for CPUs 0-1",
        "node 0 has no memory, so its CPUs use that of node 5",
    ] {
        assert!(status == 0 && said.contains(line), "{said}");
    }
    let daemon = Daemon::start(&["--memory", "64MiB", "--tuning", tuning]);
    serves(&daemon);
    assert!(
        ["node2_used_bytes", "node5_used_bytes"]
            .map(|name| stat(&daemon.client(), name))
            .iter()
            .sum::<u64>()
            > 20 << 20
    );
}

#[test]
fn a_small_budget_works_with_240_cores_and_with_three_sockets() {
    for (machine, budget, share) in
        [("numa:16 pu:15", 64, 65), ("numa:16 pu:15", 256, 85), ("numa:3 pu:5", 32, 60)]
    {
        let flags =
            ["--memory", &format!("{budget}MiB"), "--tuning", &format!("topology={machine}")];
        let daemon = Daemon::start(&flags);
        let stored = fill(&daemon.client(), 0, 1000);
        assert!(stored * 1008 > (budget << 20) / 100 * share, "{machine}: {stored} keys");
        assert!(daemon.process.memory() <= budget << 20);
        assert!(
            nibble(&[&["topology"], &flags[..]].concat()).1.contains("log in node 2: for CPUs")
        );
    }
}

#[test]
fn topology_says_what_each_pool_would_serve_and_makes_nothing() {
    let pools = Pools::new(2);
    let (status, said) =
        nibble(&[&["topology"], &pools.flags(&["--tuning", "topology=numa:4 pu:2"])[..]].concat());
    for line in ["/1\" on node 1: for CPUs 2-3", "/0\" uses msync (tmpfs", "is attached to no node"]
    {
        assert!(status == 0 && said.contains(line), "{said}");
    }
    assert_eq!(pools.root.path().read_dir().unwrap().count(), 0);
}
