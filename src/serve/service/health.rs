//! Checks that the workers and event loops still make progress, and reports the result to systemd.

use super::systemd::{self, Ticker};
use crate::serve::daemon::Daemon;
use indicatif::HumanBytes;
use nibble_layout::error::Result;
use sd_notify::NotifyState;
use std::sync::Arc;
use std::time::Duration;

/// How often the status line is renewed, at the least.
const STATUS_PERIOD: Duration = Duration::from_secs(5);

impl Daemon {
    /// Pings every worker and event loop. Returns the name of one that has not answered an earlier
    /// ping for `timeout` or more.
    pub fn stuck_worker(&self, timeout: Duration) -> Option<String> {
        let workers =
            self.workers.mailboxes.iter().map(|mailbox| ("worker", mailbox.id, mailbox.ping()));
        let loops = self.loops.iter().map(|mailbox| ("event loop", mailbox.id, mailbox.ping()));
        let silences: Vec<_> = workers.chain(loops).collect();
        let stuck =
            silences.iter().find(|(.., silence)| silence.is_some_and(|silence| silence >= timeout));
        stuck.map(|(kind, id, _)| format!("{kind} {id}"))
    }

    /// Whether every worker and event loop has answered its last ping.
    pub fn all_have_answered(&self) -> bool {
        self.workers.mailboxes.iter().all(|mailbox| mailbox.has_answered())
            && self.loops.iter().all(|mailbox| mailbox.has_answered())
    }

    pub fn status_line(&self) -> String {
        // The watchdog is still fed: a restart would lose the keys that are only in memory now.
        if let Some(fault) = self.engine().durability_fault() {
            return format!("writes are refused: {fault}");
        }
        let stats = self.engine().stats();
        let figure = |name| stats.get(name).unwrap_or(0);
        let [used, all] = stats
            .get("pool_limit_bytes")
            .map_or(["memory_used_bytes", "memory_limit_bytes"], |_| {
                ["pool_used_bytes", "pool_limit_bytes"]
            });
        let [used, all] = [used, all].map(|name| HumanBytes(figure(name)));
        let role = self
            .replication
            .upstream()
            .map_or(String::new(), |upstream| format!("; {}", upstream.status().describe()));
        let role =
            self.cluster.as_ref().map_or(role, |cluster| format!("; {}", cluster.status_line()));
        format!(
            "{} keys, {used} of {all} used, {} clients{role}",
            figure("keys"),
            figure("clients")
        )
    }
}

/// Feeds systemd's watchdog for as long as every worker answers.
pub(crate) fn watch(daemon: Arc<Daemon>) -> Result<Option<Ticker>> {
    let (timeout, mut was_stuck) = (sd_notify::watchdog_enabled(), None);
    let period = timeout.map_or(STATUS_PERIOD, |timeout| (timeout / 4).min(STATUS_PERIOD));
    let task = move || {
        let stuck = daemon.stuck_worker(period / 2);
        match &stuck {
            // Counting takes locks, which a stuck worker may hold.
            Some(worker) => {
                systemd::notify(&[NotifyState::Status(&format!("{worker} makes no progress"))])
            }
            None => systemd::notify(&[
                NotifyState::Watchdog,
                NotifyState::Status(&daemon.status_line()),
            ]),
        }
        if let Some(worker) = stuck.as_ref().filter(|_| was_stuck.is_none()) {
            tracing::error!("{worker} makes no progress");
        }
        was_stuck = stuck;
    };
    systemd::is_listening().then(|| Ticker::start("watchdog", period, task)).transpose()
}
