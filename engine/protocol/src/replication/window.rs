//! The leader's limit on uncommitted bytes in its log, which is called the window.
//!
//! Entries commit in log order, so a new entry waits for all the bytes before it. The time of a commit has two parts: a
//! *base delay* for round trips and syncs, and a *queue time* that grows with those bytes. The window grows and shrinks
//! to keep the queue time near a target. Writes that do not fit wait outside the log, where lease renewals and ticks
//! can overtake them.

use std::collections::VecDeque;
use std::time::Duration;

use crate::{Index, Time};

/// While fewer bytes than this are uncommitted, the leader may append one more entry of any size.
const MIN_BYTES: usize = 256 << 10;
/// The highest limit on uncommitted bytes. A link's queue for entries holds no more than this.
const MAX_BYTES: usize = 16 << 20;
/// If no more than this many bytes were uncommitted, the time of a commit is taken as the base delay: the time for
/// round trips and syncs alone, without queueing.
const SMALL_BYTES: usize = 16 << 10;

/// How long an entry should wait behind the uncommitted bytes before it. If the round trips and syncs of a commit alone
/// take longer than this, their time is the target instead.
const QUEUE_TIME: Duration = Duration::from_millis(200);

/// A window that has been mostly unused for about this long starts small again, because the links may have changed
/// meanwhile.
const IDLE_LIMIT: Duration = Duration::from_secs(1);

/// The base delay, which is the time of a commit without queueing, cannot be measured while the window stays full. So
/// the leader holds back writes this often, until almost everything is committed.
const MEASURE_INTERVAL: Duration = Duration::from_secs(10);

/// A group of entries that were appended together and are not committed yet.
#[derive(Clone, Copy, Debug)]
struct Batch {
    last: Index,
    appended: Time,
    /// The uncommitted bytes up to and including this group.
    bytes: usize,
    /// At most [`SMALL_BYTES`] were uncommitted before this group was appended.
    is_first: bool,
}

/// The size of the window, and the measurements from which it is computed.
#[derive(Debug, Default)]
pub(super) struct Window {
    /// The size of the window in bytes.
    limit: usize,
    /// The uncommitted batches whose commit time will be measured, the oldest first.
    batches: VecDeque<Batch>,
    /// The last two measurements of the base delay, which is the time of a commit without queueing. The shorter one is
    /// used, so that one slow sync does not widen the window.
    base_delays: [Duration; 2],
    /// When the base delay was last measured, or an attempt to measure it was abandoned.
    measured: Time,
    /// When the leader began to hold back all writes, in order to measure the time of a commit without queueing. This
    /// is `None` while writes are admitted.
    closed_since: Option<Time>,
    /// How long the last batch of more than [`SMALL_BYTES`] took to commit.
    commit_time: Duration,
    /// When at least a quarter of the window was last in use.
    used: Time,
}

impl Window {
    fn base_delay(&self) -> Duration {
        self.base_delays[0].min(self.base_delays[1])
    }

    /// How long an entry should wait behind the uncommitted bytes before it. This is at least the time of a commit
    /// without queueing, because on a slow disk an entry may have to wait for a whole sync that is in progress, however
    /// few bytes are before it.
    fn target(&self) -> Duration {
        QUEUE_TIME.max(self.base_delay())
    }

    /// The size of the window, or zero if the window has been idle for so long that it must start small again.
    fn limit(&self, now: Time) -> usize {
        if now - self.used > IDLE_LIMIT + (self.base_delay() + self.target()).max(self.commit_time) * 2 {
            0
        } else {
            self.limit
        }
    }

    /// Whether a write of `size` bytes may be appended behind `uncommitted` bytes. It is enough that half of the write
    /// fits.
    pub fn admits(&self, now: Time, uncommitted: usize, size: usize) -> bool {
        self.closed_since.is_none() && (uncommitted < MIN_BYTES || uncommitted + size / 2 <= self.limit(now))
    }

    /// Whether one write must be admitted however many bytes are uncommitted, because no large batch of writes is in
    /// flight. Without this rule, lease grants and renewals alone could keep the window full for ever.
    pub fn must_admit_write(&self) -> bool {
        self.closed_since.is_none() && self.batches.iter().all(|batch| batch.bytes <= SMALL_BYTES)
    }

    /// Whether the leader must append an empty entry, in order to measure the time of a commit without queueing. It
    /// must once it has held back writes for that purpose and almost everything is committed.
    pub fn needs_probe(&self, uncommitted: usize) -> bool {
        self.closed_since.is_some()
            && uncommitted < SMALL_BYTES / 2
            && self.batches.iter().all(|batch| batch.bytes > SMALL_BYTES)
    }

    /// Notes that writes had to stay outside the log, and closes the window if the base delay is due to be measured.
    /// The measurement is skipped while commits are clearly faster than the target, because the base delay does not
    /// matter then.
    pub fn on_full(&mut self, now: Time) {
        if self.commit_time > QUEUE_TIME * 3 / 4 && now - self.measured > MEASURE_INTERVAL {
            self.closed_since.get_or_insert(now);
        }
    }

    /// Notes a batch that ends at index `last`. `before` and `after` are the uncommitted bytes before and after it was
    /// appended.
    pub fn on_appended(&mut self, now: Time, last: Index, (before, after): (usize, usize), has_writes: bool) {
        self.limit = self.limit(now);
        if after >= self.limit / 4 {
            self.used = now;
        }
        // Do not measure a batch of lease commands behind large entries. It commits together with those entries, so its
        // short wait says nothing about the rate of the links.
        if after <= SMALL_BYTES || has_writes {
            self.batches.push_back(Batch { last, appended: now, bytes: after, is_first: before <= SMALL_BYTES });
        }
    }

    /// Measures each batch that has committed. A small batch gives the base delay, and a large one resizes the window.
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
        // Admit writes again once there has been time to commit everything and to measure twice, even if no measurement
        // was made. A steady flow of lease renewals may keep some bytes uncommitted for ever.
        if self.closed_since.take_if(|since| now - *since > self.commit_time * 3 + QUEUE_TIME).is_some() {
            self.measured = now;
        }
    }

    /// Records a measurement of the base delay, and reopens the window if it was closed for that. If the delay is much
    /// longer than the previous one, the window stays closed until a second measurement confirms it.
    fn on_base_delay(&mut self, now: Time, delay: Duration) {
        if delay <= self.base_delays[0] * 2 + QUEUE_TIME / 4 {
            self.measured = now;
            // Halve the window, because an empty window fills in one burst, which queues for longer than a steady flow
            // of the same size.
            if self.closed_since.take().is_some() {
                self.limit /= 2;
            }
        }
        self.base_delays = [delay, self.base_delays[0]];
    }

    /// Resizes the window towards the number of bytes that would commit in the target time, given that `batch` took
    /// `taken`.
    fn resize(&mut self, batch: Batch, taken: Duration) {
        self.commit_time = taken;
        // A batch that started on idle links had them to itself, so their rate is its size divided by its time beyond
        // the base delay. For any other batch, some of the earlier bytes had already been sent when it was appended,
        // and that formula would overstate the rate.
        let (measured, wanted) = match batch.is_first {
            true => (taken.saturating_sub(self.base_delay()), self.target()),
            false => (taken, self.base_delay() + self.target()),
        };
        let fitting = batch.bytes as u128 * wanted.as_micros() / measured.as_micros().max(1);
        let fitting = fitting.min(MAX_BYTES as u128) as usize;
        // The window grows to at most about twice the measured bytes, because a rate-limited link lets a first burst
        // through at once and so looks faster than it is.
        self.limit = match fitting < batch.bytes {
            true => self.limit.min(fitting),
            false => self.limit.max(fitting.min(batch.bytes * 2 + MIN_BYTES)),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A model of a leader that always has entries of one size waiting, behind a link with a given rate and a fixed
    /// delay.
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

        /// Simulates 40 s. Returns the share of the link that was used and the longest commit time, both over the last
        /// 20 s.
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
