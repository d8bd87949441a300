//! Log lines on standard error: for a terminal, for the journal, or as JSON.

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

/// Logs from another thread, and drops lines rather than wait for a slow reader.
/// Dropping the guard writes out what is queued.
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

pub struct Guard(Option<WorkerGuard>);

impl Drop for Guard {
    /// With a full queue the inner guard complains on standard output, which may be the same unread pipe.
    fn drop(&mut self) {
        let inner = self.0.take();
        actors::try_printing(move || drop(inner));
    }
}

/// The variable alone proves nothing, as a child with another standard error inherits it.
fn goes_to_journal() -> bool {
    let own = rustix::fs::fstat(io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}

/// The journal adds the time itself, and reads a syslog priority from the start of each line.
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
