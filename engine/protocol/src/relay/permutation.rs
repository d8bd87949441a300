//! The gossip paper's Algorithm 1, which is a circular walk over a random permutation of the other members.

use rand::Rng;
use rand::seq::SliceRandom;

use crate::MemberId;

#[derive(Debug, Default)]
pub(super) struct Permutation {
    members: Vec<MemberId>,
    cursor: usize,
}

impl Permutation {
    pub fn new(mut members: Vec<MemberId>, random: &mut impl Rng) -> Self {
        members.shuffle(random);
        Self { members, cursor: 0 }
    }

    /// Advances to the next member for which `suits` is true. Returns `None` if a full circle finds no such member.
    pub fn next_where(&mut self, suits: impl Fn(MemberId) -> bool) -> Option<MemberId> {
        (0..self.members.len()).map(|_| self.step()).find(|&member| suits(member))
    }

    /// Advances over the next `fanout` members that are not in `skipped`, and returns them. The paper wraps the cursor
    /// at the fanout, which is a misprint, as most members would never be reached. Here the cursor wraps at the
    /// permutation's length.
    pub fn walk(&mut self, fanout: usize, skipped: &[MemberId]) -> Vec<MemberId> {
        (0..self.members.len()).map(|_| self.step()).filter(|member| !skipped.contains(member)).take(fanout).collect()
    }

    fn step(&mut self) -> MemberId {
        self.cursor = (self.cursor + 1) % self.members.len();
        self.members[self.cursor]
    }
}
