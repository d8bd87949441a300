//! Follows this member's client requests until each has an answer.
//!
//! A write is offered to the leader of one term, as often as needed, since that leader appends it at most once.
//! Terms never fall along the log, so once an entry of a later term is committed, a write that has not turned up
//! never will. Only then is it offered to a later leader.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::member::View;
use crate::message::{Busy, Forward, Read};
use crate::{Change, Effect, Effects, Entry, Era, Index, Machine, Message, Position, Session, Term, Ticket, Time};
use crate::{MAX_BATCH_BYTES, MAX_COMMAND_BYTES};

/// A request is first sent again after this many heartbeats.
const RETRY_HEARTBEATS: u32 = 3;

/// After this many election timeouts without a leader, requests stop waiting for one.
const LEADERLESS_TIMEOUTS: u32 = 3;

#[derive(Clone, Debug)]
pub enum Input {
    Write(Ticket, Bytes),
    Change(Ticket, Change),
    Read(Ticket),
    Era(Era),
    Busy(Busy),
    ReadAt(Read, Index),
    /// The way to the leader has changed, so what was sent may be lost.
    Rerouted,
    /// Sent to itself, so that the requests already in the mailbox leave together.
    Flush,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    /// The request had no effect.
    #[error("no leader")]
    NoLeader,
    /// A write may still take effect.
    #[error("request timed out")]
    TimedOut,
    /// A write may have taken effect.
    #[error("leader changed")]
    LeaderChanged,
    /// A write may still take effect.
    #[error("the member is stopping")]
    Stopped,
    /// The request had no effect.
    #[error("too many requests")]
    TooManyRequests,
    /// The request had no effect.
    #[error("request is too large")]
    TooLarge,
}

#[derive(Debug)]
enum Proposal {
    Command(Bytes),
    Change(Change),
}

impl Proposal {
    fn len(&self) -> usize {
        match self {
            Self::Command(command) => command.len(),
            Self::Change(_) => 0,
        }
    }
}

#[derive(Debug)]
struct PendingWrite {
    proposal: Proposal,
    arrived: Time,
    /// The one term in which it may be in a log.
    offered: Option<Term>,
    retry: Time,
}

#[derive(Debug)]
struct PendingRead {
    ticket: Ticket,
    arrived: Time,
    index: Option<Index>,
}

#[derive(Debug)]
pub struct Requests {
    pub(crate) view: View,
    session: Session,
    writes: BTreeMap<Ticket, PendingWrite>,
    bytes: usize,
    /// Writes to send at the next flush.
    unsent: Vec<Ticket>,
    reads: VecDeque<PendingRead>,
    /// The last ticket that a barrier was asked for, and when.
    asked: Option<(Ticket, Time)>,
    committed: Index,
    committed_term: Term,
    leader_lost: Time,
    flush_queued: bool,
    sweep: Option<Time>,
}

impl Requests {
    pub(crate) fn new(view: View, session: Session, committed: Index, now: Time) -> Self {
        Self {
            view,
            session,
            writes: BTreeMap::new(),
            bytes: 0,
            unsent: Vec::new(),
            reads: VecDeque::new(),
            asked: None,
            committed,
            committed_term: Term(0),
            leader_lost: now,
            flush_queued: false,
            sweep: None,
        }
    }

    /// Notes that the next entry is committed, and on its way to the applier. Returns the ticket of the client that waits
    /// here for its outcome, which can no longer fail or time out.
    pub fn committed(&mut self, index: Index, entry: &Entry, out: &mut Effects) -> Option<Ticket> {
        self.committed = index;
        let own = entry.request().filter(|&(session, _)| session == self.session);
        let ticket = own.map(|(_, ticket)| ticket).filter(|&ticket| self.remove_write(ticket));
        if entry.term > self.committed_term {
            // A leader drops the reads that reach it before it has opened its term.
            (self.committed_term, self.asked) = (entry.term, None);
            for (&ticket, write) in &mut self.writes {
                if write.offered.take_if(|offered| *offered < entry.term).is_some() {
                    self.unsent.push(ticket);
                }
            }
            self.queue_flush(out);
        }
        self.release_reads(out);
        ticket
    }

    /// Notes that a snapshot has replaced the state. It does not say which writes it holds.
    pub fn restored(&mut self, position: Position, out: &mut Effects) {
        (self.committed, self.committed_term) = (position.index, position.term);
        let unknown = |write: &PendingWrite| write.offered.is_some_and(|offered| offered <= position.term);
        let unknown: Vec<Ticket> =
            self.writes.iter().filter(|(_, write)| unknown(write)).map(|(&ticket, _)| ticket).collect();
        for ticket in unknown {
            self.remove_write(ticket);
            out.push(Effect::Failed(ticket, RequestError::LeaderChanged));
        }
        self.release_reads(out);
    }

    fn propose(&mut self, now: Time, ticket: Ticket, proposal: Proposal, out: &mut Effects) {
        let is_upkeep = matches!(&proposal, Proposal::Command(command) if (self.view.is_upkeep)(command));
        if self.admit(now, ticket, proposal.len(), is_upkeep, out) {
            self.bytes += proposal.len();
            self.writes.insert(ticket, PendingWrite { proposal, arrived: now, offered: None, retry: now });
            self.unsent.push(ticket);
        }
    }

    fn remove_write(&mut self, ticket: Ticket) -> bool {
        self.writes.remove(&ticket).inspect(|write| self.bytes -= write.proposal.len()).is_some()
    }

    fn release_reads(&mut self, out: &mut Effects) {
        let ready =
            self.reads.iter().take_while(|read| read.index.is_some_and(|index| index <= self.committed)).count();
        if ready > 0 {
            out.push(Effect::Readable(self.reads.drain(..ready).map(|read| read.ticket).collect()));
        }
    }

    fn long_leaderless(&self, now: Time) -> bool {
        self.view.era.leader.is_none()
            && now - self.leader_lost >= self.view.settings.election_timeout * LEADERLESS_TIMEOUTS
    }

    /// Answers a request that cannot be taken, and returns whether it can.
    fn admit(&mut self, now: Time, ticket: Ticket, bytes: usize, is_upkeep: bool, out: &mut Effects) -> bool {
        let settings = &self.view.settings;
        let full = self.writes.len() + self.reads.len() >= settings.max_pending_requests
            || self.bytes + bytes > settings.max_pending_bytes;
        let error = if bytes > MAX_COMMAND_BYTES {
            RequestError::TooLarge
        } else if self.long_leaderless(now) {
            RequestError::NoLeader
        } else if full && !is_upkeep {
            RequestError::TooManyRequests
        } else {
            self.sweep.get_or_insert(now + settings.heartbeat);
            self.queue_flush(out);
            return true;
        };
        out.push(Effect::Failed(ticket, error));
        false
    }

    fn queue_flush(&mut self, out: &mut Effects) {
        if !std::mem::replace(&mut self.flush_queued, true) {
            out.requests(Input::Flush);
        }
    }

    fn flush(&mut self, now: Time, out: &mut Effects) {
        let Era { term, leader: Some(leader), .. } = self.view.era else { return };
        let (session, retry) = (self.session, self.view.settings.heartbeat * RETRY_HEARTBEATS);
        let floor = self.writes.keys().next().copied().unwrap_or_default();
        let mut send =
            |commands, changes| out.send(leader, Message::Forward(Forward { term, session, floor, commands, changes }));
        let (mut commands, mut bytes, mut undecided) = (Vec::new(), 0, false);
        for ticket in self.unsent.drain(..) {
            let Some(write) = self.writes.get_mut(&ticket) else { continue };
            if *write.offered.get_or_insert(term) != term {
                undecided = true;
                continue;
            }
            // Waiting as long again as it has already waited keeps retries from adding to an overload.
            write.retry = now + retry.max(now - write.arrived);
            let command = match &write.proposal {
                Proposal::Command(command) => command,
                Proposal::Change(change) => {
                    send(Vec::new(), vec![(ticket, change.clone())]);
                    continue;
                }
            };
            let size = command.len() + Entry::OVERHEAD;
            if bytes + size > MAX_BATCH_BYTES && !commands.is_empty() {
                send(std::mem::take(&mut commands), Vec::new());
                bytes = 0;
            }
            bytes += size;
            commands.push((ticket, command.clone()));
        }
        // Even with no commands this makes the member known to the leader, which tells it when its term has opened.
        if !commands.is_empty() || undecided {
            send(commands, Vec::new());
        }
        if let Some(&PendingRead { ticket, index: None, .. }) = self.reads.back()
            && self.asked.is_none_or(|(asked, when)| asked < ticket || now - when >= retry)
        {
            self.asked = Some((ticket, now));
            out.send(leader, Message::Read(Read { term, session, ticket }));
        }
    }

    fn expire(&mut self, now: Time, out: &mut Effects) {
        let hopeless = self.long_leaderless(now);
        let timeout = self.view.settings.request_timeout;
        let harmless = if self.view.era.leader.is_none() { RequestError::NoLeader } else { RequestError::TimedOut };
        self.writes.retain(|&ticket, write| {
            let expired = now - write.arrived >= timeout || (hopeless && write.offered.is_none());
            if expired {
                self.bytes -= write.proposal.len();
                out.push(Effect::Failed(
                    ticket,
                    if write.offered.is_some() { RequestError::TimedOut } else { harmless },
                ));
            }
            !expired
        });
        while let Some(read) = self.reads.front().filter(|read| hopeless || now - read.arrived >= timeout) {
            out.push(Effect::Failed(read.ticket, harmless));
            self.reads.pop_front();
        }
    }
}

impl Machine for Requests {
    type Input = Input;

    fn handle(&mut self, now: Time, input: Input, out: &mut Effects) {
        match input {
            Input::Write(ticket, command) => self.propose(now, ticket, Proposal::Command(command), out),
            Input::Change(ticket, change) => self.propose(now, ticket, Proposal::Change(change), out),
            Input::Read(ticket) => {
                if self.admit(now, ticket, 0, false, out) {
                    self.reads.push_back(PendingRead { ticket, arrived: now, index: None });
                }
            }
            Input::Era(era) => {
                if self.view.era.leader.is_some() {
                    self.leader_lost = now;
                }
                self.view.era = era;
                self.asked = None;
                self.unsent = self.writes.keys().copied().collect();
                self.flush(now, out);
            }
            Input::Busy(Busy { term, session, tickets }) if session == self.session => {
                for ticket in tickets {
                    if self.writes.get(&ticket).is_some_and(|write| write.offered == Some(term)) {
                        self.remove_write(ticket);
                        out.push(Effect::Failed(ticket, RequestError::TooManyRequests));
                    }
                }
            }
            Input::ReadAt(read, index) if read.session == self.session => {
                for pending in self.reads.iter_mut().take_while(|pending| pending.ticket <= read.ticket) {
                    pending.index.get_or_insert(index);
                }
                self.release_reads(out);
            }
            // The next sweep sends them, so a link that flaps causes at most one repeat in a heartbeat.
            Input::Rerouted => {
                self.writes.values_mut().for_each(|write| write.retry = now);
                self.asked = None;
            }
            Input::Flush => {
                self.flush_queued = false;
                self.flush(now, out);
            }
            Input::Busy(_) | Input::ReadAt(..) => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.sweep
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        if self.sweep.is_none_or(|due| due > now) {
            return;
        }
        self.expire(now, out);
        let due = |write: &PendingWrite| write.offered.is_none() || write.retry <= now;
        self.unsent = self.writes.iter().filter(|(_, write)| due(write)).map(|(&ticket, _)| ticket).collect();
        self.flush(now, out);
        let waiting = !self.writes.is_empty() || !self.reads.is_empty();
        self.sweep = waiting.then(|| now + self.view.settings.heartbeat);
    }
}
