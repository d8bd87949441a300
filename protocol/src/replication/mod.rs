//! Replication owns the log: it appends, matches, cuts and repairs. `leader` and `follower` are its two sides.

mod follower;
mod handover;
mod leader;
mod log;
mod sessions;
mod stream;
mod supply;

pub use self::handover::Successor;
pub use self::log::Log;

use self::follower::Follower;
use self::leader::Leader;
use crate::election::{self, Purpose};
use crate::member::View;
use crate::message::Append;
use crate::{Effect, Effects, Era, Index, Machine, MemberId, Message, Receipt, Recovered, Round, Term, Time};

#[derive(Clone, Debug)]
pub enum Input {
    Peer(MemberId, Message),
    Era(Era),
    /// Refuse every term below this one from now on, and say where the log ends.
    Fence {
        term: Term,
        purpose: Purpose,
    },
    Synced(Receipt),
    /// A round that Relay saw for the first time. A `late` one was overtaken, and serves only to fill a gap.
    Round {
        from: MemberId,
        append: Append,
        late: bool,
    },
    /// Relay starts this round, and needs its content.
    StartRound(Term, Round),
    Committed(Term, Index),
    /// A read needs some entry after this index to commit.
    Barrier(Term, Index),
    /// The leader needs to hear from its followers directly.
    Probe(Term),
    HandOver(Term, Successor),
    /// Offer this member's log to one that may lead but is behind.
    Lend(Term, MemberId),
    /// Sent to itself, so that what is already in the mailbox joins one batch.
    Flush(Term),
}

#[derive(Debug)]
enum Side {
    Leader(Leader),
    Follower(Follower),
}

/// What both sides work on during one step.
struct Step<'a> {
    now: Time,
    view: &'a View,
    log: &'a mut Log,
    out: &'a mut Effects,
}

impl Step<'_> {
    fn term(&self) -> Term {
        self.view.era.term
    }
}

#[derive(Debug)]
pub struct Replication {
    view: View,
    /// Nothing below this term is acted on. It runs ahead of the era while a ballot is being synced.
    fence: Term,
    log: Log,
    side: Side,
}

impl Replication {
    pub(crate) fn new(view: View, recovered: Recovered) -> Self {
        let log = Log::new(recovered.entries, recovered.commit);
        Self { fence: view.era.term, side: Side::Follower(Follower::new(&log, view.era.term)), log, view }
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    fn on_era(&mut self, now: Time, era: Era, out: &mut Effects) {
        let new_term = era.term > self.view.era.term;
        self.view.era = era;
        self.fence = self.fence.max(era.term);
        if new_term {
            self.log.on_new_term();
        }
        if self.view.leads() && self.fence == era.term {
            self.side = Side::Leader(Leader::take_office(&mut Step { now, view: &self.view, log: &mut self.log, out }));
        } else if new_term || matches!(self.side, Side::Leader(_)) {
            self.side = Side::Follower(Follower::new(&self.log, era.term));
        }
    }

    /// Handles an input of the era's term, with no fence above it.
    fn on_current(&mut self, now: Time, input: Input, out: &mut Effects) {
        let step = &mut Step { now, view: &self.view, log: &mut self.log, out };
        match (input, &mut self.side) {
            (Input::Synced(receipt), side) => {
                step.log.on_synced(receipt);
                match side {
                    Side::Leader(leader) => leader.report(step),
                    Side::Follower(follower) => follower.report(step),
                }
            }
            (Input::Committed(_, index), side) if index > step.log.commit() => {
                let first = step.log.commit().next();
                let entries = step.log.commit_through(now, index, step.out);
                if let Side::Leader(leader) = side {
                    leader.on_committed(&entries, step);
                }
                step.out.push(Effect::Apply { first, entries });
            }
            (input, Side::Leader(leader)) => leader.handle(input, step),
            (input, Side::Follower(follower)) => follower.handle(input, step),
        }
    }
}

impl Machine for Replication {
    type Input = Input;

    fn handle(&mut self, now: Time, input: Input, out: &mut Effects) {
        let (term, input) = match input {
            Input::Era(era) => return self.on_era(now, era, out),
            Input::Fence { term, purpose } => {
                self.fence = self.fence.max(term);
                return out.election(election::Input::Fenced { term, last: self.log.last(), purpose });
            }
            Input::Peer(from, message) => match out.admit(self.view.era.term, from, message) {
                Some(message) => (message.term(), Input::Peer(from, message)),
                None => return,
            },
            Input::Round { ref append, .. } => (append.term, input),
            Input::Synced(Receipt { term, .. })
            | Input::StartRound(term, _)
            | Input::Committed(term, _)
            | Input::Barrier(term, _)
            | Input::Probe(term)
            | Input::HandOver(term, _)
            | Input::Lend(term, _)
            | Input::Flush(term) => (term, input),
        };
        if term == self.view.era.term && term == self.fence {
            self.on_current(now, input, out);
        }
    }

    fn deadline(&self) -> Option<Time> {
        match &self.side {
            Side::Leader(leader) if self.fence == self.view.era.term => Some(leader.due()),
            _ => None,
        }
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        if self.deadline().is_some()
            && let Side::Leader(leader) = &mut self.side
        {
            leader.tick(&mut Step { now, view: &self.view, log: &mut self.log, out });
        }
    }
}
