//! Tells a new round from a late one and from a repeat.

use crate::Round;

/// The rounds of this term that have come by: the highest, and a bit for each of those just below it.
#[derive(Debug, Default)]
pub(super) struct SeenRounds {
    highest: Round,
    recent: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Arrival {
    New,
    Late,
    Repeat,
}

impl SeenRounds {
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
