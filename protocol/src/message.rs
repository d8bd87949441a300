//! What members say to each other. The one-letter names are the tags on the wire.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::commit::Votes;
use crate::relay::{Row, Subtree};
use crate::{Entry, Index, MemberId, Mode, Position, Round, Session, Term, Ticket};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// Would you vote for me in this term? It changes nobody's term.
    #[serde(rename = "p")]
    PreVote(Candidacy),
    #[serde(rename = "P")]
    PreVoteReply(Verdict),
    #[serde(rename = "v")]
    Vote(Candidacy),
    #[serde(rename = "V")]
    VoteReply(Verdict),
    /// A direct AppendEntries: always answered, never passed on.
    #[serde(rename = "a")]
    Append(Append),
    /// An AppendEntries that is passed on.
    #[serde(rename = "r")]
    Round(Append),
    #[serde(rename = "y")]
    Accepted(Progress),
    #[serde(rename = "n")]
    Refused(Refusal),
    /// The receiver's term is over.
    #[serde(rename = "s")]
    Stale(Term),
    #[serde(rename = "f")]
    Forward(Forward),
    /// The leader has too much uncommitted, and will never append these commands.
    #[serde(rename = "b")]
    Busy(Busy),
    /// Tells a member that waits for its own write of the commit index.
    #[serde(rename = "c")]
    Committed(Notice),
    #[serde(rename = "q")]
    Read(Read),
    /// The read is safe once the index is applied.
    #[serde(rename = "Q")]
    ReadReply(Read, Index),
    /// The leader asks its successor to campaign.
    #[serde(rename = "h")]
    TakeOver(Term),
    /// Progress on its way up the tree.
    #[serde(rename = "u")]
    Report(Report),
    #[serde(rename = "d")]
    Digest(Digest),
    /// Rows of the link map. The `whole` map answers a digest, and is answered with the rows that it lacks.
    #[serde(rename = "l")]
    Links { rows: Vec<Row>, whole: bool },
    #[serde(rename = "g")]
    Pull(Pull),
    #[serde(rename = "G")]
    Supply(Supply),
    /// A message for members to which its origin has no direct link.
    #[serde(rename = "x")]
    Relayed(Relayed),
}

record! {
    #[derive(Copy)]
    pub struct Candidacy {
        pub term: Term,
        pub last: Position,
        /// The leader asked for this candidacy, so hearing that leader is no reason to refuse it.
        pub invited: bool,
    }
}

record! {
    #[derive(Copy)]
    pub struct Verdict {
        /// The term asked for when granted, and otherwise the voter's own.
        pub term: Term,
        pub granted: bool,
    }
}

record! {
    pub struct Append {
        pub term: Term,
        pub leader: MemberId,
        pub mode: Mode,
        /// This round, or in a direct message the last one that the leader started.
        pub round: Round,
        pub previous: Position,
        pub entries: Vec<Entry>,
        pub commit: Index,
        /// In a direct message: counts, from 1, the times that the leader went back for this follower.
        pub attempt: u32,
        /// In mode `gossip-commit`: the sender's own votes.
        pub votes: Option<Votes>,
        /// In mode `tree`: where the receiver is to pass it on.
        pub below: Subtree,
    }
}

record! {
    #[derive(Copy, Default)]
    pub struct Progress {
        pub term: Term,
        /// The member has synced the leader's log up to here.
        pub index: Index,
        /// The last round that it saw.
        pub round: Round,
    }
}

record! {
    /// Says where a log stands, so that one step finds where to go on from.
    #[derive(Copy)]
    pub struct Refusal {
        pub term: Term,
        /// The log is known to equal the leader's up to here, synced or not.
        pub matched: Index,
        pub last: Position,
        pub round: Round,
        /// That of the refused message; 0 for a round.
        pub attempt: u32,
    }
}

record! {
    /// Commands for the leader of exactly this term, which appends each at most once.
    pub struct Forward {
        pub term: Term,
        pub session: Session,
        /// The session no longer waits for any lower ticket.
        pub floor: Ticket,
        pub commands: Vec<(Ticket, Bytes)>,
    }
}

record! {
    pub struct Busy {
        pub term: Term,
        pub session: Session,
        pub tickets: Vec<Ticket>,
    }
}

record! {
    #[derive(Copy)]
    pub struct Notice {
        pub term: Term,
        pub commit: Index,
    }
}

record! {
    /// Asks for a barrier for all reads of a session up to a ticket.
    #[derive(Copy)]
    pub struct Read {
        pub term: Term,
        pub session: Session,
        pub ticket: Ticket,
    }
}

record! {
    pub struct Report {
        pub term: Term,
        /// The sender's whole subtree has answered this round, but for members that it no longer waits for.
        pub through: Round,
        /// For each member: the index that it has matched and synced, and the last round that it saw.
        pub progress: Vec<(MemberId, Index, Round)>,
    }
}

record! {
    #[derive(Copy)]
    pub struct Digest {
        pub term: Term,
        pub commit: Index,
        /// The checksum of the sender's link map.
        pub links: u32,
    }
}

record! {
    #[derive(Copy)]
    pub struct Pull {
        pub term: Term,
        pub matched: Index,
        pub last: Position,
        /// Asks for the receiver's own log, and not for a leader's.
        pub loan: bool,
    }
}

record! {
    pub struct Supply {
        pub term: Term,
        pub previous: Position,
        pub entries: Vec<Entry>,
        pub commit: Index,
        /// How far the sender can supply.
        pub end: Position,
        pub loan: bool,
    }
}

record! {
    pub struct Relayed {
        pub origin: MemberId,
        pub to: Vec<MemberId>,
        /// How many more times it may be passed on.
        pub hops: u8,
        pub message: Box<Message>,
    }
}

/// The stream that a message takes. Each keeps its order, and the earlier ones go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Control,
    Entries,
    Bulk,
}

impl Message {
    pub fn term(&self) -> Term {
        match self {
            Self::PreVote(candidacy) | Self::Vote(candidacy) => candidacy.term,
            Self::PreVoteReply(verdict) | Self::VoteReply(verdict) => verdict.term,
            Self::Append(append) | Self::Round(append) => append.term,
            Self::Accepted(progress) => progress.term,
            Self::Refused(refusal) => refusal.term,
            Self::Stale(term) | Self::TakeOver(term) => *term,
            Self::Report(report) => report.term,
            Self::Digest(digest) => digest.term,
            Self::Pull(pull) => pull.term,
            Self::Supply(supply) => supply.term,
            // These belong to no term.
            Self::Links { .. } | Self::Relayed(_) => Term(0),
            Self::Forward(forward) => forward.term,
            Self::Busy(busy) => busy.term,
            Self::Committed(notice) => notice.term,
            Self::Read(read) | Self::ReadReply(read, _) => read.term,
        }
    }

    /// The label in metrics.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::PreVote(_) => "pre_vote",
            Self::PreVoteReply(_) => "pre_vote_reply",
            Self::Vote(_) => "vote",
            Self::VoteReply(_) => "vote_reply",
            Self::Append(_) => "append",
            Self::Round(_) => "round",
            Self::Accepted(_) => "accepted",
            Self::Refused(_) => "refused",
            Self::Stale(_) => "stale",
            Self::Forward(_) => "forward",
            Self::Busy(_) => "busy",
            Self::Committed(_) => "committed",
            Self::Read(_) => "read",
            Self::ReadReply(..) => "read_reply",
            Self::TakeOver(_) => "take_over",
            Self::Report(_) => "report",
            Self::Digest(_) => "digest",
            Self::Links { .. } => "links",
            Self::Pull(_) => "pull",
            Self::Supply(_) => "supply",
            Self::Relayed(_) => "relayed",
        }
    }

    pub fn lane(&self) -> Lane {
        match self {
            // Outside mode `raft` a direct message is a repair, which must not hold up rounds.
            Self::Append(append) if append.mode != Mode::Raft => Lane::Bulk,
            Self::Append(_) | Self::Round(_) | Self::Forward(_) => Lane::Entries,
            Self::Supply(_) => Lane::Bulk,
            Self::Relayed(relayed) => relayed.message.lane(),
            _ => Lane::Control,
        }
    }
}
