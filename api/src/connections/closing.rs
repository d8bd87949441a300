//! Counts and logs the connections that this member closes or refuses.

use std::collections::HashMap;
use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use metrics::Metrics;
use parking_lot::Mutex;

/// In each period a reason is logged once, and no more than so many reasons are.
const LOG_PERIOD: Duration = Duration::from_secs(10);
const REASONS_PER_PERIOD: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    TooManyConnections,
    Tls,
    Silent,
    Vanished,
    Protocol,
    SlowReader,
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

    pub fn because(self, reason: impl ToString) -> CloseReason {
        CloseReason { cause: self, reason: reason.to_string() }
    }
}

/// Why this member ends a connection.
#[derive(Clone, Debug)]
pub(super) struct CloseReason {
    cause: Cause,
    reason: String,
}

/// How a connection ended. A client that hangs up, however rudely, is no error.
pub(super) type ConnectionResult = Result<(), CloseReason>;

pub(super) fn silent() -> CloseReason {
    let deadline = crate::limits::HANDSHAKE_DEADLINE;
    Cause::Silent
        .because(format_args!("it has not finished its handshake, or begun to speak HTTP, within {deadline:?}"))
}

pub(super) fn is_hang_up(error: &io::Error) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, NotConnected, UnexpectedEof};

    matches!(error.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | NotConnected | UnexpectedEof)
}

pub(super) fn from_io_error(error: &io::Error) -> ConnectionResult {
    use io::ErrorKind::{HostUnreachable, NetworkUnreachable, TimedOut};

    match error.kind() {
        _ if is_hang_up(error) => Ok(()),
        TimedOut | HostUnreachable | NetworkUnreachable => {
            Err(Cause::Vanished.because("its machine has stopped answering, or it has read nothing for too long"))
        }
        _ => Err(Cause::Protocol.because(error)),
    }
}

/// The socket's error, if an error of HTTP wraps one.
pub(super) fn io_cause<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a io::Error> {
    std::iter::successors(Some(error), |&error| error.source()).find_map(|cause| cause.downcast_ref())
}

pub(super) fn from_http_error(error: &(dyn Error + 'static)) -> ConnectionResult {
    io_cause(error).map_or_else(|| Err(Cause::Protocol.because(error)), from_io_error)
}

pub(super) struct CloseLog {
    metrics: Arc<Metrics>,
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

    /// Whether to log this reason now.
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
