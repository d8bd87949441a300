//! Makes the leader's tick entries, which are the only thing that advances the lease clock.
//!
//! Each tick carries the leader's monotonic time since its previous tick, and the first tick of a term carries zero.
//! The committed entries of a term are a prefix of its entries, so the committed ticks never add up to more than the
//! real time, and no lease ends early. The leader does not wait for one tick to commit before it makes the next, so
//! slow commits do not slow the clock.

use std::time::Duration;

use crate::{Index, LeaseClock, Time};

/// The usual time between two ticks.
const INTERVAL: Duration = Duration::from_millis(200);

/// The most that one tick advances the lease clock. A longer gap means that the leader stalled or had no quorum, and
/// clients could not renew their leases during that time either.
const LONGEST_STEP: Duration = INTERVAL.saturating_mul(3);

/// One tick expires only a limited number of leases. When a tick leaves work undone, the leader makes this many ticks
/// at once.
const TICKS_WHEN_OVERDUE: u64 = 32;

#[derive(Debug, Default)]
pub(super) struct LeaseTicker {
    /// The state of the lease clock after the committed entries.
    clock: LeaseClock,
    /// The number of ticks that precede the next one. A tick takes effect only if it names the right number. This
    /// number is too low while ticks of earlier terms are uncommitted. The only harm is that one of this leader's ticks
    /// is ignored for each of those.
    follows: u64,
    last_tick: Option<Time>,
    /// When leases are overdue, the leader makes a group of ticks at once. This is the number of ticks that the lease
    /// clock will show once the latest group has committed. No new group is made before then.
    overdue_until: u64,
    /// An index at or after the newest lease grant, or the highest possible index while that grant is still queued. The
    /// clock runs until this index is committed, even if no lease exists yet.
    granted_through: Index,
    /// Whether a majority has answered this leader recently. No ticks are made without a majority.
    has_quorum: bool,
}

impl LeaseTicker {
    pub fn new(clock: LeaseClock) -> Self {
        Self { clock, follows: clock.ticks, has_quorum: true, ..Self::default() }
    }

    pub fn on_clock(&mut self, clock: LeaseClock) {
        (self.clock, self.follows) = (clock, self.follows.max(clock.ticks));
    }

    pub fn on_quorum(&mut self, has_quorum: bool) {
        self.has_quorum = has_quorum;
    }

    /// Notes that a lease grant has been queued, and will be among the next entries that are appended.
    pub fn on_grant(&mut self) {
        self.granted_through = Index(u64::MAX);
    }

    pub fn on_appended(&mut self, last: Index) {
        self.granted_through = self.granted_through.min(last);
    }

    /// Whether the last tick left leases unprocessed, and the previous group of extra ticks for such leases has
    /// committed.
    fn is_overdue(&self) -> bool {
        self.clock.is_overdue && self.clock.ticks >= self.overdue_until
    }

    /// When the next tick is due, or `None` while the lease clock is stopped.
    pub fn due(&self, commit: Index) -> Option<Time> {
        let runs = self.has_quorum && (self.clock.has_leases || commit < self.granted_through);
        let next = self.last_tick.filter(|_| !self.is_overdue()).map(|last| last + INTERVAL);
        runs.then(|| next.unwrap_or_default())
    }

    /// Makes the ticks that are due. Each is returned as the number of ticks before it and the time that it adds to the
    /// clock.
    pub fn tick(&mut self, now: Time) -> impl Iterator<Item = (u64, Duration)> + use<> {
        let elapsed = self.last_tick.replace(now).map_or(Duration::ZERO, |last| LONGEST_STEP.min(now - last));
        let first = self.follows;
        self.follows = first.saturating_add(if self.is_overdue() { TICKS_WHEN_OVERDUE } else { 1 });
        if self.is_overdue() {
            self.overdue_until = self.follows;
        }
        (first..self.follows).map(move |follows| (follows, if follows == first { elapsed } else { Duration::ZERO }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RUNNING: LeaseClock = LeaseClock { ticks: 7, has_leases: true, is_overdue: false };

    fn ticks_at(lease_ticker: &mut LeaseTicker, millis: u64) -> Vec<(u64, u128)> {
        let now = Time(Duration::from_millis(millis));
        let ticks = lease_ticker.due(Index(1)).filter(|&due| due <= now).map(|_| lease_ticker.tick(now));
        ticks.into_iter().flatten().map(|(follows, elapsed)| (follows, elapsed.as_millis())).collect()
    }

    #[test]
    fn ticks_go_on_while_none_commits_and_a_stall_counts_as_600_ms() {
        let mut lease_ticker = LeaseTicker::new(RUNNING);
        let ticks = [5000, 5199, 5200, 5450, 65_000].map(|now| ticks_at(&mut lease_ticker, now)).concat();
        assert_eq!(ticks, [(7, 0), (8, 200), (9, 250), (10, 600)]);
    }

    #[test]
    fn the_clock_runs_only_with_a_quorum_and_a_lease_or_an_uncommitted_grant() {
        let mut lease_ticker = LeaseTicker::new(LeaseClock::default());
        assert_eq!(lease_ticker.due(Index(1)), None);
        lease_ticker.on_grant();
        lease_ticker.on_appended(Index(4));
        lease_ticker.on_appended(Index(9));
        assert_eq!([3, 4].map(|commit| lease_ticker.due(Index(commit)).is_some()), [true, false]);
        lease_ticker.on_clock(RUNNING);
        assert!(lease_ticker.due(Index(4)).is_some());
        lease_ticker.on_quorum(false);
        assert_eq!(lease_ticker.due(Index(4)), None);
    }

    #[test]
    fn overdue_work_causes_one_group_of_ticks_at_a_time() {
        let mut lease_ticker = LeaseTicker::new(LeaseClock { is_overdue: true, ..RUNNING });
        assert_eq!([0, 1].map(|now| ticks_at(&mut lease_ticker, now).len()), [32, 0]);
        lease_ticker.on_clock(LeaseClock { ticks: 39, is_overdue: true, ..RUNNING });
        assert_eq!(ticks_at(&mut lease_ticker, 50)[..2], [(39, 50), (40, 0)]);
    }
}
