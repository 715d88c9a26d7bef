//! Implements the commands on the server, such as INFO and CONFIG, which tools send when they
//! connect.

use super::persistence::last_save;
use crate::serve::net::{Count, MAX_VALUE, Protocol};
use crate::serve::resp::command::KeylessContext;
use crate::serve::resp::glob::Pattern;
use crate::serve::resp::parse::Arguments;
use crate::serve::resp::reply::{CommandResult, Reply, integer, is, quoting};
use std::fmt::{Display, Write};

/// The Redis version that clients are told.
pub(super) const VERSION: &str = "7.2.0";

type Field<'a> = (&'a str, &'a dyn Display);

/// Checks the number of a database. Only database 0 exists.
pub(super) fn database(number: &[u8]) -> CommandResult {
    match i32::try_from(integer(number)?) {
        Ok(0) => Ok(()),
        Ok(_) => Err("ERR DB index is out of range".into()),
        Err(_) => {
            Err("ERR value is out of range, value must between -2147483648 and 2147483647".into())
        }
    }
}

pub(super) fn time(
    _: &mut KeylessContext<'_>,
    _: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> CommandResult {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    reply.array(2)?;
    reply.bulk(now.as_secs().to_string())?;
    reply.bulk(now.subsec_micros().to_string())
}

/// There are never any functions to remove.
pub(super) fn function_flush(
    _: &mut KeylessContext<'_>,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> CommandResult {
    match arguments[2..] {
        [] => reply.ok(),
        [mode] if is(mode, "sync") || is(mode, "async") => reply.ok(),
        [_] => Err("ERR FUNCTION FLUSH only supports SYNC|ASYNC option".into()),
        _ => Err(quoting(
            "ERR unknown subcommand or wrong number of arguments for '",
            arguments[1],
            "'. Try FUNCTION HELP.",
        )),
    }
}

/// Redis's nearest word for what happens when the store is full.
fn policy(context: &KeylessContext<'_>) -> &'static str {
    if context.engine.is_cache() { "allkeys-lru" } else { "noeviction" }
}

pub(super) fn config_get(
    context: &mut KeylessContext<'_>,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> CommandResult {
    let mut settings = vec![
        ("appendonly", "no".into()),
        ("cluster-enabled", if context.is_cluster_enabled() { "yes" } else { "no" }.into()),
        ("databases", "1".into()),
        ("maxclients", context.server.max_clients.to_string()),
        ("maxmemory", context.engine.geometry().budget.to_string()),
        ("maxmemory-policy", policy(context).into()),
        ("notify-keyspace-events", String::new()),
        ("port", context.server.port(Protocol::Resp).to_string()),
        ("proto-max-bulk-len", MAX_VALUE.to_string()),
        ("save", String::new()),
        ("timeout", "0".into()),
    ];
    let mut wanted = Vec::new();
    for pattern in &arguments[2..] {
        let lowercase = pattern[..pattern.len().min(8 << 10)].to_ascii_lowercase();
        let pattern = Pattern::new(&lowercase)?;
        wanted.extend(settings.extract_if(.., |(name, _)| pattern.matches(name.as_bytes())));
    }
    reply.map(wanted.len())?;
    wanted.iter().try_for_each(|(name, value)| reply.bulk(name).and_then(|()| reply.bulk(value)))
}

/// Formats a size as Redis's `used_memory_human` does.
fn human(bytes: u64) -> String {
    match bytes.max(1).ilog2() as usize / 10 {
        0 => format!("{bytes}B"),
        power => format!(
            "{:.2}{}",
            bytes as f64 / (1u64 << (10 * power)) as f64,
            char::from(b"KMGTPE"[power - 1])
        ),
    }
}

pub(super) fn info(
    context: &mut KeylessContext<'_>,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> CommandResult {
    let (stats, server) = (context.engine.stats(), context.server);
    let stat = |name| stats.get(name).unwrap_or(0);
    let keyspace = format!("keys={},expires=0,avg_ttl=0", stat("keys"));
    let replication = super::replication::info_fields(context, &stats);
    let replication: Vec<Field<'_>> =
        replication.iter().map(|(name, value)| (name.as_str(), value as _)).collect();
    let sections: [(&str, &[Field<'_>]); 8] = [
        (
            "Server",
            &[
                ("redis_version", &VERSION),
                ("server_name", &"nibble"),
                ("nibble_version", &env!("CARGO_PKG_VERSION")),
                ("redis_mode", &context.mode()),
                ("os", &"Linux"),
                ("arch_bits", &usize::BITS),
                ("process_id", &std::process::id()),
                ("run_id", &format!("{:040x}", server.run)),
                ("tcp_port", &server.port(Protocol::Resp)),
                ("uptime_in_seconds", &server.uptime()),
                ("uptime_in_days", &(server.uptime() / 86_400)),
            ],
        ),
        (
            "Clients",
            &[
                ("connected_clients", &stat("clients")),
                ("maxclients", &server.max_clients),
                ("blocked_clients", &0),
            ],
        ),
        (
            "Memory",
            &[
                ("used_memory", &stat("memory_used_bytes")),
                ("used_memory_human", &human(stat("memory_used_bytes"))),
                ("used_memory_dataset", &stat("payload_bytes")),
                ("maxmemory", &stat("memory_limit_bytes")),
                ("maxmemory_human", &human(stat("memory_limit_bytes"))),
                ("maxmemory_policy", &policy(context)),
            ],
        ),
        (
            "Persistence",
            &[
                ("loading", &0),
                ("rdb_bgsave_in_progress", &0),
                ("rdb_last_save_time", &last_save(context)),
                ("rdb_last_bgsave_status", &if stat("commit_failing") == 0 { "ok" } else { "err" }),
                ("aof_enabled", &0),
            ],
        ),
        (
            "Stats",
            &[
                ("total_connections_received", &server.total(Count::Connections)),
                ("total_commands_processed", &server.total(Count::RespCommands)),
                ("total_net_input_bytes", &server.total(Count::BytesRead)),
                ("total_net_output_bytes", &server.total(Count::BytesWritten)),
                ("expired_keys", &stat("expired_keys")),
                ("evicted_keys", &stat("evicted_keys")),
                ("keyspace_hits", &server.total(Count::Hits)),
                ("keyspace_misses", &server.total(Count::Misses)),
            ],
        ),
        ("Replication", &replication),
        ("Cluster", &[("cluster_enabled", &u8::from(context.is_cluster_enabled()))]),
        ("Keyspace", &[("db0", &keyspace as _)][..usize::from(stat("keys") > 0)]),
    ];
    let is_wanted = |title: &str| {
        let names = [title, "all", "default", "everything"];
        arguments.len() == 1
            || arguments[1..].iter().any(|asked| names.iter().any(|name| is(asked, name)))
    };
    let mut text = String::new();
    for (title, fields) in sections.iter().filter(|(title, _)| is_wanted(title)) {
        let _ = write!(text, "{}# {title}\r\n", if text.is_empty() { "" } else { "\r\n" });
        for (name, value) in *fields {
            let _ = write!(text, "{name}:{value}\r\n");
        }
    }
    reply.text(&text)
}
