//! Reports a daemon's role in ROLE and INFO, in the words that Redis's tools know. An offset is the
//! number of a commit.

use super::cluster::primary_of_replica;
use crate::replication::Phase;
use crate::serve::resp::command::KeylessContext;
use crate::serve::resp::parse::Arguments;
use crate::serve::resp::reply::{CommandResult, Reply};
use nibble_layout::stats::Stats;

/// The host, the port and the offset of each replica of this daemon.
fn replicas(context: &KeylessContext<'_>) -> Vec<(String, u16, u64)> {
    let all = context.server.replication.iter().flat_map(|replication| replication.replicas());
    all.map(|(remote, reached)| {
        let host =
            remote.map_or("localhost".into(), |remote| remote.ip().to_canonical().to_string());
        (host, remote.map_or(0, |remote| remote.port()), reached.commit())
    })
    .collect()
}

pub(super) fn role(
    context: &mut KeylessContext<'_>,
    _: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> CommandResult {
    let offset = context.engine.feed().current().0.head.commit();
    let upstream = context.server.upstream().map(|upstream| upstream.status());
    let in_cluster = primary_of_replica(context).map(|(primary, is_in_sync)| {
        (primary, if is_in_sync { Phase::Streaming } else { Phase::Copying })
    });
    let Some(((host, port), phase)) =
        upstream.map(|status| (status.primary.host_and_port(), status.phase)).or(in_cluster)
    else {
        let replicas = replicas(context);
        reply.array(3)?;
        reply.bulk("master")?;
        reply.integer(offset)?;
        reply.array(replicas.len())?;
        return replicas.into_iter().try_for_each(|(host, port, offset)| {
            reply.array(3)?;
            [host, port.to_string(), offset.to_string()]
                .iter()
                .try_for_each(|field| reply.bulk(field))
        });
    };
    reply.array(5)?;
    reply.bulk("slave")?;
    reply.bulk(host)?;
    reply.integer(port)?;
    reply.bulk(match phase {
        Phase::Streaming => "connected",
        Phase::Copying => "sync",
        _ => "connect",
    })?;
    reply.integer(offset)
}

/// The fields of INFO's section on replication.
pub(super) fn info_fields(context: &KeylessContext<'_>, stats: &Stats) -> Vec<(String, String)> {
    let (head, mut fields) = (context.engine.feed().current().0.head, Vec::new());
    let mut add =
        |name: &str, value: &dyn ToString| fields.push((name.to_owned(), value.to_string()));
    let stat = |name| stats.get(name).unwrap_or(0);
    match context.server.upstream().map(|upstream| upstream.status()) {
        None => match primary_of_replica(context) {
            None => add("role", &"master"),
            Some(((host, port), is_in_sync)) => {
                add("role", &"slave");
                add("master_host", &host);
                add("master_port", &port);
                add("master_link_status", &if is_in_sync { "up" } else { "down" });
            }
        },
        Some(status) => {
            let (host, port) = status.primary.host_and_port();
            add("role", &"slave");
            add("master_host", &host);
            add("master_port", &port);
            add(
                "master_link_status",
                &if status.phase == Phase::Streaming { "up" } else { "down" },
            );
            add("master_sync_in_progress", &stat("replica_copying"));
            add("master_sync_perc", &stat("replica_copy_percent"));
            add("slave_repl_offset", &head.commit());
            add("slave_read_only", &0);
            add("replica_in_sync", &u8::from(status.is_in_sync));
            add("replica_lag_millis", &status.lag.as_millis());
            add("replica_full_copies", &stat("replica_full_copies"));
            add("replica_status", &status.describe());
        }
    }
    let replicas = replicas(context);
    add("connected_slaves", &replicas.len());
    for (nth, (host, port, offset)) in replicas.iter().enumerate() {
        add(&format!("slave{nth}"), &format!("ip={host},port={port},state=online,offset={offset}"));
    }
    add("master_replid", &format!("{:040x}", head.history()));
    add("master_repl_offset", &head.commit());
    add("repl_backlog_size", &stat("backlog_limit_bytes"));
    add("repl_backlog_histlen", &stat("backlog_bytes"));
    add("sync_full", &stat("feed_snapshots"));
    add("feed_position", &head);
    fields
}
