//! Warns the operator when the configured timeouts are too short for the measured round trips.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use protocol::Settings;

/// Each timeout should span at least this many round trips. An election takes two round trips and two syncs, a
/// forwarded write takes about as long, and one lost packet should not cause a timeout.
const ROUND_TRIPS_NEEDED: u32 = 5;
const WARNING_INTERVAL: Duration = Duration::from_secs(300);

pub struct TimerCheck {
    timers: [(&'static str, Duration); 3],
    warned: Mutex<Option<Instant>>,
}

impl TimerCheck {
    pub fn new(settings: &Settings) -> Self {
        let timers = [
            ("election_timeout", settings.election_timeout),
            ("link_timeout", settings.link_timeout),
            ("request_timeout", settings.request_timeout),
        ];
        Self { timers, warned: Mutex::default() }
    }

    pub fn on_round_trip(&self, peer: &str, round_trip: Duration) {
        let needed = round_trip * ROUND_TRIPS_NEEDED;
        let short = self.timers.iter().filter(|(_, span)| *span < needed);
        let short: Vec<_> = short.map(|(key, span)| format!("`{key}` ({span:?})")).collect();
        let mut warned = self.warned.lock();
        if !short.is_empty() && warned.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            *warned = Some(Instant::now());
            tracing::warn!(
                "the round trip to {peer} is {round_trip:.0?}, which is too long for {}. Under [replication] in the \
                 config file, raise each named timeout to at least {needed:.0?}, and restart this member. Setting \
                 profile = \"wan\" raises the timeouts that the file does not set",
                short.join(" and ")
            );
        }
    }
}
