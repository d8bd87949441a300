//! Follows this member's client requests until each has an answer.
//!
//! A write is offered to the leader of one term, as often as needed, since that leader appends it at most once.
//! Terms never fall along the log, so once an entry of a later term is committed, a write that has not turned up
//! never will. Only then is it offered to a later leader.
//!
//! A renewal of leases must not depend on this member's own log, which may be far behind. It may take effect twice, so it
//! is offered to each new leader at once, and that leader tells its outcome.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;

use bytes::Bytes;

use crate::Output;
pub use crate::mail::requests::{Input, RequestError};
use crate::message::{Forward, Read, Renewed, RequestIds};
use crate::view::View;
use crate::{Change, Entry, Index, Leadership, Machine, Message, Position, RequestId, Session, Term, Time};
use crate::{CommandKind, Level, MAX_BATCH_BYTES, MAX_COMMAND_BYTES, MemberId};

/// Requests has no events. Its results are all [`Output`]s.
type Effects = crate::Effects<Infallible>;

/// A request is first sent again after this many heartbeats.
const RETRY_HEARTBEATS: u32 = 3;

/// At most this many bytes are sent again at one time without asking the leader whether it lacks them. On a thin link the
/// first copy is most likely still on its way, and more copies would only delay it.
const UNASKED_REPEAT_BYTES: usize = 16 << 10;

/// After this many election timeouts without a leader, requests stop waiting for one.
const LEADERLESS_TIMEOUTS: u32 = 3;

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

/// What a member knows of a write's way to the leader of the term in which it was offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Delivery {
    Unsent,
    Sent,
    /// The leader has been asked whether it has the write.
    Asked,
    /// The leader has committed it.
    Committed,
}

#[derive(Debug)]
struct PendingWrite {
    proposal: Proposal,
    kind: CommandKind,
    arrived: Time,
    /// The one term in which it may be in a log. For a renewal, the last such term.
    offered: Option<Term>,
    delivery: Delivery,
    retry: Time,
}

#[derive(Debug)]
struct PendingRead {
    request_id: RequestId,
    arrived: Time,
    index: Option<Index>,
}

#[derive(Debug)]
pub struct Requests {
    pub(crate) view: View,
    session: Session,
    writes: BTreeMap<RequestId, PendingWrite>,
    bytes: usize,
    /// Writes to send at the next flush.
    unsent: Vec<RequestId>,
    reads: VecDeque<PendingRead>,
    /// The last ticket that a barrier was asked for, and when.
    asked: Option<(RequestId, Time)>,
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

    /// Whether this member is the leader, and must tell the member with that session of the outcome of its renewals.
    pub fn owes_answer(&self, session: Session) -> bool {
        self.view.leads() && self.view.membership.level() >= Level::RELEASE_0_6 && session != self.session
    }

    /// Notes that the next entry is committed, and on its way to the applier. Returns the ticket of the client that waits
    /// here for its outcome, which can no longer fail or time out.
    pub fn committed(&mut self, index: Index, entry: &Entry, out: &mut Effects) -> Option<RequestId> {
        assert_eq!(index, self.committed.next(), "committed entries must be consecutive");
        self.committed = index;
        let own = entry.request().filter(|&(session, _)| session == self.session);
        let request_id = own.map(|(_, request_id)| request_id).filter(|&request_id| self.remove_write(request_id));
        if entry.term > self.committed_term {
            // A leader drops the reads that reach it before it has opened its term.
            (self.committed_term, self.asked) = (entry.term, None);
            for (&request_id, write) in &mut self.writes {
                if write.offered.take_if(|offered| *offered < entry.term).is_some() {
                    write.delivery = Delivery::Unsent;
                    self.unsent.push(request_id);
                }
            }
            self.queue_flush(out);
        }
        self.release_reads(out);
        request_id
    }

    /// Notes that a snapshot has replaced the state. It does not say which writes it holds.
    pub fn restored(&mut self, position: Position, out: &mut Effects) {
        (self.committed, self.committed_term) = (position.index, position.term);
        let unknown = |write: &PendingWrite| write.offered.is_some_and(|offered| offered <= position.term);
        let unknown: Vec<RequestId> =
            self.writes.iter().filter(|(_, write)| unknown(write)).map(|(&request_id, _)| request_id).collect();
        for request_id in unknown {
            self.remove_write(request_id);
            out.output(Output::Failed(request_id, RequestError::LeaderChanged));
        }
        self.release_reads(out);
    }

    fn propose(&mut self, now: Time, request_id: RequestId, proposal: Proposal, out: &mut Effects) {
        let kind = match &proposal {
            Proposal::Command(command) => (self.view.codec.kind)(command),
            Proposal::Change(_) => CommandKind::Write,
        };
        if self.admit(now, request_id, proposal.len(), kind == CommandKind::Renewal, out) {
            self.bytes += proposal.len();
            let delivery = Delivery::Unsent;
            self.writes
                .insert(request_id, PendingWrite { proposal, kind, arrived: now, offered: None, delivery, retry: now });
            self.unsent.push(request_id);
        }
    }

    fn on_renewed(&mut self, Renewed { request_id, seconds, .. }: Renewed, out: &mut Effects) {
        let is_news =
            |write: &&mut PendingWrite| write.kind == CommandKind::Renewal && write.delivery != Delivery::Committed;
        let Some(write) = self.writes.get_mut(&request_id).filter(is_news) else { return };
        write.delivery = Delivery::Committed;
        if seconds.iter().all(Option::is_some) {
            self.remove_write(request_id);
        }
        out.output(Output::Renewed(request_id, seconds));
    }

    fn on_missing(&mut self, RequestIds { term, request_ids, .. }: RequestIds, out: &mut Effects) {
        for request_id in request_ids {
            let was_asked =
                |write: &&mut PendingWrite| (write.offered, write.delivery) == (Some(term), Delivery::Asked);
            if let Some(write) = self.writes.get_mut(&request_id).filter(was_asked) {
                write.delivery = Delivery::Unsent;
                self.unsent.push(request_id);
            }
        }
        self.queue_flush(out);
    }

    fn remove_write(&mut self, request_id: RequestId) -> bool {
        self.writes.remove(&request_id).inspect(|write| self.bytes -= write.proposal.len()).is_some()
    }

    fn release_reads(&mut self, out: &mut Effects) {
        let ready =
            self.reads.iter().take_while(|read| read.index.is_some_and(|index| index <= self.committed)).count();
        if ready > 0 {
            out.output(Output::Readable(self.reads.drain(..ready).map(|read| read.request_id).collect()));
        }
    }

    fn long_leaderless(&self, now: Time) -> bool {
        self.view.leadership.leader.is_none()
            && now - self.leader_lost >= self.view.settings.election_timeout * LEADERLESS_TIMEOUTS
    }

    /// Answers a request that cannot be taken, and returns whether it can.
    fn admit(&mut self, now: Time, request_id: RequestId, bytes: usize, is_renewal: bool, out: &mut Effects) -> bool {
        let settings = &self.view.settings;
        let full = self.writes.len() + self.reads.len() >= settings.max_pending_requests
            || self.bytes + bytes > settings.max_pending_bytes;
        let error = if bytes > MAX_COMMAND_BYTES {
            RequestError::TooLarge
        } else if self.long_leaderless(now) {
            RequestError::NoLeader
        } else if full && !is_renewal {
            RequestError::TooManyRequests
        } else {
            self.sweep.get_or_insert(now + settings.heartbeat);
            self.queue_flush(out);
            return true;
        };
        out.output(Output::Failed(request_id, error));
        false
    }

    fn queue_flush(&mut self, out: &mut Effects) {
        if !std::mem::replace(&mut self.flush_queued, true) {
            out.requests(Input::Flush);
        }
    }

    fn flush(&mut self, now: Time, out: &mut Effects) {
        let Leadership { term, leader: Some(leader), .. } = self.view.leadership else { return };
        let (session, retry) = (self.session, self.view.settings.heartbeat * RETRY_HEARTBEATS);
        let floor = self.writes.keys().next().copied().unwrap_or_default();
        let (commands, changes, asks) = Default::default();
        let blank = Forward { term, session, floor, commands, changes, is_urgent: false, asks };
        let (mut urgent, mut ordinary) =
            (Batcher::new(leader, Forward { is_urgent: true, ..blank.clone() }), Batcher::new(leader, blank.clone()));
        let is_level_6 = self.view.membership.level() >= Level::RELEASE_0_6;
        let (mut repeated, mut undecided) = (0, false);
        for request_id in self.unsent.drain(..) {
            let Some(write) = self.writes.get_mut(&request_id).filter(|write| write.delivery != Delivery::Committed)
            else {
                continue;
            };
            if write.kind == CommandKind::Renewal {
                write.offered = Some(term);
            }
            if *write.offered.get_or_insert(term) != term {
                undecided = true;
                continue;
            }
            // Waiting as long again as it has already waited keeps retries from adding to an overload.
            write.retry = now + retry.max(now - write.arrived);
            let is_repeat = std::mem::replace(&mut write.delivery, Delivery::Sent) != Delivery::Unsent;
            repeated += if is_repeat { write.proposal.len() } else { 0 };
            match &write.proposal {
                Proposal::Change(change) => {
                    let changes = vec![(request_id, change.clone())];
                    out.send(leader, Message::Forward(Forward { changes, ..blank.clone() }));
                }
                Proposal::Command(command) if is_level_6 && write.kind != CommandKind::Write => {
                    urgent.push(request_id, command, out);
                }
                Proposal::Command(_) if is_level_6 && is_repeat && repeated > UNASKED_REPEAT_BYTES => {
                    write.delivery = Delivery::Asked;
                    ordinary.forward.asks.push(request_id);
                }
                Proposal::Command(command) => ordinary.push(request_id, command, out),
            }
        }
        urgent.finish(false, out);
        // Even with no commands this makes the member known to the leader, which tells it when its term has opened.
        ordinary.finish(undecided, out);
        if let Some(&PendingRead { request_id, index: None, .. }) = self.reads.back()
            && self.asked.is_none_or(|(asked, when)| asked < request_id || now - when >= retry)
        {
            self.asked = Some((request_id, now));
            out.send(leader, Message::Read(Read { term, session, request_id }));
        }
    }

    fn expire(&mut self, now: Time, out: &mut Effects) {
        let hopeless = self.long_leaderless(now);
        let timeout = self.view.settings.request_timeout;
        let harmless =
            if self.view.leadership.leader.is_none() { RequestError::NoLeader } else { RequestError::TimedOut };
        self.writes.retain(|&request_id, write| {
            let expired = now - write.arrived >= timeout || (hopeless && write.offered.is_none());
            if expired {
                self.bytes -= write.proposal.len();
                out.output(Output::Failed(
                    request_id,
                    if write.offered.is_some() { RequestError::TimedOut } else { harmless },
                ));
            }
            !expired
        });
        while let Some(read) = self.reads.front().filter(|read| hopeless || now - read.arrived >= timeout) {
            out.output(Output::Failed(read.request_id, harmless));
            self.reads.pop_front();
        }
    }
}

/// Packs commands for the leader into messages of bounded size.
struct Batcher {
    leader: MemberId,
    forward: Forward,
    bytes: usize,
}

impl Batcher {
    fn new(leader: MemberId, forward: Forward) -> Self {
        Self { leader, forward, bytes: 0 }
    }

    fn push(&mut self, request_id: RequestId, command: &Bytes, out: &mut Effects) {
        let size = command.len() + Entry::OVERHEAD;
        if self.bytes > 0 && self.bytes + size > MAX_BATCH_BYTES {
            let commands = std::mem::take(&mut self.forward.commands);
            out.send(self.leader, Message::Forward(Forward { commands, asks: Vec::new(), ..self.forward.clone() }));
            self.bytes = 0;
        }
        self.bytes += size;
        self.forward.commands.push((request_id, command.clone()));
    }

    fn finish(self, even_if_empty: bool, out: &mut Effects) {
        if even_if_empty || self.bytes > 0 || !self.forward.asks.is_empty() {
            out.send(self.leader, Message::Forward(self.forward));
        }
    }
}

impl Machine for Requests {
    type Input = Input;
    type Event = Infallible;

    fn handle(&mut self, now: Time, input: Input, out: &mut Effects) {
        match input {
            Input::Write(request_id, command) => self.propose(now, request_id, Proposal::Command(command), out),
            Input::Change(request_id, change) => self.propose(now, request_id, Proposal::Change(change), out),
            Input::Read(request_id) => {
                if self.admit(now, request_id, 0, false, out) {
                    self.reads.push_back(PendingRead { request_id, arrived: now, index: None });
                }
            }
            Input::Leadership(leadership) => {
                if self.view.leadership.leader.is_some() {
                    self.leader_lost = now;
                }
                self.view.leadership = leadership;
                self.asked = None;
                self.unsent = self.writes.keys().copied().collect();
                self.flush(now, out);
            }
            Input::Membership(membership) => self.view.membership = membership,
            Input::Missing(missing) if missing.session == self.session => self.on_missing(missing, out),
            Input::Renewed(renewed) if renewed.session == self.session => self.on_renewed(renewed, out),
            Input::Busy(RequestIds { term, session, request_ids }) if session == self.session => {
                for request_id in request_ids {
                    if self.writes.get(&request_id).is_some_and(|write| write.offered == Some(term)) {
                        self.remove_write(request_id);
                        out.output(Output::Failed(request_id, RequestError::TooManyRequests));
                    }
                }
            }
            Input::ReadAt(read, index) if read.session == self.session => {
                for pending in self.reads.iter_mut().take_while(|pending| pending.request_id <= read.request_id) {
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
            Input::Busy(_) | Input::Missing(_) | Input::Renewed(_) | Input::ReadAt(..) => {}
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
        self.unsent = self.writes.iter().filter(|(_, write)| due(write)).map(|(&request_id, _)| request_id).collect();
        self.flush(now, out);
        let waiting = !self.writes.is_empty() || !self.reads.is_empty();
        self.sweep = waiting.then(|| now + self.view.settings.heartbeat);
    }
}
