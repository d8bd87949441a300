//! What Election receives, and what it reports.

use std::sync::Arc;
use std::time::Duration;

pub use super::votes::{AfterFence, Grants, Successor};
use crate::{Ballot, MemberId, Membership, Message, Mode, Position, Term};

#[derive(Clone, Debug)]
pub enum Input {
    /// A peer has sent a pre-vote, a vote, a ping, or a reply to one of those.
    Peer(MemberId, Message),
    /// Another machine has received a message of a higher term than it knows. Election raises the term, and delivers
    /// the message again once that term is durable.
    HigherTerm(MemberId, Message),
    /// Replication replies to a `Fence`: from now on it refuses entries of terms below `term`, and its log ends at
    /// `last`.
    Fenced { term: Term, last: Position, purpose: AfterFence },
    /// The log writer has synced this term and vote.
    Saved(Ballot),
    /// Replication has a new membership in force.
    Membership(Arc<Membership>),
    /// Replication has received entries or a heartbeat from the leader.
    LeaderHeard {
        term: Term,
        leader: MemberId,
        mode: Mode,
        /// The longest gap between two of the leader's messages since the previous `LeaderHeard`.
        gap: Duration,
    },
    /// The network has a sign that this peer's process has died, such as a closed port. The duration is the round trip
    /// to the peer, within which a peer that is alive can answer a ping.
    PeerMayBeDead(MemberId, Duration),
    /// Commit has seen that a majority still follows this leader.
    QuorumHeard(Term),
    /// Replication has found that this member must stop leading this term.
    StepDown(Term),
    /// An operator asks this member, if it leads, to hand over its leadership. A hand-over is Raft's leadership
    /// transfer.
    HandOver(Successor),
    /// This member is about to stop. It hands over its leadership if it leads, and does not campaign again.
    Retire,
    /// Starts a campaign at once, without a pre-vote. The simulator uses this to script elections.
    Campaign,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// This member has taken a new role.
    Role(RoleName),
    /// This member has raised its term and is asking for votes.
    Campaign,
    /// This follower suspects that its leader has failed, before the election timeout has run out.
    LeaderSuspected(MemberId),
    /// This member is trying to found the cluster, and these members have not granted their pre-votes.
    AwaitsFounders(Vec<MemberId>),
    /// This peer has asked more than once for a pre-vote to found the cluster. Founding needs every member, so the
    /// repeat shows that some other member has not granted its pre-vote.
    AwaitsFounding(MemberId),
    /// This member must not found a cluster, and has learnt of none for several election timeouts.
    AwaitsCluster,
    /// This member has had no leader for several election timeouts, and these voters have not granted it a pre-vote
    /// that counts.
    AwaitsVoters(Vec<MemberId>),
    /// These voters have lost their data folders, and the remaining voters are not a majority.
    MajorityLost(Vec<MemberId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoleName {
    Follower,
    PreCandidate,
    Candidate,
    Leader,
}
