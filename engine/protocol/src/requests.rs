//! The Requests machine, which forwards the requests of this member's clients to the leader, and tracks each until it
//! has a result.
//!
//! A write is addressed to the leader of one term. It can be sent to that leader any number of times, because the
//! leader appends it at most once. Terms never fall along the log. So once an entry of a later term is committed, a
//! write that has not been committed before that entry never will be. Only then is the write sent to a later leader. A
//! write is therefore applied at most once, without the table of client sessions that Raft keeps in its state machine.
//!
//! A lease renewal must not wait for this member's own log, which may be far behind. Renewing twice is harmless, so a
//! renewal is sent to each new leader at once, and the leader answers with its result.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;

use bytes::Bytes;

pub use crate::mail::requests::{Input, RequestError};
use crate::message::{Forward, Read, Renewed, RequestIds};
use crate::view::View;
use crate::{Change, CommandKind, Entry, Index, Leadership, Level, MAX_BATCH_BYTES, MAX_COMMAND_BYTES, Machine};
use crate::{MemberId, Message, Output, Position, RequestId, Session, Term, Time};

/// Requests has no events. Its results are all [`Output`]s.
type Effects = crate::Effects<Infallible>;

/// An unanswered request is first sent again after this many heartbeats.
const RETRY_HEARTBEATS: u32 = 3;

/// At most this many bytes of unanswered writes are sent to the leader again in one go. For the remaining writes, this
/// member only asks the leader which ones are missing. On a slow link the first copy is most likely still on its way,
/// and more copies would only delay it.
const MAX_RESEND_BYTES: usize = 16 << 10;

/// After this many election timeouts without a leader, requests fail with `no leader` and do not wait for one.
const LEADERLESS_TIMEOUTS: u32 = 3;

/// What a client wants to have appended to the log.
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

/// How far a write has come on its way to the leader of the term to which it is addressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Delivery {
    /// The write has not been sent to that leader, or the leader has said that it is missing.
    Unsent,
    Sent,
    /// This member has asked the leader whether it has received the write.
    Asked,
    /// The leader has said that the write, a lease renewal, is committed.
    Committed,
}

/// A write or a membership change that has not been answered yet.
#[derive(Debug)]
struct PendingWrite {
    proposal: Proposal,
    kind: CommandKind,
    arrived: Time,
    /// The term to whose leader the write has been sent. No other term's leader can append the write. A lease renewal
    /// can be sent to the leaders of several terms, and this is the latest. `None` means that the write has yet to be
    /// sent to any leader, or can no longer be committed in the term to which it was sent.
    target_term: Option<Term>,
    delivery: Delivery,
    /// When to send the write again.
    retry: Time,
}

/// A linearizable read that may not be served yet.
#[derive(Debug)]
struct PendingRead {
    request_id: RequestId,
    arrived: Time,
    /// The index that must be committed before the read is served, once the leader has given it.
    index: Option<Index>,
}

/// The machine that tracks the open requests of this member's clients.
#[derive(Debug)]
pub struct Requests {
    pub(crate) view: View,
    session: Session,
    writes: BTreeMap<RequestId, PendingWrite>,
    /// The total size of the commands in `writes`.
    bytes: usize,
    /// The writes that the next [`Self::flush`] sends to the leader.
    unsent: Vec<RequestId>,
    /// The open reads, the oldest first.
    reads: VecDeque<PendingRead>,
    /// The id of the newest read for which a barrier has been requested from the leader, and the time of that request.
    barrier_requested: Option<(RequestId, Time)>,
    /// The index of the last entry that has been passed to the applier.
    committed: Index,
    /// The term of the last entry that has been passed to the applier, or 0 if none has been passed since the start.
    committed_term: Term,
    /// When this member last had a leader, or when it started. It matters only while no leader is known.
    leader_lost_at: Time,
    /// Whether an [`Input::Flush`] is already in this machine's mailbox.
    flush_queued: bool,
    /// When to check next for requests that must time out or be sent again. It is `None` while no request is open.
    next_check: Option<Time>,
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
            barrier_requested: None,
            committed,
            committed_term: Term(0),
            leader_lost_at: now,
            flush_queued: false,
            next_check: None,
        }
    }

    /// Whether this member must send the results of the lease renewals of `session` to the member that forwarded them.
    /// It must if it is the leader, the session is another member's, and the cluster is at feature level 6 or higher.
    pub fn must_answer_renewals(&self, session: Session) -> bool {
        self.view.leads() && self.view.membership.level() >= Level::RELEASE_0_6 && session != self.session
    }

    /// Notes that the next entry is committed, and is on its way to the applier. If the entry holds an open request of
    /// this member, returns that request's id. From then on the request cannot fail or time out.
    pub fn committed(&mut self, index: Index, entry: &Entry, out: &mut Effects) -> Option<RequestId> {
        assert_eq!(index, self.committed.next(), "committed entries must be consecutive");
        self.committed = index;
        let own = entry.request().filter(|&(session, _)| session == self.session);
        let request_id = own.map(|(_, request_id)| request_id).filter(|&request_id| self.remove_write(request_id));
        if entry.term > self.committed_term {
            // A new term has its first committed entry. The read barrier is requested again, because a leader drops the
            // read requests that reach it before it has appended the first entry of its term. The open writes of
            // earlier terms can never be committed, so they go to the new leader.
            (self.committed_term, self.barrier_requested) = (entry.term, None);
            for (&request_id, write) in &mut self.writes {
                if write.target_term.take_if(|target_term| *target_term < entry.term).is_some() {
                    write.delivery = Delivery::Unsent;
                    self.unsent.push(request_id);
                }
            }
            self.queue_flush(out);
        }
        self.release_reads(out);
        request_id
    }

    /// Notes that a peer's snapshot has replaced the state. A snapshot does not show which writes it includes, so every
    /// open write that the snapshot may include fails with [`RequestError::LeaderChanged`].
    pub fn restored(&mut self, position: Position, out: &mut Effects) {
        (self.committed, self.committed_term) = (position.index, position.term);
        let unknown = |write: &PendingWrite| write.target_term.is_some_and(|target_term| target_term <= position.term);
        let unknown: Vec<RequestId> =
            self.writes.iter().filter(|(_, write)| unknown(write)).map(|(&request_id, _)| request_id).collect();
        for request_id in unknown {
            self.remove_write(request_id);
            out.output(Output::Failed(request_id, RequestError::LeaderChanged));
        }
        self.release_reads(out);
    }

    /// Takes a client's write or membership change, and queues it to be sent to the leader, unless [`Self::admit`]
    /// refuses it.
    fn propose(&mut self, now: Time, request_id: RequestId, proposal: Proposal, out: &mut Effects) {
        let kind = match &proposal {
            Proposal::Command(command) => (self.view.codec.kind)(command),
            Proposal::Change(_) => CommandKind::Write,
        };
        if self.admit(now, request_id, proposal.len(), kind == CommandKind::Renewal, out) {
            self.bytes += proposal.len();
            let delivery = Delivery::Unsent;
            let write = PendingWrite { proposal, kind, arrived: now, target_term: None, delivery, retry: now };
            self.writes.insert(request_id, write);
            self.unsent.push(request_id);
        }
    }

    /// Passes on the leader's result for a lease renewal. The request stays open if the TTL of any lease is still
    /// unknown.
    fn on_renewed(&mut self, Renewed { request_id, seconds, .. }: Renewed, out: &mut Effects) {
        let is_open_renewal =
            |write: &&mut PendingWrite| write.kind == CommandKind::Renewal && write.delivery != Delivery::Committed;
        let Some(write) = self.writes.get_mut(&request_id).filter(is_open_renewal) else { return };
        write.delivery = Delivery::Committed;
        if seconds.iter().all(Option::is_some) {
            self.remove_write(request_id);
        }
        out.output(Output::Renewed(request_id, seconds));
    }

    /// Queues the writes that the leader says it has not received, so that they are sent again.
    fn on_missing(&mut self, RequestIds { term, request_ids, .. }: RequestIds, out: &mut Effects) {
        for request_id in request_ids {
            let was_asked =
                |write: &&mut PendingWrite| (write.target_term, write.delivery) == (Some(term), Delivery::Asked);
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

    /// Lets the host serve each read for which the index that the leader gave is committed, in the order of their
    /// arrival.
    fn release_reads(&mut self, out: &mut Effects) {
        let ready =
            self.reads.iter().take_while(|read| read.index.is_some_and(|index| index <= self.committed)).count();
        if ready > 0 {
            out.output(Output::Readable(self.reads.drain(..ready).map(|read| read.request_id).collect()));
        }
    }

    /// Whether this member has been without a leader for so long that requests must not wait for one.
    fn long_leaderless(&self, now: Time) -> bool {
        self.view.leadership.leader.is_none()
            && now - self.leader_lost_at >= self.view.settings.election_timeout * LEADERLESS_TIMEOUTS
    }

    /// Returns true if a new request can be taken, and then schedules the sending of the request and the check for its
    /// timeout. Otherwise fails the request. A lease renewal is taken even when too many requests are waiting.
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
            self.next_check.get_or_insert(now + settings.heartbeat);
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

    /// Sends the queued writes to the leader, and requests a barrier for the reads that need one. It does nothing while
    /// no leader is known.
    fn flush(&mut self, now: Time, out: &mut Effects) {
        let Leadership { term, leader: Some(leader), .. } = self.view.leadership else { return };
        let (session, retry) = (self.session, self.view.settings.heartbeat * RETRY_HEARTBEATS);
        let oldest_open_id = self.writes.keys().next().copied().unwrap_or_default();
        let (commands, changes, unanswered_ids) = Default::default();
        let blank = Forward { term, session, oldest_open_id, commands, changes, is_urgent: false, unanswered_ids };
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
                write.target_term = Some(term);
            }
            if *write.target_term.get_or_insert(term) != term {
                // The write went to an earlier leader, and may still be committed in that leader's term.
                undecided = true;
                continue;
            }
            // The next repeat waits at least as long as the write has waited so far. This backoff keeps repeats from
            // adding to an overload.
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
                Proposal::Command(_) if is_level_6 && is_repeat && repeated > MAX_RESEND_BYTES => {
                    write.delivery = Delivery::Asked;
                    ordinary.forward.unanswered_ids.push(request_id);
                }
                Proposal::Command(command) => ordinary.push(request_id, command, out),
            }
        }
        urgent.finish(false, out);
        // If writes that went to an earlier leader may still be committed, send a message even if it has no commands.
        // The leader then knows this member's session, and tells this member as soon as the first entry of the new term
        // is committed. From then on, this member may send those writes again.
        ordinary.finish(undecided, out);
        if let Some(&PendingRead { request_id, index: None, .. }) = self.reads.back()
            && self.barrier_requested.is_none_or(|(newest, when)| newest < request_id || now - when >= retry)
        {
            self.barrier_requested = Some((request_id, now));
            out.send(leader, Message::Read(Read { term, session, request_id }));
        }
    }

    /// Fails the requests that have timed out, and the ones that have waited too long for a leader. A write that has
    /// been sent may still take effect, so it never fails with `no leader`.
    fn expire(&mut self, now: Time, out: &mut Effects) {
        let stops_waiting = self.long_leaderless(now);
        let timeout = self.view.settings.request_timeout;
        let error_without_effect =
            if self.view.leadership.leader.is_none() { RequestError::NoLeader } else { RequestError::TimedOut };
        self.writes.retain(|&request_id, write| {
            let expired = now - write.arrived >= timeout || (stops_waiting && write.target_term.is_none());
            if expired {
                self.bytes -= write.proposal.len();
                let error = if write.target_term.is_some() { RequestError::TimedOut } else { error_without_effect };
                out.output(Output::Failed(request_id, error));
            }
            !expired
        });
        while let Some(read) = self.reads.front().filter(|read| stops_waiting || now - read.arrived >= timeout) {
            out.output(Output::Failed(read.request_id, error_without_effect));
            self.reads.pop_front();
        }
    }
}

/// Packs commands for the leader into messages of bounded size.
struct Batcher {
    leader: MemberId,
    /// The message that is being filled.
    forward: Forward,
    bytes: usize,
}

impl Batcher {
    fn new(leader: MemberId, forward: Forward) -> Self {
        Self { leader, forward, bytes: 0 }
    }

    /// Adds a command to the message. If the command does not fit, the message is sent first, and a new one is begun.
    fn push(&mut self, request_id: RequestId, command: &Bytes, out: &mut Effects) {
        let size = command.len() + Entry::OVERHEAD;
        if self.bytes > 0 && self.bytes + size > MAX_BATCH_BYTES {
            let commands = std::mem::take(&mut self.forward.commands);
            out.send(
                self.leader,
                Message::Forward(Forward { commands, unanswered_ids: Vec::new(), ..self.forward.clone() }),
            );
            self.bytes = 0;
        }
        self.bytes += size;
        self.forward.commands.push((request_id, command.clone()));
    }

    fn finish(self, even_if_empty: bool, out: &mut Effects) {
        if even_if_empty || self.bytes > 0 || !self.forward.unanswered_ids.is_empty() {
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
                    self.leader_lost_at = now;
                }
                self.view.leadership = leadership;
                self.barrier_requested = None;
                self.unsent = self.writes.keys().copied().collect();
                self.flush(now, out);
            }
            Input::Membership(membership) => self.view.membership = membership,
            Input::Missing(missing) if missing.session == self.session => self.on_missing(missing, out),
            Input::Renewed(renewed) if renewed.session == self.session => self.on_renewed(renewed, out),
            Input::Busy(RequestIds { term, session, request_ids }) if session == self.session => {
                for request_id in request_ids {
                    if self.writes.get(&request_id).is_some_and(|write| write.target_term == Some(term)) {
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
            // The route to the leader has changed, so the open requests may be lost. They are sent again at the next
            // periodic check and not at once, so that a link which flaps causes at most one repeat in each heartbeat.
            Input::Rerouted => {
                self.writes.values_mut().for_each(|write| write.retry = now);
                self.barrier_requested = None;
            }
            Input::Flush => {
                self.flush_queued = false;
                self.flush(now, out);
            }
            Input::Busy(_) | Input::Missing(_) | Input::Renewed(_) | Input::ReadAt(..) => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.next_check
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        if self.next_check.is_none_or(|due| due > now) {
            return;
        }
        self.expire(now, out);
        let due = |write: &PendingWrite| write.target_term.is_none() || write.retry <= now;
        self.unsent = self.writes.iter().filter(|(_, write)| due(write)).map(|(&request_id, _)| request_id).collect();
        self.flush(now, out);
        let waiting = !self.writes.is_empty() || !self.reads.is_empty();
        self.next_check = waiting.then(|| now + self.view.settings.heartbeat);
    }
}
