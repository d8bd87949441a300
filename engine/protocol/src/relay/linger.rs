//! Holding a round back for the clients that the last one has just answered.
//!
//! Clients that each wait for their answer would otherwise split into two groups, which take turns and each wait out
//! the other's round. Other clients gain nothing from the wait, so each one in vain is followed by a longer rest.

use crate::Time;

const MAX_DOUBLINGS: u32 = 7;

#[derive(Clone, Copy, Debug)]
struct Wait {
    until: Time,
    /// The commands that were waiting already, and those that the last round answered.
    waiting: usize,
    answered: usize,
}

#[derive(Debug, Default)]
pub(super) struct Linger {
    wait: Option<Wait>,
    /// Rounds to go without a wait, and the waits in vain less those that paid.
    rounds_to_skip: u32,
    failures: u32,
}

impl Linger {
    pub fn begin(&mut self, until: Time, waiting: usize, answered: usize) {
        self.rounds_to_skip = self.rounds_to_skip.saturating_sub(1);
        self.wait = (self.rounds_to_skip == 0).then_some(Wait { until, waiting, answered });
    }

    /// How long to hold back a round of this many commands.
    pub fn until(&self, waiting_commands: usize) -> Option<Time> {
        self.wait.filter(|wait| waiting_commands < wait.waiting + wait.answered).map(|wait| wait.until)
    }

    /// A round of this many commands starts.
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
