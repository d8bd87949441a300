//! The leader's window on uncommitted bytes.
//!
//! Entries commit in the order of the log, so whatever is appended waits for all the bytes before it. A commit takes a base
//! delay of round trips and syncs, and a queue time that grows with those bytes. The window grows and shrinks so that the
//! queue time stays near a target. Further writes wait outside the log, where renewals and ticks can pass them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::{Index, Time};

/// One more entry of any size is taken while less than this is uncommitted.
const LEAST_BYTES: usize = 256 << 10;
/// A link's queue for entries holds no more than this.
const MOST_BYTES: usize = 16 << 20;
/// While no more than this is uncommitted, the time of a commit is taken for the base delay.
const SMALL_BYTES: usize = 16 << 10;

/// The target for the queue time, unless the base delay is longer.
const QUEUE_TIME: Duration = Duration::from_millis(200);

/// A window that has been mostly unused for this long starts small again, as the links may have changed meanwhile.
const IDLE_LIMIT: Duration = Duration::from_secs(1);

/// A window that stays full shows nothing of the base delay. It is emptied this often to measure that again.
const MEASURE_INTERVAL: Duration = Duration::from_secs(10);

/// A group of entries that was appended and is not committed yet.
#[derive(Clone, Copy, Debug)]
struct Batch {
    last: Index,
    appended: Time,
    /// The uncommitted bytes up to and including this group.
    bytes: usize,
    /// At most [`SMALL_BYTES`] were uncommitted before this group was appended.
    is_first: bool,
}

#[derive(Debug, Default)]
pub(super) struct Window {
    limit: usize,
    batches: VecDeque<Batch>,
    /// The last two measurements of the base delay. The shorter counts, so that one slow sync does not widen the window.
    base_delays: [Duration; 2],
    measured: Time,
    /// Since when the window has been closed to writes, so that the base delay can be measured.
    closed_since: Option<Time>,
    /// How long the last large group took to commit.
    commit_time: Duration,
    /// When a good part of the window was last in use.
    used: Time,
}

impl Window {
    fn base_delay(&self) -> Duration {
        self.base_delays[0].min(self.base_delays[1])
    }

    /// On a slow disk an entry may wait for a whole sync that is under way, however few bytes are before it.
    fn target(&self) -> Duration {
        QUEUE_TIME.max(self.base_delay())
    }

    fn limit(&self, now: Time) -> usize {
        if now - self.used > IDLE_LIMIT + (self.base_delay() + self.target()).max(self.commit_time) * 2 {
            0
        } else {
            self.limit
        }
    }

    /// Whether a write of `size` may follow `uncommitted` bytes. It may if at least half of it fits.
    pub fn admits(&self, now: Time, uncommitted: usize, size: usize) -> bool {
        self.closed_since.is_none() && (uncommitted < LEAST_BYTES || uncommitted + size / 2 <= self.limit(now))
    }

    /// Whether one write may join the log whatever is uncommitted, because none is under way. Grants and renewals alone
    /// could otherwise keep the window full for ever.
    pub fn must_admit_write(&self) -> bool {
        self.closed_since.is_none() && self.batches.iter().all(|batch| batch.bytes <= SMALL_BYTES)
    }

    /// Whether the leader must append an empty entry now, whose commit will show the base delay.
    pub fn needs_probe(&self, uncommitted: usize) -> bool {
        self.closed_since.is_some()
            && uncommitted < SMALL_BYTES / 2
            && self.batches.iter().all(|batch| batch.bytes > SMALL_BYTES)
    }

    /// Notes that writes had to stay outside the log. The base delay matters only if commits are about as slow as the target.
    pub fn on_full(&mut self, now: Time) {
        if self.commit_time > QUEUE_TIME * 3 / 4 && now - self.measured > MEASURE_INTERVAL {
            self.closed_since.get_or_insert(now);
        }
    }

    /// Notes a group that ends at `last`, with the uncommitted bytes before and after it was appended.
    pub fn on_appended(&mut self, now: Time, last: Index, (before, after): (usize, usize), has_writes: bool) {
        self.limit = self.limit(now);
        if after >= self.limit / 4 {
            self.used = now;
        }
        // A tick behind large entries commits with them, and its short wait says nothing of their rate.
        if after <= SMALL_BYTES || has_writes {
            self.batches.push_back(Batch { last, appended: now, bytes: after, is_first: before <= SMALL_BYTES });
        }
    }

    pub fn on_committed(&mut self, now: Time, commit: Index) {
        while let Some(&batch) = self.batches.front().filter(|batch| batch.last <= commit) {
            self.batches.pop_front();
            let taken = now - batch.appended;
            if batch.bytes <= SMALL_BYTES {
                self.on_base_delay(now, taken);
            } else {
                self.resize(batch, taken);
            }
        }
        // There is time to drain and to measure twice. A steady flow of renewals may keep the log from ever being small.
        if self.closed_since.take_if(|since| now - *since > self.commit_time * 3 + QUEUE_TIME).is_some() {
            self.measured = now;
        }
    }

    /// Notes a measurement of the base delay, and opens the window if it was closed for one. A delay that is much longer
    /// than the last must be seen twice for that.
    fn on_base_delay(&mut self, now: Time, delay: Duration) {
        if delay <= self.base_delays[0] * 2 + QUEUE_TIME / 4 {
            self.measured = now;
            // An empty window is filled in one burst, which would queue for longer than a steady flow of that size.
            if self.closed_since.take().is_some() {
                self.limit /= 2;
            }
        }
        self.base_delays = [delay, self.base_delays[0]];
    }

    fn resize(&mut self, batch: Batch, taken: Duration) {
        self.commit_time = taken;
        // A first group has the links to itself, so their rate is its size over its time beyond the base delay. For any
        // other group some of the bytes had left before it was appended, and the same sum would overstate that rate.
        let (measured, wanted) = match batch.is_first {
            true => (taken.saturating_sub(self.base_delay()), self.target()),
            false => (taken, self.base_delay() + self.target()),
        };
        let fitting = batch.bytes as u128 * wanted.as_micros() / measured.as_micros().max(1);
        let fitting = fitting.min(MOST_BYTES as u128) as usize;
        // A shaped link lets a first burst through at once, so the window at most doubles with each commit.
        self.limit = match fitting < batch.bytes {
            true => self.limit.min(fitting),
            false => self.limit.max(fitting.min(batch.bytes * 2 + LEAST_BYTES)),
        };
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
        /// The size of each uncommitted entry, when it was appended, and when it commits.
        uncommitted: VecDeque<(usize, Time, Time)>,
    }

    impl Saturated {
        fn bytes(&self) -> usize {
            self.uncommitted.iter().map(|(size, ..)| size).sum()
        }

        fn append(&mut self, size: usize, bytes_per_second: f64, delay: Duration) {
            let before = self.bytes();
            self.link_free = self.link_free.max(self.now) + Duration::from_secs_f64(size as f64 / bytes_per_second);
            self.uncommitted.push_back((size, self.now, self.link_free + delay));
            self.last = self.last.next();
            self.window.on_appended(self.now, self.last, (before, before + size), true);
        }

        /// Returns the share of the link that was used in the last half of 40 s, and the longest commit time there.
        fn run(&mut self, size: usize, bytes_per_second: f64, delay_millis: u64) -> (f64, Duration) {
            let (mut committed, mut longest, delay) = (0, Duration::ZERO, Duration::from_millis(delay_millis));
            for millis in 0..40_000 {
                self.now = self.now + Duration::from_millis(1);
                while let Some(&(size, appended, _)) = self.uncommitted.front().filter(|entry| entry.2 <= self.now) {
                    self.uncommitted.pop_front();
                    self.window.on_committed(self.now, Index(self.last.0 - self.uncommitted.len() as u64));
                    if millis >= 20_000 {
                        (committed, longest) = (committed + size, longest.max(self.now - appended));
                    }
                }
                if self.window.needs_probe(self.bytes()) {
                    self.append(100, bytes_per_second, delay);
                }
                while self.window.admits(self.now, self.bytes(), size) {
                    self.append(size, bytes_per_second, delay);
                }
                self.window.on_full(self.now);
            }
            (committed as f64 / 20.0 / bytes_per_second, longest)
        }
    }

    #[test]
    fn the_window_fills_the_link_and_keeps_commits_near_the_target() {
        for (size, rate, delay, longest) in [
            (4 << 10, 2.5e6, 1, 250),
            (512 << 10, 2.5e6, 1, 250),
            (1 << 20, 1.25e6, 1, 900),
            (1 << 20, 10e6, 150, 500),
            (1 << 20, 10e6, 1, 350),
            (64 << 10, 50e6, 1, 250),
            (64 << 10, 20e6, 150, 400),
        ] {
            let (share, taken) = Saturated::default().run(size, rate, delay);
            assert!(
                share > 0.85 && taken < Duration::from_millis(longest),
                "{size} {rate} {delay}: {share}, {taken:?}"
            );
        }
    }

    #[test]
    fn the_window_adapts_to_a_disk_that_turns_slow_and_fast_again() {
        let mut leader = Saturated::default();
        leader.run(1 << 20, 10e6, 1);
        let (share, _) = leader.run(1 << 20, 10e6, 500);
        assert!(share > 0.7, "{share}");
        let (share, taken) = leader.run(1 << 20, 10e6, 1);
        assert!(share > 0.85 && taken < Duration::from_millis(350), "{share}, {taken:?}");
    }
}
