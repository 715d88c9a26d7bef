//! Shows how long work is getting on.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::io::IsTerminal;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// Where there is no terminal, a line is logged this often.
const PERIOD: Duration = Duration::from_secs(1);

/// A bar on standard error, if that is a terminal. It goes when it is dropped.
pub(super) fn bar(label: impl Into<String>, len: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:12} {wide_bar} {percent:>3} %")
        .expect("the template is valid");
    ProgressBar::new(len)
        .with_style(style)
        .with_message(label.into())
        .with_finish(ProgressFinish::AndClear)
}

/// The same for a stream whose length is unknown.
pub(super) fn bytes(label: &'static str) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg:12} {spinner} {bytes}").expect("the template is valid");
    ProgressBar::no_length()
        .with_style(style)
        .with_message(label)
        .with_finish(ProgressFinish::AndClear)
}

/// Shows the stages of recovery: as a bar, or else in the log.
pub(super) fn stages() -> impl Fn(&'static str, u64, u64) + Send + Sync {
    let (is_terminal, state) =
        (std::io::stderr().is_terminal(), Mutex::new((None, None::<Instant>)));
    move |stage, done, total| {
        let (shown, logged) = &mut *state.lock().expect("no holder panics");
        if is_terminal {
            shown.get_or_insert_with(|| bar(stage, total)).set_position(done);
            shown.take_if(|_| done == total);
        } else if logged.is_none_or(|last| last.elapsed() >= PERIOD) {
            tracing::info!("{stage}: {} % of {} MiB", done * 100 / total, total.div_ceil(1 << 20));
            *logged = Some(Instant::now());
        }
    }
}
