//! Relay owns the round counter and the permutation: it decides when a round starts, who gets it next, and what is
//! a repeat. Every message to a peer leaves through it.

mod pacer;
mod permutation;

use rand::Rng;

pub use self::permutation::Permutation;

use self::pacer::Pacer;
use crate::member::View;
use crate::message::Append;
use crate::{Effect, Effects, Era, Event, Index, Machine, MemberId, Message, Mode, Round, Term, Time};
use crate::{commit, replication};

#[derive(Clone, Debug)]
pub enum Input {
    Peer(MemberId, Message),
    Era(Era),
    Send {
        to: Vec<MemberId>,
        message: Message,
    },
    /// Entries or a read wait for a round.
    Work(Term),
    /// The content of the round just started; none in mode `raft`, where Replication has sent it directly.
    /// Rounds have now carried the log up to `carried`, and `more` entries may be left.
    Filled {
        term: Term,
        append: Option<Append>,
        carried: Index,
        more: bool,
    },
    /// The leader's commit index, and the last round that needs no more answers.
    Settled {
        term: Term,
        commit: Index,
        confirmed: Round,
    },
}

/// The rounds of this term that have come by: the highest, and a bit for each of those just below it.
#[derive(Debug, Default)]
struct SeenRounds {
    highest: Round,
    recent: u64,
}

enum Arrival {
    New,
    Late,
    Repeat,
}

impl SeenRounds {
    fn note(&mut self, round: Round) -> Arrival {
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

#[derive(Debug)]
pub struct Relay {
    view: View,
    permutation: Permutation,
    seen: SeenRounds,
    /// Present on the leader.
    pacer: Option<Pacer>,
}

impl Relay {
    pub(crate) fn new(view: View, random: &mut impl Rng) -> Self {
        Self { permutation: Permutation::new(view.others(), random), view, seen: SeenRounds::default(), pacer: None }
    }

    fn send(&self, mut to: Vec<MemberId>, message: Message, out: &mut Effects) {
        if let Some(place) = to.iter().position(|&id| id == self.view.me) {
            to.remove(place);
            if to.is_empty() {
                return out.push(Effect::deliver(self.view.me, message));
            }
            out.push(Effect::deliver(self.view.me, message.clone()));
        }
        if !to.is_empty() {
            out.push(Effect::Transmit { to, message });
        }
    }

    fn gossip(&mut self, append: Append, out: &mut Effects) {
        let to = self.permutation.walk(self.view.settings.fanout);
        match append.mode {
            Mode::GossipCommit => out.commit(commit::Input::Stamp { to, message: Message::Round(append) }),
            _ => self.send(to, Message::Round(append), out),
        }
    }

    fn on_round(&mut self, mut append: Append, out: &mut Effects) {
        // Votes are merged from repeats too, and before the round is passed on.
        if let Some(votes) = append.votes.take() {
            out.commit(commit::Input::Votes(append.term, votes));
        }
        match self.seen.note(append.round) {
            Arrival::New => {
                out.event(Event::Round);
                self.gossip(append.clone(), out);
                out.replication(replication::Input::Round { append, late: false });
            }
            Arrival::Late if !append.entries.is_empty() => {
                out.replication(replication::Input::Round { append, late: true });
            }
            Arrival::Late | Arrival::Repeat => out.event(Event::Repeat),
        }
    }
}

impl Machine for Relay {
    type Input = Input;

    fn handle(&mut self, now: Time, input: Input, out: &mut Effects) {
        let current = self.view.era.term;
        match (input, &mut self.pacer) {
            (Input::Send { to, message }, _) => return self.send(to, message, out),
            (Input::Peer(from, message), _) => {
                if let Some(Message::Round(append)) = out.admit(current, from, message) {
                    self.on_round(append, out);
                }
            }
            (Input::Era(era), _) => {
                if era.term != current {
                    self.seen = SeenRounds::default();
                }
                self.view.era = era;
                self.pacer = self.view.leads().then(|| Pacer::new(now));
            }
            (Input::Work(term), Some(pacer)) if term == current => pacer.on_work(),
            (Input::Settled { term, commit, confirmed }, Some(pacer)) if term == current => {
                pacer.on_settled(now, commit, confirmed);
            }
            (Input::Filled { term, append, carried, more }, Some(pacer)) if term == current => {
                pacer.on_filled(now, carried, more);
                if let Some(append) = append {
                    self.gossip(append, out);
                }
            }
            _ => {}
        }
        self.tick(now, out);
    }

    fn deadline(&self) -> Option<Time> {
        self.pacer.as_ref()?.due(self.view.era.mode, &self.view.settings)
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        if self.deadline().is_some_and(|due| due <= now)
            && let Some(pacer) = &mut self.pacer
        {
            let round = pacer.start(now);
            self.seen.note(round);
            out.event(Event::Round);
            out.replication(replication::Input::StartRound(self.view.era.term, round));
        }
    }
}
