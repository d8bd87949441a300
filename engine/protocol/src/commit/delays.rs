//! Measures how long members take to acknowledge rounds. A relay uses the result to stop waiting for a slow child. The
//! leader uses it to make a slow relay a leaf of the tree.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::{MemberId, Round, Time};

const MAX_ROUNDS: usize = 256;

/// The time at which this member started or first saw each recent round.
#[derive(Debug, Default)]
pub(super) struct RoundTimes(VecDeque<(Round, Time)>);

impl RoundTimes {
    pub fn note(&mut self, now: Time, round: Round) {
        if self.0.back().is_none_or(|&(last, _)| last < round) {
            if self.0.len() == MAX_ROUNDS {
                self.0.pop_front();
            }
            self.0.push_back((round, now));
        }
    }

    /// Returns how long a member took to answer, given that its last answered round has just moved from `before` to
    /// `after`. The delay is measured from the oldest of the newly answered rounds. Returns `None` if none of them is
    /// recorded.
    pub fn delay(&self, now: Time, before: Round, after: Round) -> Option<Duration> {
        let oldest = self.0.get(self.0.partition_point(|&(round, _)| round <= before));
        oldest.filter(|&&(round, _)| round <= after).map(|&(_, seen)| now - seen)
    }
}

/// The leader's measure of how long each member takes to acknowledge a round. For each member it holds the sum of the
/// delays and the sum of their squares, in microseconds.
///
/// The mean weights each delay by its own length, which gives the delay that a write meets if it arrives at a random
/// time. A plain mean would hide a stall among the many quick rounds that follow it.
#[derive(Debug, Default)]
pub(super) struct MeanDelays(BTreeMap<MemberId, (u128, u128)>);

impl MeanDelays {
    pub fn add(&mut self, member: MemberId, delay: Duration) {
        let (sum, squares) = self.0.entry(member).or_default();
        (*sum, *squares) = (*sum + delay.as_micros(), *squares + delay.as_micros().pow(2));
    }

    /// Returns each member's mean delay since the previous call, and starts a new period.
    pub fn take(&mut self) -> BTreeMap<MemberId, Duration> {
        let mean = |(sum, squares): (u128, u128)| Duration::from_micros((squares / sum.max(1)) as u64);
        std::mem::take(&mut self.0).into_iter().map(|(member, sums)| (member, mean(sums))).collect()
    }
}
