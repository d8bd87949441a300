//! Classifies a received round as new, late or repeated. The highest round number is the gossip paper's RoundLC.

use crate::Round;

/// The rounds that this member has received in the current term.
#[derive(Debug, Default)]
pub(super) struct SeenRounds {
    highest: Round,
    /// Bit `n` is set if the round `n` below `highest` has been received.
    recent: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Arrival {
    /// The round is higher than every round received before.
    New,
    /// The round has not been received before, but a higher one has.
    Late,
    /// The round has been received before, or is too old to tell.
    Repeat,
}

impl SeenRounds {
    /// Records that `round` has been received, and returns how it relates to the earlier rounds.
    pub fn note(&mut self, round: Round) -> Arrival {
        let shift = |bits: u64, by: u64| if by < 64 { bits << by } else { 0 };
        if round > self.highest {
            self.recent = shift(self.recent, round.0 - self.highest.0) | 1;
            self.highest = round;
            return Arrival::New;
        }
        let unseen = shift(1, self.highest.0 - round.0) & !self.recent;
        self.recent |= unseen;
        if unseen == 0 { Arrival::Repeat } else { Arrival::Late }
    }
}
