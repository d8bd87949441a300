//! Decides which ticks a leader proposes. The caller brings the time, from a monotonic clock.

use std::time::Duration;

use crate::{LeaseClock, Tick};

#[derive(Debug, Default)]
pub struct Ticker {
    /// A count of ticks, and a time no earlier than the proposal of the last of them.
    anchor: Option<(u64, Duration)>,
}

impl Ticker {
    pub const INTERVAL: Duration = Duration::from_millis(200);
    /// A longer gap means that the leader stalled or had no quorum, and then holders could not renew either.
    const LONGEST_STEP: Duration = Self::INTERVAL.saturating_mul(3);

    /// The tick to propose now, if any. `clock` must show only committed ticks, and `now` must be read after it was.
    pub fn poll(&mut self, now: Duration, leads: bool, clock: LeaseClock) -> Option<Tick> {
        let follows = clock.ticks;
        if !leads || !clock.has_leases {
            self.anchor = None;
            return None;
        }
        self.anchor.take_if(|(ticks, _)| *ticks != follows);
        let elapsed = now.saturating_sub(self.anchor.get_or_insert((follows, now)).1);
        let is_due = elapsed >= Self::INTERVAL || clock.is_overdue;
        is_due.then(|| Tick { follows, elapsed: elapsed.min(Self::LONGEST_STEP) })
    }

    /// The tick that `poll` gave at `proposed` has counted, so the time it took to commit counts towards the next.
    pub fn counted(&mut self, tick: Tick, proposed: Duration) {
        self.anchor = Some((tick.follows + 1, proposed));
    }

    /// How long to wait after `poll` gave nothing.
    pub fn pause(&self, now: Duration) -> Duration {
        self.anchor.map_or(Self::INTERVAL / 2, |(_, since)| (since + Self::INTERVAL).saturating_sub(now))
    }
}
