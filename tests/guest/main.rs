//! Tests in an emulated host with four sockets and persistent memory: `make test-guest`.
//!
//! Each test here boots the guest, and runs this same program in it, for the tests of one module.

#[path = "../support/mod.rs"]
mod support;

mod bare_cpu;
mod before_power_off;
mod kernel;
mod placement;

use std::path::Path;
use std::process::Command;
use std::sync::{Mutex, PoisonError};

/// Runs the ignored tests that match `filters` in the guest.
fn boot(filters: &str, variables: &[(&str, &str)], keep_pmem: bool) {
    let state = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("guest");
    if !keep_pmem {
        let _ = std::fs::remove_file(state.join("nvdimm"));
    }
    let tests = std::env::current_exe().unwrap();
    let command =
        format!("mkdir /dev/shm; {tests:?} --ignored --test-threads 1 --color never {filters}");
    let output = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/guest"))
        .args([
            state.as_os_str(),
            command.as_ref(),
            tests.as_os_str(),
            support::daemon::NIBBLE.as_ref(),
        ])
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    println!("{said}");
    assert!(
        output.status.success() && !said.contains(" 0 passed"),
        "the guest ended with {}",
        output.status
    );
}

/// The guests share one folder, and need all the cores.
static GUEST: Mutex<()> = Mutex::new(());

#[test]
fn four_sockets_and_then_a_power_off_and_a_lesser_machine() {
    let _alone = GUEST.lock().unwrap_or_else(PoisonError::into_inner);
    boot("placement:: before_power_off::", &[("GUEST_KERNEL", "tsc=reliable")], false);
    // Node 0 has only CPUs and node 2 only memory. The CPU has no rdtscp, AVX2 or clwb.
    boot("bare_cpu::", &[("GUEST_CPU", "qemu64"), ("GUEST_NODES", "0-3: 4-7:768 :256")], true);
}
