//! How long members take to answer rounds. A relay uses that to stop waiting for a slow child, and the leader to move a
//! slow relay to the leaves of the tree.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::{MemberId, Round, Time};

const MAX_ROUNDS: usize = 256;

/// When this member started or first saw each of the last rounds.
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

    /// A member that had answered the rounds up to `before` has now answered those up to `after`. Returns how long the
    /// oldest of those has waited for that.
    pub fn delay(&self, now: Time, before: Round, after: Round) -> Option<Duration> {
        let oldest = self.0.get(self.0.partition_point(|&(round, _)| round <= before));
        oldest.filter(|&&(round, _)| round <= after).map(|&(_, seen)| now - seen)
    }
}

/// The leader's means of each member's delays. Each delay is weighted by its own length, so a mean is the delay that a
/// write meets when it arrives at a random time. A plain mean would hide a stall among the many quick rounds after it.
#[derive(Debug, Default)]
pub(super) struct MeanDelays(BTreeMap<MemberId, (u128, u128)>);

impl MeanDelays {
    pub fn add(&mut self, member: MemberId, delay: Duration) {
        let (sum, squares) = self.0.entry(member).or_default();
        (*sum, *squares) = (*sum + delay.as_micros(), *squares + delay.as_micros().pow(2));
    }

    /// Returns the means since the last call.
    pub fn take(&mut self) -> BTreeMap<MemberId, Duration> {
        let mean = |(sum, squares): (u128, u128)| Duration::from_micros((squares / sum.max(1)) as u64);
        std::mem::take(&mut self.0).into_iter().map(|(member, sums)| (member, mean(sums))).collect()
    }
}
