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
    /// Asks each worker and event loop for a sign of life. Names one that has owed it for `patience`
    /// or more.
    pub(super) fn stuck_worker(&self, patience: Duration) -> Option<String> {
        let workers = self.mailboxes.iter().map(|mailbox| ("worker", mailbox.id, mailbox.poke()));
        let loops = self.loops.iter().map(|mailbox| ("event loop", mailbox.id, mailbox.poke()));
        let silences: Vec<_> = workers.chain(loops).collect();
        let stuck = silences
            .iter()
            .find(|(.., silence)| silence.is_some_and(|silence| silence >= patience));
        stuck.map(|(kind, id, _)| format!("{kind} {id}"))
    }

    /// Whether all have given the sign that was asked for.
    pub(super) fn all_have_answered(&self) -> bool {
        self.mailboxes.iter().all(|mailbox| mailbox.has_answered())
            && self.loops.iter().all(|mailbox| mailbox.has_answered())
    }

    pub(super) fn status_line(&self) -> String {
        let stats = self.engine.stats();
        let figure = |name| stats.get(name).unwrap_or(0);
        let [used, all] = stats
            .get("pool_limit_bytes")
            .map_or(["memory_used_bytes", "memory_limit_bytes"], |_| {
                ["pool_used_bytes", "pool_limit_bytes"]
            });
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
    systemd::is_listening().then(|| Ticker::start("watchdog", period, chore)).transpose()
}
