//! Classifies, counts and logs the client connections that this member closes or refuses.

use std::collections::HashMap;
use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use metrics::Metrics;
use parking_lot::Mutex;

/// Each distinct reason is logged at most once in this period.
const LOG_PERIOD: Duration = Duration::from_secs(10);
/// The maximum number of distinct reasons that are logged in one period.
const REASONS_PER_PERIOD: usize = 16;

/// The category of a closed connection, which is the `cause` label in the metrics and the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    TooManyConnections,
    /// The TLS handshake failed, the client spoke TLS to a plain port, or its certificate stopped being accepted.
    Tls,
    /// The client did not complete its handshake or begin its first request in time.
    Silent,
    /// The client stopped acknowledging data or answering pings.
    Vanished,
    /// The client violated HTTP, or the socket failed in an unexpected way.
    Protocol,
    /// The client left responses unread while the budget for responses was exhausted.
    SlowReader,
    /// The client left requests unfinished while the budget for requests was exhausted.
    SlowSender,
}

impl Cause {
    const ALL: [Self; 7] = [
        Self::TooManyConnections,
        Self::Tls,
        Self::Silent,
        Self::Vanished,
        Self::Protocol,
        Self::SlowReader,
        Self::SlowSender,
    ];

    fn label(self) -> &'static str {
        match self {
            Self::TooManyConnections => "too_many_connections",
            Self::Tls => "tls",
            Self::Silent => "silent",
            Self::Vanished => "vanished",
            Self::Protocol => "protocol",
            Self::SlowReader => "slow_reader",
            Self::SlowSender => "slow_sender",
        }
    }

    /// Combines this cause with the text to log.
    pub fn because(self, reason: impl ToString) -> CloseReason {
        CloseReason { cause: self, reason: reason.to_string() }
    }
}

/// Why this member closes a connection: a category for the metrics, and a text for the log.
#[derive(Clone, Debug)]
pub(super) struct CloseReason {
    cause: Cause,
    reason: String,
}

/// How a connection ended. It is `Ok` if the client closed it, even by a reset, or if it ended in a normal way such as
/// a shutdown.
pub(super) type ConnectionResult = Result<(), CloseReason>;

/// Returns the reason for closing a connection whose client missed [`crate::limits::HANDSHAKE_DEADLINE`].
pub(super) fn silent() -> CloseReason {
    let deadline = crate::limits::HANDSHAKE_DEADLINE;
    Cause::Silent
        .because(format_args!("the client did not finish its TLS handshake or begin a request within {deadline:?}"))
}

/// Whether the error means only that the client closed or reset the connection.
pub(super) fn is_hang_up(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, NotConnected, UnexpectedEof};

    matches!(error.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | NotConnected | UnexpectedEof)
}

/// Classifies the socket error that ended a connection.
pub(super) fn from_io_error(error: &io::Error) -> ConnectionResult {
    use io::ErrorKind::{HostUnreachable, NetworkUnreachable, TimedOut};

    match error.kind() {
        _ if is_hang_up(error) => Ok(()),
        TimedOut | HostUnreachable | NetworkUnreachable => {
            Err(Cause::Vanished
                .because("the client's machine is unreachable, or the client has read nothing for too long"))
        }
        _ => Err(Cause::Protocol.because(error)),
    }
}

/// Returns the I/O error among the sources of an HTTP error, if there is one.
pub(super) fn io_cause<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a io::Error> {
    std::iter::successors(Some(error), |&error| error.source()).find_map(|cause| cause.downcast_ref())
}

/// Classifies the HTTP error that ended a connection.
pub(super) fn from_http_error(error: &(dyn Error + 'static)) -> ConnectionResult {
    io_cause(error).map_or_else(|| Err(Cause::Protocol.because(error)), from_io_error)
}

/// Counts every closed connection in the metrics, and logs the reasons at a limited rate.
pub(super) struct CloseLog {
    metrics: Arc<Metrics>,
    /// The reasons that were logged within the last [`LOG_PERIOD`], and when.
    logged: Mutex<HashMap<String, Instant>>,
}

impl CloseLog {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Cause::ALL.iter().for_each(|cause| metrics.connections_closed.with_label_values(&[cause.label()]).reset());
        Self { metrics, logged: Mutex::default() }
    }

    pub fn record(&self, client: SocketAddr, CloseReason { cause, reason }: CloseReason) {
        self.metrics.connections_closed.with_label_values(&[cause.label()]).inc();
        if matches!(cause, Cause::TooManyConnections | Cause::Tls) {
            self.metrics.request_refusals.with_label_values(&[cause.label()]).inc();
        }
        if self.should_log(&reason, Instant::now()) {
            tracing::warn!(%client, cause = cause.label(), "closed a client connection: {reason}");
        }
    }

    /// Returns whether the rate limit allows `reason` to be logged now. If so, records it as logged.
    pub fn should_log(&self, reason: &str, now: Instant) -> bool {
        let mut logged = self.logged.lock();
        logged.retain(|_, when| now - *when < LOG_PERIOD);
        let should_log = logged.len() < REASONS_PER_PERIOD && !logged.contains_key(reason);
        if should_log {
            logged.insert(reason.to_owned(), now);
        }
        should_log
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_is_bounded_for_one_reason_and_for_many() {
        let (close_log, now) = (CloseLog::new(Metrics::new()), Instant::now());
        assert_eq!((0..100).filter(|_| close_log.should_log("same", now)).count(), 1);
        assert_eq!(
            (0..100).filter(|number| close_log.should_log(&number.to_string(), now)).count(),
            REASONS_PER_PERIOD - 1
        );
        assert!(close_log.should_log("same", now + LOG_PERIOD));
    }
}
