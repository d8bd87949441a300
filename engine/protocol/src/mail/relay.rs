//! What Relay receives, and what it reports.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Leadership;
use super::progress::ProgressVector;
use crate::message::Append;
use crate::{Index, MemberId, Membership, Message, Round, Term};

/// An input that names a term is dropped unless that term is the current one.
#[derive(Clone, Debug)]
pub enum Input {
    /// A peer has sent a round, a digest, rows of the link map, or a message to be passed on.
    Peer(MemberId, Message),
    /// Election announces a new term or leader.
    Leadership(Leadership),
    /// The host asks for an [`Event::Topology`].
    ReportTopology,
    /// Replication has a new membership in force.
    Membership(Arc<Membership>),
    /// Replication needs a snapshot, and asks which peers to fetch it from. The peer named here is known to have one.
    FindSources(MemberId),
    /// Another machine sends a message to these members. Relay chooses the route to each.
    Send { to: Vec<MemberId>, message: Message },
    /// Commit on the leader sends a message into the zone of the member `zone_of`. The message goes to that zone's
    /// head, which is the member through which the tree enters the zone.
    SendToHead { zone_of: MemberId, message: Message },
    /// The network says that the direct link to a peer is up, with this round trip, or that it is down.
    Link(MemberId, Option<Duration>),
    /// The network says that the peer has stopped acknowledging packets, although the link has not timed out yet.
    Silent(MemberId),
    /// Election asks Relay to ping the leader of this term through other members.
    PingIndirectly(MemberId, Term),
    /// New entries or a read are waiting for the leader's next round.
    RoundWanted(Term),
    /// This many commands will join the leader's log when the next round starts.
    CommandsWaiting(Term, usize),
    /// Replication supplies the content of the round that Relay has just started.
    RoundFilled {
        term: Term,
        /// This is `None` in mode `raft`, where Replication sends to each follower itself.
        append: Option<Append>,
        /// The last log index that this round or an earlier one has sent out.
        sent_through: Index,
        /// Whether the log has entries that did not fit into this round.
        more: bool,
    },
    /// The leader's Commit machine reports the commit index, and the last round that a majority has answered. The pacer
    /// uses both to decide when the next round starts.
    QuorumReached { term: Term, commit: Index, confirmed: Round },
    /// The leader's Commit machine reports the progress of every member, from which Relay finds the relays that have
    /// failed.
    ProgressVector(Term, ProgressVector),
    /// The leader's Commit machine reports how long each member has taken to acknowledge rounds since the previous
    /// `Delays`.
    Delays(Term, BTreeMap<MemberId, Duration>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// This member has started a round, or has received one for the first time.
    Round,
    /// This member has received a round that it had already received.
    Repeat,
    /// This member has passed on a message between two other members.
    Relayed,
    /// This leader has replaced its tree.
    TreeChanged,
    /// This leader has made the member a leaf of the tree, because it kept acknowledging rounds slowly.
    SlowRelay(MemberId),
    /// The reply to [`Input::ReportTopology`].
    Topology(Topology),
}

/// The cluster's links as one member knows them. In modes other than `tree`, a member knows only its own links.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Topology {
    /// The edges of the leader's tree, each as a parent and a child.
    pub tree: Vec<(MemberId, MemberId)>,
    /// The links that are down, each as the member that reports it and the peer at the other end.
    pub down: Vec<(MemberId, MemberId)>,
    /// The links with a much longer round trip than others, each as the member that reports it and the peer at the
    /// other end.
    pub slow: Vec<(MemberId, MemberId)>,
}
