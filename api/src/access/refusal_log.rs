//! Logs failed logins and denials. Anyone can cause them, so their rate in the log is bounded.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use kv::Denial;
use parking_lot::Mutex;

const LINES_PER_PERIOD: u32 = 10;
const PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Allowance {
    period_began: Option<Instant>,
    lines: u32,
    left_out: u64,
    first_left_out: Option<Instant>,
}

impl Allowance {
    fn take(&mut self, now: Instant) -> bool {
        if self.period_began.is_none_or(|began| now - began >= PERIOD) {
            (self.period_began, self.lines) = (Some(now), 0);
        }
        let has_room = self.lines < LINES_PER_PERIOD;
        if has_room {
            self.lines += 1;
        } else {
            self.left_out += 1;
            self.first_left_out.get_or_insert(now);
        }
        has_room
    }
}

/// Each kind has an allowance of its own, so that a flood of one does not hide the others.
#[derive(Default)]
pub(crate) struct RefusalLog {
    logins: Mutex<Allowance>,
    forbidden: Mutex<Allowance>,
    unauthenticated: Mutex<Allowance>,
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
        let allowance = if denial == Denial::Forbidden { &self.forbidden } else { &self.unauthenticated };
        if !allowance.lock().take(Instant::now()) {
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
        for (allowance, kind) in [
            (&self.logins, "failed logins"),
            (&self.forbidden, "calls without permission"),
            (&self.unauthenticated, "calls without a valid token"),
        ] {
            let mut allowance = allowance.lock();
            if allowance.first_left_out.take_if(|since| since.elapsed() >= PERIOD).is_some() {
                tracing::warn!("{} more {kind} were not logged", std::mem::take(&mut allowance.left_out));
            }
        }
    }
}
