//! What the daemon works out, and says, before it serves.

use super::{system, systemd};
use crate::pool::Medium;
use crate::store::{Engine, Options};
use nibble_layout::status::MAX_WORKERS;
use nibble_numa::{SocketId, Topology, host};
use nix::sys::signal::SigSet;
use sd_notify::NotifyState;
use std::sync::Arc;
use std::time::Duration;

/// What the process may grow by outside the store: code that is paged in, and scratch space.
const PROCESS_GROWTH: u64 = 2 << 20;
/// The stack and buffers of one thread.
const THREAD_BYTES: u64 = 192 << 10;
/// The part of the budget that is kept for connections to a full store.
const HEADROOM: u64 = 1 << 20;

/// The socket of each worker.
pub(crate) fn place_workers(
    topology: &Topology,
    each: Option<usize>,
    budget: u64,
) -> Vec<SocketId> {
    let sockets = topology.sockets();
    let affordable = (budget / 64 / THREAD_BYTES) as usize / sockets.len();
    let count = |cores: usize| {
        each.unwrap_or((cores / 4).min(affordable)).min(MAX_WORKERS / sockets.len()).max(1)
    };
    let workers = sockets
        .iter()
        .enumerate()
        .flat_map(|(id, socket)| vec![SocketId(id); count(socket.cores.len())]);
    workers.take(MAX_WORKERS).collect()
}

/// The socket of each event loop: one for each core, as far as the budget allows.
pub(crate) fn place_loops(topology: &Topology, each: Option<usize>, budget: u64) -> Vec<SocketId> {
    let sockets = topology.sockets();
    let affordable = (budget / 64 / THREAD_BYTES) as usize / sockets.len();
    let count = |id: usize| each.unwrap_or(sockets[id].cores.len().min(affordable)).max(1);
    // The sockets take turns, so that a few connections spread over all of them.
    let turn = |turn| (0..sockets.len()).filter(move |&id| turn < count(id)).map(SocketId);
    (0..(0..sockets.len()).map(count).max().unwrap_or(1)).flat_map(turn).collect()
}

/// What to say if the control group allows less than `budget`.
pub(crate) fn cgroup_warning(budget: u64) -> Option<String> {
    let (budget, limit) =
        (budget >> 20, host::cgroup_limit().filter(|&limit| limit < budget)? >> 20);
    Some(format!(
        "--memory is {budget} MiB, but the control group allows {limit} MiB: the kernel may kill the daemon as it fills"
    ))
}

/// Says what each pool guarantees, and what it held.
pub(super) fn describe_pools(engine: &Engine, took: Duration) {
    let Some(pools) = engine.logs.memory.pools() else { return };
    for (pool, site) in pools.members.iter().zip(&engine.logs.plan.sites) {
        let (path, size, how) = (&pool.path, pool.range.len() >> 20, pool.mechanism());
        tracing::info!(
            "pool {path:?}: {size} MiB for node {}, with {how} ({})",
            site.node,
            pool.medium.guarantee()
        );
        if pool.medium == (Medium::Disk { copies_on_write: true }) {
            tracing::warn!(
                "{path:?} lies on a copy-on-write file system, which cannot set room aside: if that fills up, the daemon is killed"
            );
        }
    }
    tracing::info!("recovered {} keys in {took:.3?}", engine.stats().get("keys").unwrap_or(0));
}

/// Says what a data directory held.
pub(super) fn describe_directory(engine: &Engine, took: Duration) {
    let Some(durable) = &engine.logs.durable else { return };
    let (path, size) =
        (durable.directory.place.path(), durable.directory.usage().bytes().div_ceil(1 << 20));
    tracing::info!(
        "data directory {path:?}: {size} MiB, recovered up to commit {} in {took:.3?}",
        durable.commits.durable()
    );
}

/// Adds to the store's options what the process around it needs and does.
pub(super) fn prepare_options(options: &mut Options, threads: usize, stop: SigSet) {
    options.process_bytes =
        host::resident_memory() + PROCESS_GROWTH + threads as u64 * THREAD_BYTES;
    options.headroom = HEADROOM;
    let is_stored = options.is_stored();
    let (watcher, pause) =
        (options.watcher.0.take(), Duration::from_millis(options.tuning.recovery_millis));
    options.watcher.0 = Some(Arc::new(move |stage, done, total| {
        watcher.as_ref().inspect(|watcher| watcher(stage, done, total));
        systemd::notify(&[NotifyState::Status(&format!("{stage}: {} %", done * 100 / total))]);
        std::thread::sleep(pause);
        // Files can be left at any moment, as by a crash. Keys that are being copied would be lost.
        if is_stored && system::is_pending(&stop) {
            tracing::info!("stopped during recovery");
            std::process::exit(0);
        }
    }));
}
