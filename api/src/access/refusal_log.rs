//! Logs failed logins and denied calls. Any client can cause these lines, so they are rate-limited.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use kv::Denial;
use parking_lot::Mutex;

const LINES_PER_PERIOD: u32 = 10;
const PERIOD: Duration = Duration::from_secs(10);

/// The rate limit for one kind of log line.
#[derive(Default)]
struct RateLimit {
    period_began: Option<Instant>,
    /// The number of lines logged in the current period.
    lines: u32,
    /// The number of lines suppressed since the last summary.
    suppressed: u64,
    first_suppressed: Option<Instant>,
}

impl RateLimit {
    /// Returns whether a line may be logged now. If not, counts the line as suppressed.
    fn take(&mut self, now: Instant) -> bool {
        if self.period_began.is_none_or(|began| now - began >= PERIOD) {
            (self.period_began, self.lines) = (Some(now), 0);
        }
        let may_log = self.lines < LINES_PER_PERIOD;
        if may_log {
            self.lines += 1;
        } else {
            self.suppressed += 1;
            self.first_suppressed.get_or_insert(now);
        }
        may_log
    }
}

/// Logs refusals, with a separate rate limit for each kind so that a flood of one kind does not hide the others.
#[derive(Default)]
pub(crate) struct RefusalLog {
    logins: Mutex<RateLimit>,
    forbidden: Mutex<RateLimit>,
    unauthenticated: Mutex<RateLimit>,
}

impl RefusalLog {
    /// Logs a failed login. Pass `None` as `user` unless that user exists, because people sometimes type their password
    /// in place of their name, and it must not reach the log.
    pub fn on_failed_login(&self, client: SocketAddr, user: Option<&str>) {
        if self.logins.lock().take(Instant::now()) {
            let cause = if user.is_some() { "the password is wrong" } else { "there is no such user" };
            tracing::warn!(%client, user, "a login failed: {cause}");
        }
    }

    /// Logs a denied call. The closure `user` looks up the user's name, and runs only if the rate limit lets the line
    /// through.
    pub fn on_denial(&self, client: SocketAddr, denial: Denial, user: impl FnOnce() -> Option<kv::Name>) {
        let rate_limit = if denial == Denial::Forbidden { &self.forbidden } else { &self.unauthenticated };
        if !rate_limit.lock().take(Instant::now()) {
            return;
        }
        let user = user();
        let user = user.as_deref();
        match denial {
            Denial::Forbidden => tracing::warn!(%client, user, "permission denied: {denial}"),
            // These are routine, and so not warnings: most clients log in again only after such a denial.
            Denial::Anonymous | Denial::InvalidToken => {
                tracing::info!(%client, user, "denied a call: {denial}; this is routine if the client then logs in")
            }
        }
    }

    /// Logs how many lines were suppressed. Call this periodically. It logs at most once per period for each kind.
    pub fn summarise(&self) {
        for (rate_limit, kind) in [
            (&self.logins, "failed logins"),
            (&self.forbidden, "calls without permission"),
            (&self.unauthenticated, "calls without a valid token"),
        ] {
            let mut rate_limit = rate_limit.lock();
            if rate_limit.first_suppressed.take_if(|since| since.elapsed() >= PERIOD).is_some() {
                tracing::warn!(
                    "{} more {kind} were not logged, to limit the rate of log lines",
                    std::mem::take(&mut rate_limit.suppressed)
                );
            }
        }
    }
}
