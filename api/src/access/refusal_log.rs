//! Logs failed logins and denials. Anyone can cause them, so their rate in the log is bounded.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use kv::Denial;
use parking_lot::Mutex;

const LINES_PER_PERIOD: u32 = 10;
const PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
struct RateLimit {
    period_began: Option<Instant>,
    lines: u32,
    suppressed: u64,
    first_suppressed: Option<Instant>,
}

impl RateLimit {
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

/// Each kind has an allowance of its own, so that a flood of one does not hide the others.
#[derive(Default)]
pub(crate) struct RefusalLog {
    logins: Mutex<RateLimit>,
    forbidden: Mutex<RateLimit>,
    unauthenticated: Mutex<RateLimit>,
}

impl RefusalLog {
    /// `user` must be `None` unless it exists, because people type their password in place of their name.
    pub fn on_failed_login(&self, client: SocketAddr, user: Option<&str>) {
        if self.logins.lock().take(Instant::now()) {
            let cause = if user.is_some() { "the password is wrong" } else { "there is no such user" };
            tracing::warn!(%client, user, "a login failed: {cause}");
        }
    }

    pub fn on_denial(&self, client: SocketAddr, denial: Denial, user: impl FnOnce() -> Option<kv::Name>) {
        let rate_limit = if denial == Denial::Forbidden { &self.forbidden } else { &self.unauthenticated };
        if !rate_limit.lock().take(Instant::now()) {
            return;
        }
        let user = user();
        let user = user.as_deref();
        match denial {
            Denial::Forbidden => tracing::warn!(%client, user, "permission denied: {denial}"),
            // This is how most clients learn that they must log in again.
            Denial::Anonymous | Denial::InvalidToken => tracing::info!(%client, user, "denied a call: {denial}"),
        }
    }

    /// Says how many lines were left out. Call it now and then; it logs at most once in a period for each kind.
    pub fn summarise(&self) {
        for (rate_limit, kind) in [
            (&self.logins, "failed logins"),
            (&self.forbidden, "calls without permission"),
            (&self.unauthenticated, "calls without a valid token"),
        ] {
            let mut rate_limit = rate_limit.lock();
            if rate_limit.first_suppressed.take_if(|since| since.elapsed() >= PERIOD).is_some() {
                tracing::warn!("{} more {kind} were not logged", std::mem::take(&mut rate_limit.suppressed));
            }
        }
    }
}
