//! The daemon's log: for people on a terminal or in a file, and with priorities for the journal.

use nix::sys::stat::fstat;
use std::fmt;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

/// Whether standard error is the stream that systemd has connected to the journal.
pub(super) fn is_journal() -> bool {
    let stream =
        fstat(std::io::stderr()).ok().map(|found| format!("{}:{}", found.st_dev, found.st_ino));
    stream.is_some() && std::env::var("JOURNAL_STREAM").ok() == stream
}

/// A syslog priority and the message. The journal adds the time.
struct ForJournal;

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static>
    FormatEvent<S, N> for ForJournal
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            _ => 6,
        };
        write!(writer, "<{priority}>")?;
        context.format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}

pub(super) fn start(level: Level) {
    // A log that no one reads any more must not end the daemon.
    let log = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(level)
        .log_internal_errors(false);
    if is_journal() { log.event_format(ForJournal).init() } else { log.with_target(false).init() }
}
