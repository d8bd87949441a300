//! Delays the next round briefly, so that the clients whose writes the last round has just committed can send their
//! next writes.
//!
//! Without the delay, clients that each wait for a response before their next write would split into two groups that
//! alternate, and each group would wait for the other's round. Other workloads gain nothing from the delay. So after a
//! delay that does not pay off, the leader skips the delay for a growing number of rounds.

use crate::Time;

/// After useless delays, the number of rounds without a delay doubles at most this many times, which makes 128 rounds.
const MAX_DOUBLINGS: u32 = 7;

/// One delay of a round.
#[derive(Clone, Copy, Debug)]
struct Wait {
    until: Time,
    /// How many commands were already waiting when the delay began.
    waiting: usize,
    /// How many entries the round that has just committed held. Their clients are expected to send as many new
    /// commands.
    answered: usize,
}

#[derive(Debug, Default)]
pub(super) struct Linger {
    wait: Option<Wait>,
    /// How many more rounds must complete before the next delay.
    rounds_to_skip: u32,
    /// The base-2 logarithm of the number of rounds to skip after the next useless delay. A useless delay adds two, and
    /// a useful one subtracts one.
    failures: u32,
}

impl Linger {
    /// Starts a delay after a round has completed, unless delays are being skipped.
    pub fn begin(&mut self, until: Time, waiting: usize, answered: usize) {
        self.rounds_to_skip = self.rounds_to_skip.saturating_sub(1);
        self.wait = (self.rounds_to_skip == 0).then_some(Wait { until, waiting, answered });
    }

    /// The time until which to delay the next round. Returns `None` if no delay is running, or if the expected commands
    /// have arrived.
    pub fn until(&self, waiting_commands: usize) -> Option<Time> {
        self.wait.filter(|wait| waiting_commands < wait.waiting + wait.answered).map(|wait| wait.until)
    }

    /// Finishes the delay, because a round is starting. The delay was useful if at least three quarters of the expected
    /// commands arrived.
    pub fn end(&mut self, waiting_commands: usize) {
        let Some(wait) = self.wait.take() else { return };
        if waiting_commands >= wait.waiting + wait.answered * 3 / 4 {
            self.failures = self.failures.saturating_sub(1);
        } else {
            self.rounds_to_skip = 1 << self.failures;
            self.failures = MAX_DOUBLINGS.min(self.failures + 2);
        }
    }
}
