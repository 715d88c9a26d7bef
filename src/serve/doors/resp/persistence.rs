//! Redis's commands for snapshots, which here are about commits.

use super::Local;
use super::reply::{Done, Reply, SYNTAX, is};
use super::table::Arguments;
use nibble_layout::record::Expiry;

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
    match local.engine.unsaved_since() {
        Some(millis) => millis / 1000,
        None if local.engine.durable_commit().is_ok() => Expiry::now().0 / 1000,
        None => local.hall.started_at,
    }
}

pub(super) fn lastsave(local: &mut Local<'_>, _: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    reply.integer(last_save(local))
}
