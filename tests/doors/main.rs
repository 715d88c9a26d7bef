//! Tests of the real `nibble` binary, through the protocols of Redis and memcached.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod atomicity;
mod clients;
mod like_memcached;
mod like_redis;
mod limits;
mod shared_keys;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use support::doors::Doors;

/// The seeds of a random test: `NIBBLE_TEST_SEEDS` of them, from `NIBBLE_TEST_SEED` on.
fn seeds(count: u64) -> impl Iterator<Item = (u64, SmallRng)> {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("NIBBLE_TEST_SEED", 0);
    (first..first + number("NIBBLE_TEST_SEEDS", count)).map(|seed| {
        println!("NIBBLE_TEST_SEED={seed}");
        (seed, SmallRng::seed_from_u64(seed))
    })
}

fn pick<T: Copy>(random: &mut SmallRng, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())]
}

/// In turn: an ordinary store, one with tiny segments, a pool with those, and a data directory.
fn store_for(seed: u64) -> (Doors, tempfile::TempDir) {
    let pool = tempfile::tempdir_in("/dev/shm").unwrap();
    let tuning = format!("--tuning={},flush=1", support::TINY);
    let arguments = ["--memory=64MiB", &tuning, &format!("--pmem={}", pool.path().display())];
    let directory = format!("--data-dir={}", pool.path().display());
    let doors = match seed as usize % 4 {
        3 => Doors::start(&[
            arguments[0],
            &format!("{tuning},disk_unit=16384,data_bytes=2000000"),
            &directory,
        ]),
        last => Doors::start(&arguments[..=last]),
    };
    (doors, pool)
}
