//! The leader's window on uncommitted bytes.
//!
//! Entries commit in the order of the log, so whatever is appended waits for all the bytes before it. The window keeps
//! that wait near a target, by the rate at which the log has been committing. Further writes wait outside the log, where
//! renewals and ticks can pass them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::{Index, Time};

/// One more entry of any size is taken while less than this is uncommitted.
const LEAST_BYTES: usize = 256 << 10;
/// A link's queue for entries holds no more than this.
const MOST_BYTES: usize = 16 << 20;

/// The commit time that the window aims for, unless an entry needs about that long even in an empty log.
const TARGET: Duration = Duration::from_millis(200);

/// A window that has been mostly unused for this long starts small again, as the links may have changed meanwhile.
const IDLE_LIMIT: Duration = Duration::from_secs(1);

/// While the target rests on the commit time in an empty log, that time is measured again this often.
const REMEASURE_INTERVAL: Duration = Duration::from_secs(10);

/// A group of writes that was appended and is not committed yet.
#[derive(Clone, Copy, Debug)]
struct Flight {
    last: Index,
    appended: Time,
    /// The uncommitted bytes up to and including this group.
    bytes: usize,
    /// The least window would have taken this group too, so its commit time includes no queue of the window's making.
    is_unqueued: bool,
}

#[derive(Debug, Default)]
pub(super) struct Window {
    limit: usize,
    flights: VecDeque<Flight>,
    /// The commit times of the last two unqueued groups, and when the later one committed. The shorter time counts, so
    /// that one slow sync does not widen the window.
    unqueued: [Duration; 2],
    measured: Time,
    /// When a good part of the window was last in use.
    used: Time,
}

impl Window {
    /// Where a commit is slow whatever its size, as over a WAN or on a slow disk, the target leaves room for more than
    /// one commit's worth of bytes. Otherwise the window could never find out that the links carry more.
    fn target(&self) -> Duration {
        TARGET.max(self.unqueued[0].min(self.unqueued[1]) * 3 / 2 + TARGET / 4)
    }

    fn limit(&self, now: Time) -> usize {
        let target = self.target();
        let is_idle = now - self.used > IDLE_LIMIT + target * 2;
        let is_remeasuring = target > TARGET && now - self.measured > REMEASURE_INTERVAL + target;
        if is_idle || is_remeasuring { 0 } else { self.limit }
    }

    /// Whether an entry of `size` may follow `uncommitted` bytes. It may if at least half of it fits.
    pub fn admits(&self, now: Time, uncommitted: usize, size: usize) -> bool {
        uncommitted < LEAST_BYTES || uncommitted + size / 2 <= self.limit(now)
    }

    /// Notes a group of writes that ends at `last` with an entry of `last_size`, and leaves `uncommitted` bytes.
    pub fn on_appended(&mut self, now: Time, last: Index, last_size: usize, uncommitted: usize) {
        if now - self.used > IDLE_LIMIT + self.target() * 2 {
            self.limit = 0;
        }
        if uncommitted >= self.limit / 4 {
            self.used = now;
        }
        let is_unqueued = uncommitted.saturating_sub(last_size) < LEAST_BYTES;
        self.flights.push_back(Flight { last, appended: now, bytes: uncommitted, is_unqueued });
    }

    pub fn on_committed(&mut self, now: Time, commit: Index) {
        while let Some(&flight) = self.flights.front().filter(|flight| flight.last <= commit) {
            self.flights.pop_front();
            let taken = now - flight.appended;
            if flight.is_unqueued {
                (self.unqueued, self.measured) = ([taken, self.unqueued[0]], now);
            }
            let target = self.target();
            let fitting = (flight.bytes as u128 * target.as_micros() / taken.as_micros().max(1)) as usize;
            // A shaped link lets a first burst through at once, so the window at most doubles with each commit.
            self.limit = match taken > target {
                true => self.limit.min(fitting),
                false => self.limit.max(fitting.min(flight.bytes * 2 + LEAST_BYTES)).min(MOST_BYTES),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A leader that always has entries of one size waiting, behind a link of some rate and a fixed delay.
    #[derive(Default)]
    struct Saturated {
        window: Window,
        now: Time,
        link_free: Time,
        last: Index,
        /// When each uncommitted entry was appended, and when it commits.
        uncommitted: VecDeque<(Time, Time)>,
    }

    impl Saturated {
        /// Returns the share of the link that was used in the last half of 40 s, and the longest commit time there.
        fn run(&mut self, size: usize, bytes_per_second: f64, delay_millis: u64) -> (f64, Duration) {
            let (mut committed, mut longest) = (0, Duration::ZERO);
            for millis in 0..40_000 {
                self.now = self.now + Duration::from_millis(1);
                while let Some(&(appended, _)) = self.uncommitted.front().filter(|(_, commits)| *commits <= self.now) {
                    self.uncommitted.pop_front();
                    self.window.on_committed(self.now, Index(self.last.0 - self.uncommitted.len() as u64));
                    if millis >= 20_000 {
                        (committed, longest) = (committed + size, longest.max(self.now - appended));
                    }
                }
                while self.window.admits(self.now, self.uncommitted.len() * size, size) {
                    self.link_free =
                        self.link_free.max(self.now) + Duration::from_secs_f64(size as f64 / bytes_per_second);
                    self.uncommitted.push_back((self.now, self.link_free + Duration::from_millis(delay_millis)));
                    self.last = self.last.next();
                    self.window.on_appended(self.now, self.last, size, self.uncommitted.len() * size);
                }
            }
            (committed as f64 / 20.0 / bytes_per_second, longest)
        }
    }

    #[test]
    fn it_fills_the_link_and_keeps_commits_near_the_target() {
        for (size, rate, delay, longest) in [
            (4 << 10, 2.5e6, 1, 250),
            (512 << 10, 2.5e6, 1, 450),
            (1 << 20, 10e6, 1, 350),
            (64 << 10, 50e6, 1, 250),
            (64 << 10, 20e6, 150, 350),
        ] {
            let (share, taken) = Saturated::default().run(size, rate, delay);
            assert!(
                share > 0.85 && taken < Duration::from_millis(longest),
                "{size} {rate} {delay}: {share}, {taken:?}"
            );
        }
    }

    #[test]
    fn it_follows_a_disk_that_turns_slow_and_fast_again() {
        let mut leader = Saturated::default();
        leader.run(1 << 20, 10e6, 1);
        let (share, _) = leader.run(1 << 20, 10e6, 500);
        assert!(share > 0.7, "{share}");
        let (share, taken) = leader.run(1 << 20, 10e6, 1);
        assert!(share > 0.85 && taken < Duration::from_millis(350), "{share}, {taken:?}");
    }
}
