//! Implements `nibble stats`, which prints the store's counters.

use super::output::output;
use super::role::{Role, role_of_node};
use crate::{Result, Stats};
use indicatif::HumanBytes;
use serde_json::{Map, Value};

pub(super) fn show(stats: &Stats, json: bool) -> Result<()> {
    let role = Role::of(stats);
    // The id of the history is shown within the position. Many readers of JSON would round the number.
    let counters = stats.iter().filter(|(name, _)| *name != "feed_history");
    output(|out| {
        if json {
            let mut object =
                Map::from_iter(counters.map(|(name, value)| (name.to_owned(), value.into())));
            if let Some(role) = role {
                object.insert("role".into(), role.name.into());
                object.insert("position".into(), role.position.to_string().into());
            }
            object.extend(role_of_node(stats).map(|(name, _)| ("role".into(), name.into())));
            return writeln!(out, "{:#}", Value::Object(object));
        }
        // `nibble top` draws the histograms.
        counters
            .filter(|(name, _)| !name.contains("_bucket") && *name != "ring_latency_nanos")
            .try_for_each(|(name, value)| match name.ends_with("_bytes") {
                true => writeln!(out, "{name:<26} {value:>14}  {}", HumanBytes(value)),
                false => writeln!(out, "{name:<26} {value:>14}"),
            })?;
        if let Some((name, state)) = role_of_node(stats) {
            writeln!(out, "{:<26} {name}, {state}", "role")?;
        }
        let Some(role) = role else { return Ok(()) };
        writeln!(out, "{:<26} {:>14}", "role", role.describe())?;
        writeln!(out, "{:<26} {}", "position", role.position)
    })
}
