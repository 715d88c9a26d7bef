//! Client processes for tests: the test program runs the same test again, with a role to play.

use super::daemon::{Daemon, Process};
use nibble_client::Client;
use std::io::{BufRead, BufReader};
use std::process::{ChildStdout, Command, Stdio};

const ROLE: &str = "NIBBLE_TEST_ROLE";

/// In a child, its client and its number.
pub fn role() -> Option<(Client, u64)> {
    let number = std::env::var(ROLE).ok()?.parse().unwrap();
    Some((Client::connect(nibble_client::default_socket()).unwrap(), number))
}

/// Sends a line to the parent.
pub fn say(line: impl std::fmt::Display) {
    println!("\n> {line}");
}

/// Waits to be killed.
pub fn linger() -> ! {
    loop {
        std::thread::park();
    }
}

pub struct Child {
    pub process: Process,
    output: BufReader<ChildStdout>,
}

impl Child {
    /// Runs `test` in a new process, in which `role` gives `number`.
    pub fn spawn<F: Fn()>(test: F, daemon: &Daemon, number: u64) -> Self {
        let name = std::any::type_name_of_val(&test).split_once("::").unwrap().1;
        let mut command = Command::new(std::env::current_exe().unwrap());
        command
            .args([name, "--exact", "--nocapture"])
            .current_dir(daemon.folder.path())
            .stdout(Stdio::piped());
        command.env(ROLE, number.to_string()).env("NIBBLE_SOCKET", &daemon.socket);
        let mut process = Process::spawn(command);
        Self { output: BufReader::new(process.0.stdout.take().unwrap()), process }
    }

    /// The next thing that the child says, unless it has ended.
    pub fn listen(&mut self) -> Option<String> {
        (&mut self.output)
            .lines()
            .find_map(|line| Some(line.unwrap().strip_prefix("> ")?.to_owned()))
    }

    /// All that the child says. It must succeed.
    pub fn finish(mut self) -> Vec<String> {
        let lines = std::iter::from_fn(|| self.listen()).collect();
        assert!(self.process.0.wait().unwrap().success(), "a child failed");
        lines
    }
}

/// Runs `work` in a forked child, which ends with status 0 unless that panics.
pub fn fork(work: impl FnOnce()) -> nix::unistd::Pid {
    // SAFETY: tests fork only in a child of their own, where no other thread is at work.
    match unsafe { nix::unistd::fork() }.unwrap() {
        nix::unistd::ForkResult::Parent { child } => child,
        nix::unistd::ForkResult::Child => {
            let failed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err();
            // SAFETY: this only ends the process.
            unsafe { libc::_exit(failed.into()) }
        }
    }
}

pub fn join(child: nix::unistd::Pid) {
    assert_eq!(
        nix::sys::wait::waitpid(child, None),
        Ok(nix::sys::wait::WaitStatus::Exited(child, 0))
    );
}
