//! The paper's Algorithm 1: a circular walk over a random permutation of the other members.

use rand::Rng;
use rand::seq::SliceRandom;

use crate::MemberId;

#[derive(Debug)]
pub(super) struct Permutation {
    members: Vec<MemberId>,
    cursor: usize,
}

impl Permutation {
    pub fn new(mut members: Vec<MemberId>, random: &mut impl Rng) -> Self {
        members.shuffle(random);
        Self { members, cursor: 0 }
    }

    /// Walks on to the next member that suits, at most once round.
    pub fn next_where(&mut self, suits: impl Fn(MemberId) -> bool) -> Option<MemberId> {
        (0..self.members.len()).map(|_| self.step()).find(|&member| suits(member))
    }

    /// The next `fanout` members, passing over `skipped`. The cursor wraps at the permutation's length, not at the
    /// fanout as printed.
    pub fn walk(&mut self, fanout: usize, skipped: &[MemberId]) -> Vec<MemberId> {
        (0..self.members.len()).map(|_| self.step()).filter(|member| !skipped.contains(member)).take(fanout).collect()
    }

    fn step(&mut self) -> MemberId {
        self.cursor = (self.cursor + 1) % self.members.len();
        self.members[self.cursor]
    }
}
