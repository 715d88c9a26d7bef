//! Whether the workers still make progress, and what systemd is told about that.

use super::Daemon;
use super::systemd::{self, Ticker};
use indicatif::HumanBytes;
use nibble_layout::error::Result;
use sd_notify::NotifyState;
use std::sync::Arc;
use std::time::Duration;

/// How often the status line is renewed, at the least.
const STATUS_PERIOD: Duration = Duration::from_secs(5);

impl Daemon {
    /// Asks each worker for a sign of life. Returns one that has owed it for `patience` or more.
    pub(super) fn stuck_worker(&self, patience: Duration) -> Option<usize> {
        let silences: Vec<_> = self.mailboxes.iter().map(|mailbox| mailbox.poke()).collect();
        silences.iter().position(|silence| silence.is_some_and(|silence| silence >= patience))
    }

    pub(super) fn status_line(&self) -> String {
        let stats = self.engine.stats();
        let figure = |name| stats.get(name).unwrap_or(0);
        let [used, all] = stats
            .get("pool_bytes")
            .map_or(["used_bytes", "budget_bytes"], |_| ["pool_used_bytes", "pool_bytes"]);
        let [used, all] = [used, all].map(|name| HumanBytes(figure(name)));
        format!("{} keys, {used} of {all} used, {} clients", figure("keys"), figure("clients"))
    }
}

/// Feeds systemd's watchdog for as long as every worker answers.
pub(super) fn watch(daemon: Arc<Daemon>) -> Result<Option<Ticker>> {
    let (timeout, mut was_stuck) = (sd_notify::watchdog_enabled(), None);
    let period = timeout.map_or(STATUS_PERIOD, |timeout| (timeout / 4).min(STATUS_PERIOD));
    let chore = move || {
        let stuck = daemon.stuck_worker(period / 2);
        match stuck {
            // Counting takes locks, which a stuck worker may hold.
            Some(worker) => systemd::notify(&[NotifyState::Status(&format!(
                "worker {worker} makes no progress"
            ))]),
            None => systemd::notify(&[
                NotifyState::Watchdog,
                NotifyState::Status(&daemon.status_line()),
            ]),
        }
        if let Some(worker) = stuck.filter(|_| was_stuck.is_none()) {
            tracing::error!("worker {worker} makes no progress");
        }
        was_stuck = stuck;
    };
    systemd::is_listening().then(|| Ticker::start("watchdog", period, chore)).transpose()
}
