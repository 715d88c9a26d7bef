//! Commands on the server: what tools ask for when they connect.

use super::glob::Pattern;
use super::reply::{Done, Reply, integer, is};
use super::table::Arguments;
use super::{Local, VERSION};
use crate::serve::doors::hall::Count;
use crate::serve::doors::{Door, MAX_VALUE};
use std::fmt::{Display, Write};

type Field<'a> = (&'a str, &'a dyn Display);

/// Checks the number of a database. There is only the first.
pub(super) fn database(number: &[u8]) -> Done {
    match i32::try_from(integer(number)?) {
        Ok(0) => Ok(()),
        Ok(_) => Err("ERR DB index is out of range".into()),
        Err(_) => {
            Err("ERR value is out of range, value must between -2147483648 and 2147483647".into())
        }
    }
}

pub(super) fn time(_: &mut Local<'_>, _: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    reply.array(2)?;
    reply.bulk(now.as_secs().to_string())?;
    reply.bulk(now.subsec_micros().to_string())
}

/// There are never any functions to remove.
pub(super) fn function_flush(
    _: &mut Local<'_>,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> Done {
    match arguments[2..] {
        [] => reply.ok(),
        [mode] if is(mode, "sync") || is(mode, "async") => reply.ok(),
        [_] => Err("ERR FUNCTION FLUSH only supports SYNC|ASYNC option".into()),
        _ => Err(super::reply::quoting(
            "ERR unknown subcommand or wrong number of arguments for '",
            arguments[1],
            "'. Try FUNCTION HELP.",
        )),
    }
}

/// Redis's nearest word for what happens when the store is full.
fn policy(local: &Local<'_>) -> &'static str {
    if local.engine.is_cache() { "allkeys-lru" } else { "noeviction" }
}

pub(super) fn config_get(
    local: &mut Local<'_>,
    arguments: Arguments<'_>,
    reply: &mut Reply<'_>,
) -> Done {
    let mut settings = vec![
        ("appendonly", "no".into()),
        ("cluster-enabled", "no".into()),
        ("databases", "1".into()),
        ("maxclients", local.hall.max_clients.to_string()),
        ("maxmemory", local.engine.logs.plan.budget.to_string()),
        ("maxmemory-policy", policy(local).into()),
        ("notify-keyspace-events", String::new()),
        ("port", local.hall.port(Door::Resp).to_string()),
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

/// As `used_memory_human` has it.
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

pub(super) fn info(local: &mut Local<'_>, arguments: Arguments<'_>, reply: &mut Reply<'_>) -> Done {
    let (stats, hall) = (local.engine.stats(), local.hall);
    let stat = |name| stats.get(name).unwrap_or(0);
    let keyspace = format!("keys={},expires=0,avg_ttl=0", stat("keys"));
    let sections: [(&str, &[Field<'_>]); 8] = [
        (
            "Server",
            &[
                ("redis_version", &VERSION),
                ("server_name", &"nibble"),
                ("nibble_version", &env!("CARGO_PKG_VERSION")),
                ("redis_mode", &"standalone"),
                ("os", &"Linux"),
                ("arch_bits", &usize::BITS),
                ("process_id", &std::process::id()),
                ("run_id", &format!("{:040x}", hall.run)),
                ("tcp_port", &hall.port(Door::Resp)),
                ("uptime_in_seconds", &hall.uptime()),
                ("uptime_in_days", &(hall.uptime() / 86_400)),
            ],
        ),
        (
            "Clients",
            &[
                ("connected_clients", &stat("clients")),
                ("maxclients", &hall.max_clients),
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
                ("maxmemory_policy", &policy(local)),
            ],
        ),
        (
            "Persistence",
            &[
                ("loading", &0),
                ("rdb_bgsave_in_progress", &0),
                ("rdb_last_save_time", &super::persistence::last_save(local)),
                ("rdb_last_bgsave_status", &if stat("commit_failing") == 0 { "ok" } else { "err" }),
                ("aof_enabled", &0),
            ],
        ),
        (
            "Stats",
            &[
                ("total_connections_received", &hall.total(Count::Connections)),
                ("total_commands_processed", &hall.total(Count::RespCommands)),
                ("total_net_input_bytes", &hall.total(Count::BytesRead)),
                ("total_net_output_bytes", &hall.total(Count::BytesWritten)),
                ("expired_keys", &stat("expired_keys")),
                ("evicted_keys", &stat("evicted_keys")),
                ("keyspace_hits", &hall.total(Count::Hits)),
                ("keyspace_misses", &hall.total(Count::Misses)),
            ],
        ),
        ("Replication", &[("role", &"master"), ("connected_slaves", &0)]),
        ("Cluster", &[("cluster_enabled", &0)]),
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
        fields.iter().for_each(|(name, value)| _ = write!(text, "{name}:{value}\r\n"));
    }
    reply.text(&text)
}
