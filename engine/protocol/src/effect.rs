//! The trait that all machines implement, and the effects that a machine asks its host to carry out.

use std::fmt::Debug;
use std::sync::Arc;

use crate::mail::requests::RequestError;
use crate::mail::{commit, consistency, election, relay, replication, requests};
use crate::{
    Entry, Index, MemberId, Membership, Message, Position, RequestId, SnapshotFormat, SnapshotHeader, SnapshotTask,
};
use crate::{StopReason, Term, Time, Write};

/// A pure state machine, which does no I/O and reads no clock.
///
/// The host must keep each mailbox in first-in, first-out order. It must also queue all the effects of one step before
/// it runs the next step of any machine of the same member, so that no message overtakes the message that caused it.
pub trait Machine {
    type Input;
    /// What this machine reports for the host to count or log.
    type Event;

    /// Handles one input from the machine's mailbox, and adds what must be done to `out`.
    fn handle(&mut self, now: Time, input: Self::Input, out: &mut Effects<Self::Event>);

    /// The time at which the host must next call [`Machine::tick`].
    fn deadline(&self) -> Option<Time>;

    /// Does the work whose time has come. Calling it early is harmless.
    fn tick(&mut self, now: Time, out: &mut Effects<Self::Event>);
}

/// Something that a machine asks its host to do. The first six variants put an input into a machine's mailbox.
#[derive(Clone, Debug)]
pub enum Effect {
    Election(election::Input),
    Replication(replication::Input),
    Relay(relay::Input),
    Commit(commit::Input),
    Requests(requests::Input),
    ConsistencyCheck(consistency::Input),
    /// Passes on a result of consensus, such as committed entries. The result goes through the mailbox of Requests, so
    /// that it keeps its order with that machine's inputs.
    Output(Output),
    /// Sends a message on the direct links to these peers. The message may be lost.
    Transmit {
        to: Vec<MemberId>,
        message: Message,
    },
    /// Queues a write for the log writer.
    Write(Write),
    /// Queues the file work of catching up, or of repairing values.
    Snapshot(SnapshotTask),
    /// Drops a large value on another thread, because freeing it would hold up consensus.
    Free(Arc<dyn Debug + Send + Sync>),
    /// Stops the member.
    Stop(StopReason),
}

/// A result of consensus, for the member's state or for its clients.
#[derive(Clone, Debug)]
pub enum Output {
    /// These entries, which start at index `first`, are committed. The host passes each to `Requests::committed`, and
    /// applies them in order.
    Apply { first: Index, entries: Vec<Entry> },
    /// The host saves a snapshot of the state as it is after the entries of all earlier [`Self::Apply`] outputs. The
    /// host saves in the background, and reports the result as a [`crate::SnapshotOutcome`].
    SaveSnapshot(SnapshotHeader, SnapshotFormat),
    /// A peer's snapshot has been received. The host replaces its state with that snapshot if it is `needed`, and drops
    /// the snapshot if the log has caught up meanwhile.
    Restore { position: Position, needed: bool },
    /// The membership has changed. The host keeps links to the members of the `newest` and of the `committed`
    /// membership, and shows clients the committed one.
    Members { newest: Arc<Membership>, committed: Arc<Membership> },
    /// This committed membership has been synced to disk. If it does not list this member, the member may now stop.
    MembershipSaved(Arc<Membership>),
    /// These reads may be served from the local state, once the entries of all earlier [`Self::Apply`] outputs are
    /// applied.
    Readable(Vec<RequestId>),
    /// The leader has committed this lease renewal, although this member's log may not hold it yet. The list has the
    /// TTL of each lease. If a TTL is `None`, which means unknown, the request stays open until its entry is committed
    /// on this member.
    Renewed(RequestId, Vec<Option<i64>>),
    /// A client's request has failed with this error.
    Failed(RequestId, RequestError),
}

/// What one step of a machine produces: effects to carry out, and events of that machine's own type to count or log.
#[derive(Debug)]
pub struct Effects<Event> {
    effects: Vec<Effect>,
    events: Vec<Event>,
}

impl<Event> Default for Effects<Event> {
    fn default() -> Self {
        Self { effects: Vec::new(), events: Vec::new() }
    }
}

impl Effect {
    /// Addresses a peer's message to the machine that handles it.
    pub fn deliver(from: MemberId, message: Message) -> Self {
        use Message::*;
        match message {
            PreVote(_) | PreVoteReply(_) | Vote(_) | VoteReply(_) | StaleTerm(_) | TimeoutNow(_) | Ping(_)
            | Pong(_) | PingRequest(_) => Self::Election(election::Input::Peer(from, message)),
            Append(_) | Accepted(_) | Refused(_) | Forward(_) | Pull(_) | PullReply(_) | NeedSnapshot(_) | Fetch(_)
            | Chunk(_) | SnapshotCorrupt(_) | ValueRequest(_) | ValueReply(_) | Registration(_) => {
                Self::Replication(replication::Input::Peer(from, message))
            }
            Round(_) | Digest(_) | Links { .. } | Relayed(_) => Self::Relay(relay::Input::Peer(from, message)),
            Committed(_) | Read(_) | ReadReply(..) | Report(_) | PartialCount(_) => {
                Self::Commit(commit::Input::Peer(from, message))
            }
            HashRequest(_) | HashReply(_) => Self::ConsistencyCheck(consistency::Input::Peer(from, message)),
            Busy(busy) => Self::Requests(requests::Input::Busy(busy)),
            Missing(missing) => Self::Requests(requests::Input::Missing(missing)),
            Renewed(renewed) => Self::Requests(requests::Input::Renewed(renewed)),
        }
    }
}

impl Write {
    /// Whether this write holds a membership, and so shows that a cluster has been founded.
    pub fn shows_cluster(&self) -> bool {
        match self {
            Self::Entries { entries, .. } => entries.iter().any(|entry| entry.membership().is_some()),
            other => matches!(other, Self::Membership(_)),
        }
    }

    /// Whether a group of writes must be synced. A group that only updates the commit index, or how much of the
    /// log to keep, needs no sync.
    pub fn needs_sync(group: &[Self]) -> bool {
        group.iter().any(|write| !matches!(write, Self::Commit(_) | Self::Keep(_)))
    }

    /// The effects that tell the machines that a group of writes has been synced. Consecutive writes of entries produce
    /// only one effect, because reporting the last entry as synced covers the earlier entries too.
    pub fn completions(group: &[Self]) -> impl Iterator<Item = Effect> + '_ {
        group.iter().enumerate().filter_map(|(at, write)| match (write, group.get(at + 1)) {
            (Self::Ballot(ballot), _) => Some(Effect::Election(election::Input::Saved(*ballot))),
            (Self::Membership(membership), _) => Some(Effect::Output(Output::MembershipSaved(membership.clone()))),
            (Self::Entries { .. }, Some(Self::Entries { .. }))
            | (Self::Trim(_) | Self::Reset(_) | Self::Commit(_) | Self::Keep(_), _) => None,
            (Self::Entries { receipt, .. }, _) => Some(Effect::Replication(replication::Input::Synced(*receipt))),
        })
    }
}

impl<Event> Effects<Event> {
    pub fn drain(&mut self) -> impl Iterator<Item = Effect> + '_ {
        self.effects.drain(..)
    }

    pub fn drain_events(&mut self) -> impl Iterator<Item = Event> + '_ {
        self.events.drain(..)
    }

    /// Runs a step of a machine that has another event type. The step's effects are added to these, and its events are
    /// added after `convert` has changed their type. This serves a host that keeps one list for all its machines.
    pub fn collect<Other, T>(
        &mut self,
        convert: impl Fn(Other) -> Event,
        step: impl FnOnce(&mut Effects<Other>) -> T,
    ) -> T {
        let mut other = Effects { effects: std::mem::take(&mut self.effects), events: Vec::new() };
        let result = step(&mut other);
        self.effects = other.effects;
        self.events.extend(other.events.into_iter().map(convert));
        result
    }

    pub fn push(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub fn is_empty(&self) -> bool {
        self.effects.is_empty() && self.events.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.effects.len()
    }

    /// Inserts the effects of `earlier` at position `at`, so that they are carried out before the effects that were
    /// added from there on. The events of `earlier` are dropped.
    pub(crate) fn insert(&mut self, at: usize, earlier: Self) {
        self.effects.splice(at..at, earlier.effects);
    }

    pub(crate) fn election(&mut self, input: election::Input) {
        self.push(Effect::Election(input));
    }

    pub(crate) fn replication(&mut self, input: replication::Input) {
        self.push(Effect::Replication(input));
    }

    pub(crate) fn relay(&mut self, input: relay::Input) {
        self.push(Effect::Relay(input));
    }

    pub(crate) fn commit(&mut self, input: commit::Input) {
        self.push(Effect::Commit(input));
    }

    pub(crate) fn requests(&mut self, input: requests::Input) {
        self.push(Effect::Requests(input));
    }

    pub(crate) fn output(&mut self, output: Output) {
        self.push(Effect::Output(output));
    }

    pub(crate) fn event(&mut self, event: Event) {
        self.events.push(event);
    }

    /// Sends a message to any member, including this one. Relay chooses the route.
    pub(crate) fn send(&mut self, to: MemberId, message: Message) {
        self.send_all(vec![to], message);
    }

    pub(crate) fn send_all(&mut self, to: Vec<MemberId>, message: Message) {
        self.relay(relay::Input::Send { to, message });
    }

    /// Applies Raft's rules on terms to a peer's message, and returns the message only if it is of the current `term`.
    ///
    /// A message of a higher term goes to Election, which delivers it again once that term is durable. A message of a
    /// lower term is dropped. If that message is an AppendEntries, its leader is told the current term.
    pub(crate) fn admit(&mut self, term: Term, from: MemberId, message: Message) -> Option<Message> {
        if message.term() == term {
            return Some(message);
        }
        if message.term() > term {
            self.election(election::Input::HigherTerm(from, message));
        } else if let Message::Append(append) | Message::Round(append) = message {
            self.send(append.leader, Message::StaleTerm(term));
        }
        None
    }
}
