//! Redis's commands for snapshots, which here are about commits.

use super::Local;
use super::reply::{Done, Reply, SYNTAX, is};
use super::table::Arguments;

pub(super) fn bgsave(
    local: &mut Local<'_>,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> Done {
    match arguments[1..] {
        [] => {}
        [mode] if is(mode, "schedule") => {}
        _ => return Err(SYNTAX.into()),
    }
    local.engine.hurry()?;
    reply.status("Background saving started")
}

/// When all writes were last known to be durable, in seconds since 1970. Clients wait for it to
/// change after BGSAVE, and an idle store makes no commit, so for that one it is now.
pub(super) fn last_save(local: &Local<'_>) -> u64 {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    match &local.engine.logs.durable {
        Some(durable) if durable.commits.newest() > durable.commits.durable() => {
            durable.commits.time() / 1000
        }
        _ if local.engine.durable_commit().is_ok() => now,
        _ => local.hall.started_at,
    }
}

pub(super) fn lastsave(local: &mut Local<'_>, _: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    reply.integer(last_save(local))
}
