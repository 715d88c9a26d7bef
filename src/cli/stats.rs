//! `nibble stats`.

use super::output;
use crate::{Result, Stats};
use indicatif::HumanBytes;

pub(super) fn show(stats: &Stats, json: bool) -> Result<()> {
    output(|out| {
        if json {
            let object =
                stats.iter().map(|(name, value)| (name.to_owned(), value.into())).collect();
            return writeln!(out, "{:#}", serde_json::Value::Object(object));
        }
        stats.iter().try_for_each(|(name, value)| match name.ends_with("_bytes") {
            true => writeln!(out, "{name:<20} {value:>14}  {}", HumanBytes(value)),
            false => writeln!(out, "{name:<20} {value:>14}"),
        })
    })
}
