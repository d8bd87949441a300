//! What a machine asks of the world, and the shape that all machines share.

use std::sync::Arc;
use std::time::Duration;

use crate::requests::RequestError;
use crate::{Entry, Index, MemberId, Message, Mode, RequestId, Term, Time, Write};
use crate::{Level, Membership, Position, SnapshotHead, SnapshotTask};
use crate::{commit, consistency, election, relay, replication, requests};

/// A pure state machine. Its host keeps its mailbox first-in, first-out, and queues all the effects of one step
/// before it runs the next step of any machine of that member, so that no message overtakes its own cause.
pub trait Machine {
    type Input;

    fn handle(&mut self, now: Time, input: Self::Input, out: &mut Effects);

    /// When [`Machine::tick`] is next due.
    fn deadline(&self) -> Option<Time>;

    /// Does what is due. An early call is harmless.
    fn tick(&mut self, now: Time, out: &mut Effects);
}

/// A durable term and what is known of its leader, as Election announces it to the other machines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leadership {
    pub term: Term,
    pub leader: Option<MemberId>,
    pub mode: Mode,
}

#[derive(Clone, Debug)]
pub enum Effect {
    Election(election::Input),
    Replication(replication::Input),
    Relay(relay::Input),
    Commit(commit::Input),
    Requests(requests::Input),
    ConsistencyCheck(consistency::Input),
    /// Sends on direct links. The message may be lost.
    Transmit {
        to: Vec<MemberId>,
        message: Message,
    },
    Write(Write),
    /// Committed entries, to be shown to [`requests::Requests::committed`] and applied, in order.
    Apply {
        first: Index,
        entries: Vec<Entry>,
    },
    /// For the applier: save the state as it is now, in the background, and report [`crate::SnapshotNews`].
    Capture(SnapshotHead),
    /// For the applier: take the state of the snapshot just received, if it is still `needed`, and drop it otherwise.
    Restore {
        position: Position,
        needed: bool,
    },
    /// For the host: keep links to the members of both memberships, and show clients the committed one.
    Members {
        newest: Arc<Membership>,
        committed: Arc<Membership>,
    },
    /// For the host: this membership is on the disk. If it leaves this member out the host stops, and if it
    /// gives it another id the host starts again.
    MembershipSaved(Arc<Membership>),
    Snapshot(SnapshotTask),
    /// To be dropped on another thread.
    Free(replication::Dropped),
    /// These reads may be served from the local state, once the entries handed over before this are applied.
    Readable(Vec<RequestId>),
    /// The leader has committed this renewal, and this member's log may not hold it yet. If the seconds of every lease
    /// are known the request has ended. Otherwise it goes on until the entry is committed here.
    Renewed(RequestId, Vec<Option<i64>>),
    Failed(RequestId, RequestError),
    Event(Event),
}

/// Something to count or to log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Role(election::RoleName),
    Campaign,
    /// This follower takes its leader for dead, before the election timeout.
    LeaderSuspected(MemberId),
    /// A round was started, or seen for the first time.
    Round,
    Repeat,
    Repair,
    /// A message was passed on for another member.
    Relayed,
    TreeChanged,
    /// On the leader: this relay keeps answering rounds slowly, so it becomes a leaf of the tree.
    SlowRelay(MemberId),
    Topology(relay::Topology),
    /// A peer's membership lacks this member, which has never been in one.
    NotListed,
    /// A peer's membership, entries or snapshot do not follow from what this member has committed, and are ignored.
    OtherIncarnation,
    /// A peer's state differs from this member's at an index.
    Disagreed(MemberId, Index),
    /// These founders have not consented, so there is no cluster yet.
    AwaitsFounders(Vec<MemberId>),
    /// This founder has asked for consent again, so some other has not given it.
    AwaitsFounding(MemberId),
    /// These voters have lost their data folders, and the rest are no majority.
    MajorityLost(Vec<MemberId>),
    /// On the leader: a member holds less of the log than it has acknowledged.
    LogRegressed {
        member: MemberId,
        acknowledged: Index,
        holds: Index,
    },
    Halt(Halt),
    /// On the leader: how many entries each member is known to lack.
    Lag(Vec<(MemberId, usize)>),
    Committed {
        entries: usize,
        latency: Duration,
    },
}

/// Why a member must stop serving at once, and keep its files as they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// A majority agrees on another state at this entry.
    Diverged(Index),
    /// A peer's log has another entry in the place of this one, where Raft allows none.
    Conflict(MemberId, Position),
    /// The cluster's feature level is beyond this binary.
    Level(Level),
}

#[derive(Debug, Default)]
pub struct Effects(Vec<Effect>);

impl Effect {
    /// Addresses a peer's message to the machine that handles it.
    pub fn deliver(from: MemberId, message: Message) -> Self {
        use Message::*;
        match message {
            PreVote(_) | PreVoteReply(_) | Vote(_) | VoteReply(_) | Stale(_) | TakeOver(_) | Ping(_) | Pong(_)
            | PingRequest(_) => Self::Election(election::Input::Peer(from, message)),
            Append(_) | Accepted(_) | Refused(_) | Forward(_) | Pull(_) | PullReply(_) | Behind(_) | Fetch(_)
            | Chunk(_) | Spoiled(_) | Introduction(_) => Self::Replication(replication::Input::Peer(from, message)),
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
    /// Whether it holds a membership, and so shows that a cluster has been founded.
    pub fn shows_cluster(&self) -> bool {
        match self {
            Self::Entries { entries, .. } => entries.iter().any(|entry| entry.membership().is_some()),
            other => matches!(other, Self::Membership(_)),
        }
    }

    pub fn needs_sync(group: &[Self]) -> bool {
        group.iter().any(|write| !matches!(write, Self::Commit(_)))
    }

    /// The messages to deliver once a group of writes is synced. A receipt covers the entries before it.
    pub fn completions(group: &[Self]) -> impl Iterator<Item = Effect> + '_ {
        group.iter().enumerate().filter_map(|(place, write)| match (write, group.get(place + 1)) {
            (Self::Ballot(ballot), _) => Some(Effect::Election(election::Input::Saved(*ballot))),
            (Self::Membership(membership), _) => Some(Effect::MembershipSaved(membership.clone())),
            (Self::Entries { .. }, Some(Self::Entries { .. }))
            | (Self::Trim(_) | Self::Reset(_) | Self::Commit(_), _) => None,
            (Self::Entries { receipt, .. }, _) => Some(Effect::Replication(replication::Input::Synced(*receipt))),
        })
    }
}

impl Effects {
    pub fn drain(&mut self) -> impl Iterator<Item = Effect> + '_ {
        self.0.drain(..)
    }

    pub fn push(&mut self, effect: Effect) {
        self.0.push(effect);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Puts `earlier` before the effects from `place` on.
    pub(crate) fn insert(&mut self, place: usize, earlier: Self) {
        self.0.splice(place..place, earlier.0);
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

    pub(crate) fn event(&mut self, event: Event) {
        self.push(Effect::Event(event));
    }

    /// Sends to any member, this one included. Relay finds the way.
    pub(crate) fn send(&mut self, to: MemberId, message: Message) {
        self.send_all(vec![to], message);
    }

    pub(crate) fn send_all(&mut self, to: Vec<MemberId>, message: Message) {
        self.relay(relay::Input::Send { to, message });
    }

    /// Lets through only a message of `term`. One of a higher term goes to Election, which delivers it again once
    /// that term is durable. A leader of a lower term is told so.
    pub(crate) fn admit(&mut self, term: Term, from: MemberId, message: Message) -> Option<Message> {
        if message.term() == term {
            return Some(message);
        }
        if message.term() > term {
            self.election(election::Input::HigherTerm(from, message));
        } else if let Message::Append(append) | Message::Round(append) = message {
            self.send(append.leader, Message::Stale(term));
        }
        None
    }
}
