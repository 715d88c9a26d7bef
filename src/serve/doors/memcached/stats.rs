//! The `stats` command, under memcached's names.

use super::VERSION;
use crate::serve::doors::hall::Count;
use crate::serve::doors::{Door, Hall, MAX_VALUE};
use crate::store::Engine;
use nibble_layout::record::Expiry;
use std::fmt::Display;

fn lines(fields: &[(&str, &dyn Display)]) -> String {
    let lines: Vec<_> =
        fields.iter().map(|(name, value)| format!("STAT {name} {value}\r\n")).collect();
    lines.concat() + "END"
}

/// The reply for `group`, without its last line end.
pub(super) fn report(group: &[u8], engine: &Engine, hall: &Hall) -> String {
    let stats = engine.stats();
    let stat = |name| stats.get(name).unwrap_or(0);
    match group {
        b"" => lines(&[
            ("pid", &std::process::id()),
            ("uptime", &hall.uptime()),
            ("time", &(Expiry::now().0 / 1000)),
            ("version", &VERSION),
            ("pointer_size", &usize::BITS),
            ("max_connections", &hall.max_clients),
            ("curr_connections", &stat("clients")),
            ("total_connections", &hall.total(Count::Connections)),
            ("cmd_get", &(hall.total(Count::Hits) + hall.total(Count::Misses))),
            ("cmd_set", &hall.total(Count::Stores)),
            ("get_hits", &hall.total(Count::Hits)),
            ("get_misses", &hall.total(Count::Misses)),
            ("auth_errors", &hall.total(Count::WrongPasswords)),
            ("bytes_read", &hall.total(Count::BytesRead)),
            ("bytes_written", &hall.total(Count::BytesWritten)),
            ("limit_maxbytes", &engine.logs.plan.log_budget),
            ("threads", &hall.counts.len()),
            ("bytes", &stat("payload_bytes")),
            ("curr_items", &stat("keys")),
            ("evictions", &stat("evicted_keys")),
            ("reclaimed", &stat("expired_keys")),
        ]),
        b"settings" => lines(&[
            ("maxbytes", &engine.logs.plan.log_budget),
            ("maxconns", &hall.max_clients),
            ("tcpport", &hall.port(Door::Memcached)),
            ("evictions", &if engine.is_cache() { "on" } else { "off" }),
            ("num_threads", &hall.counts.len()),
            ("cas_enabled", &"yes"),
            ("binding_protocol", &"ascii"),
            ("auth_enabled_ascii", &if hall.password.is_some() { "yes" } else { "no" }),
            ("item_size_max", &MAX_VALUE),
        ]),
        // There are no slabs to report on.
        b"items" | b"slabs" | b"sizes" => lines(&[]),
        // Metrics go by the same counters, so they only rise.
        b"reset" => "RESET".into(),
        _ => "ERROR".into(),
    }
}
