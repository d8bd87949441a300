//! What Commit receives, and what it reports.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Leadership;
pub use super::progress::ProgressVector;
use crate::message::Votes;
use crate::{Index, MemberId, Membership, Message, Position, Round, Term};

/// An input that names a term is dropped unless that term is the current one.
#[derive(Clone, Debug)]
pub enum Input {
    /// A peer has sent a progress report, a partial count, a commit index, a read request, or the reply to a read.
    Peer(MemberId, Message),
    /// Election announces a new term or leader.
    Leadership(Leadership),
    /// Replication gives the newest membership, and every membership that is in force from the commit index on.
    Membership(Arc<Membership>, Vec<Arc<Membership>>),
    /// Replication says how far this member's own log has come.
    OwnProgress(LogProgress),
    /// Replication on the leader passes on a follower's acknowledgement: its synced index, and the last round it saw.
    Progress(Term, MemberId, (Index, Round)),
    /// Replication on the leader passes on how far a follower's log reached when the follower's process started, and
    /// the last round that the follower saw. Commit uses this only to detect that the follower has lost acknowledged
    /// entries, and does not count it as an acknowledgement. A follower's offer of a feature level is passed on in the
    /// same way.
    RestartReport(Term, MemberId, (Index, Round)),
    /// Replication on a follower passes on the leader's commit index.
    LeaderCommit(Term, Index),
    /// The commit votes that came with a round or a direct message, in mode `gossip-commit`.
    Votes(Term, Votes),
    /// Replication on the leader says that the rounds up to `round` have sent out the log up to `index`. The `writers`
    /// are the members whose clients have a command in that round.
    Carried { term: Term, round: Round, index: Index, writers: BTreeSet<MemberId> },
    /// Relay gives this follower's parent and children in the tree that the latest round took.
    TreePosition { term: Term, parent: MemberId, children: Vec<MemberId> },
    /// Another machine asks Commit to complete a message and send it. Commit adds this member's commit votes to an
    /// AppendEntries, and its commit index to a digest.
    CompleteAndSend { to: Vec<MemberId>, message: Message },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// This leader gives the number of entries that each other member has yet to acknowledge.
    Lag(Vec<(MemberId, usize)>),
    /// This leader has found that a member holds fewer entries than it has acknowledged.
    LogRegressed { member: MemberId, acknowledged: Index, holds: Index },
}

/// How far this member's own log has come in one term.
#[derive(Clone, Copy, Debug, Default)]
pub struct LogProgress {
    pub term: Term,
    /// The last entry that is known to match the leader's log.
    pub matched: Position,
    /// The last entry that matches the leader's log and is synced.
    pub held: Position,
    /// The last round that this member has seen.
    pub round: Round,
    /// Whether the membership in force at `matched` records the id of this member's current data folder. If not, this
    /// member's acknowledgements do not count towards a majority, because the folder may lack the votes and entries
    /// that the member's previous folder held.
    pub is_registered: bool,
}
