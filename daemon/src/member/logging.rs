//! Writes log lines to standard error, as text for a terminal, in the journal's format, or as JSON.

use std::{fmt, io};

use tracing::{Event, Level, Subscriber};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

const QUEUED_LINES: usize = 2048;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Journal,
    Json,
}

/// Starts logging. A separate thread writes the lines, and new lines are dropped while its queue is full, so a slow
/// reader of standard error never blocks the member.
pub fn start(filter: Targets, format: Option<Format>) -> Guard {
    let (writer, guard) =
        NonBlockingBuilder::default().lossy(true).buffered_lines_limit(QUEUED_LINES).finish(io::stderr());
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(writer);
    let lines = match format.unwrap_or(if goes_to_journal() { Format::Journal } else { Format::Text }) {
        Format::Text => lines.boxed(),
        Format::Journal => lines.event_format(Journal).boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
    Guard(Some(guard))
}

/// Flushes the queued log lines when it is dropped.
pub struct Guard(Option<WorkerGuard>);

impl Drop for Guard {
    /// Flushes the log by dropping `tracing_appender`'s guard, with a time limit. If the queue of lines is full, that
    /// guard prints an error to standard output, which would block forever on a pipe that nothing reads.
    fn drop(&mut self) {
        let inner = self.0.take();
        actors::print_with_timeout(move || drop(inner));
    }
}

/// Returns whether standard error is connected to the systemd journal. `JOURNAL_STREAM` must match the device and inode
/// of standard error, because a child process inherits the variable even if its output is redirected.
fn goes_to_journal() -> bool {
    let own = rustix::fs::fstat(io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}

/// The line format for the systemd journal: a syslog priority such as `<4>`, and then the message. It has no timestamp,
/// because the journal adds one.
struct Journal;

impl<S, N> FormatEvent<S, N> for Journal
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut writer: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        write!(writer, "<{priority}>")?;
        context.format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}
