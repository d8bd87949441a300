//! What members say to each other. The one-letter names are the tags on the wire.

mod enclosed;
mod subtree;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::enclosed::Enclosed;
pub use self::subtree::Subtree;
pub use crate::membership::{Offer, Registration};
use crate::{Bitmap, Change, Entry, FolderId, Index, Level, MemberId, Mode, Position, Round, Session, TermStart};
use crate::{RequestId, Term};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// Would you vote for me in this term? It changes nobody's term.
    #[serde(rename = "p")]
    PreVote(VoteRequest),
    #[serde(rename = "P")]
    PreVoteReply(VoteResponse),
    #[serde(rename = "v")]
    Vote(VoteRequest),
    #[serde(rename = "V")]
    VoteReply(VoteResponse),
    /// A direct AppendEntries: always answered, never passed on.
    #[serde(rename = "a")]
    Append(Append),
    /// An AppendEntries that is passed on.
    #[serde(rename = "r")]
    Round(Append),
    #[serde(rename = "y")]
    Accepted(Acceptance),
    #[serde(rename = "n")]
    Refused(Refusal),
    /// The receiver's term is over.
    #[serde(rename = "s")]
    StaleTerm(Term),
    #[serde(rename = "f")]
    Forward(Forward),
    /// The leader has too much uncommitted, and will never append these commands.
    #[serde(rename = "b")]
    Busy(RequestIds),
    /// Tells a member that waits for its own write of the commit index.
    #[serde(rename = "c")]
    Committed(CommitNotice),
    #[serde(rename = "q")]
    Read(Read),
    /// The read is safe once the index is applied.
    #[serde(rename = "Q")]
    ReadReply(Read, Index),
    /// The leader asks its successor to campaign.
    #[serde(rename = "h")]
    TimeoutNow(Term),
    /// Progress on its way up the tree.
    #[serde(rename = "u")]
    Report(Report),
    #[serde(rename = "d")]
    Digest(Digest),
    /// Rows of the link map. The `whole` map answers a digest, and is answered with the rows that it lacks.
    #[serde(rename = "l")]
    Links { rows: Vec<LinkRow>, whole: bool },
    #[serde(rename = "g")]
    Pull(Pull),
    #[serde(rename = "G")]
    PullReply(PullReply),
    /// The sender's log no longer reaches back to the receiver's.
    #[serde(rename = "B")]
    NeedSnapshot(Term),
    #[serde(rename = "k")]
    Fetch(Fetch),
    #[serde(rename = "K")]
    Chunk(Chunk),
    /// The receiver's snapshot at this position failed its checksums.
    #[serde(rename = "S")]
    SnapshotCorrupt(Position),
    /// A member that has caught up asks the leader to put it on record as it now is.
    #[serde(rename = "i")]
    Registration(Registration),
    /// Asks for the hashes of the state at these indexes.
    #[serde(rename = "z")]
    HashRequest(Vec<Index>),
    #[serde(rename = "Z")]
    HashReply(Vec<StateHash>),
    /// A message for members to which its origin has no direct link.
    #[serde(rename = "x")]
    Relayed(Relayed),
    /// A follower asks the leader of this term whether it is there, or that leader asks a follower. This and the rest
    /// need feature level 5.
    #[serde(rename = "e")]
    Ping(Term),
    #[serde(rename = "E")]
    Pong(Pong),
    /// The sender has had a hint that the leader is gone, and asks a successor to ping it.
    #[serde(rename = "w")]
    PingRequest(Term),
    #[serde(rename = "o")]
    PartialCount(Box<PartialCount>),
    /// The commands in [`Forward::asks`] that the leader has not received. This and the rest need feature level 6.
    #[serde(rename = "m")]
    Missing(RequestIds),
    #[serde(rename = "R")]
    Renewed(Renewed),
}

record! {
    #[derive(Copy)]
    pub struct VoteRequest {
        pub term: Term,
        pub last: Position,
        /// The leader asked for this candidacy, so hearing that leader is no reason to refuse it.
        pub invited: bool,
        /// The candidate knows of no cluster yet, and would found one.
        pub founding: bool,
        /// As far as it knows it may lead. One that may not asks only so as to be lent a log that says otherwise.
        pub electable: bool,
    }
}

record! {
    #[derive(Copy)]
    pub struct VoteResponse {
        /// The term asked for when granted, and otherwise the voter's own.
        pub term: Term,
        pub granted: bool,
        pub folder: FolderId,
        /// To a founder: the highest feature level at which the cluster may start.
        pub offered: Level = Level::FIRST,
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
        /// That of the term of `previous`.
        pub opening: Option<TermStart> = None,
        ..unknown
    }
}

record! {
    #[derive(Copy)]
    pub struct Acceptance {
        pub term: Term,
        /// The member has synced the leader's log up to here.
        pub index: Index,
        /// The last round that it saw.
        pub round: Round,
        /// False until its folder is on record. Then this serves only to pace what it is sent.
        pub counts: bool,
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
        pub floor: RequestId,
        pub commands: Vec<(RequestId, Bytes)>,
        pub changes: Vec<(RequestId, Change)>,
        /// It holds only commands on leases, and passes the other writes that are on their way to the leader.
        pub is_urgent: bool = false,
        /// Commands that were sent before this message. The leader names those that it lacks, and only they are sent
        /// again.
        pub asks: Vec<RequestId> = Vec::new(),
    }
}

record! {
    /// Some commands of a session that were forwarded in a term.
    pub struct RequestIds {
        pub term: Term,
        pub session: Session,
        pub request_ids: Vec<RequestId>,
    }
}

record! {
    /// The leader's word that a renewal is committed. A member whose own log lags can answer its clients from this.
    pub struct Renewed {
        pub session: Session,
        pub request_id: RequestId,
        /// For each lease of the command: its TTL, zero if it does not exist, or `None` if only applying will tell.
        pub seconds: Vec<Option<i64>>,
    }
}

record! {
    #[derive(Copy)]
    pub struct CommitNotice {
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
        pub request_id: RequestId,
    }
}

record! {
    pub struct Report {
        pub term: Term,
        /// The sender's whole subtree has answered this round, but for members that it no longer waits for.
        pub through: Round,
        /// For each member: the index that it has matched and synced, and the last round that it saw.
        pub progress: Vec<(MemberId, Index, Round)>,
        /// It goes to another zone.
        pub crosses: bool = false,
    }
}

record! {
    /// The leader's count of one round so far, for the head of another zone to finish.
    pub struct PartialCount {
        pub term: Term,
        /// The index of the membership whose majority counts. It is committed.
        pub membership: Index,
        /// An entry of this term: the last that rounds had carried, this round included.
        pub index: Index,
        pub round: Round,
        /// The members that have synced that entry and seen that round.
        pub holders: Bitmap,
        /// The members of the zone that wait for a write in the round, and the reads that arrived before it began.
        pub writers: Bitmap,
        pub reads: Vec<(MemberId, Read)>,
    }
}

impl PartialCount {
    pub fn new(term: Term, membership: Index, index: Index, round: Round) -> Self {
        let (holders, writers, reads) = Default::default();
        Self { term, membership, index, round, holders, writers, reads }
    }
}

record! {
    #[derive(Copy)]
    pub struct Pong {
        /// That of the ping.
        pub term: Term,
        /// Whether the sender leads that term.
        pub leads: bool,
        /// For a leader that has asked: the sender is in that term, with a data folder whose vote counts.
        pub follows: bool = false,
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
        pub is_log_transfer: bool,
    }
}

record! {
    pub struct PullReply {
        pub term: Term,
        pub previous: Position,
        pub entries: Vec<Entry>,
        pub commit: Index,
        /// How far the sender can serve entries.
        pub end: Position,
        pub is_log_transfer: bool,
        /// That of the term of `previous`.
        pub opening: Option<TermStart> = None,
    }
}

record! {
    #[derive(Copy)]
    pub struct Fetch {
        /// The sender needs a snapshot beyond this.
        pub commit: Index,
        /// The snapshot that it has the start of, and how much of it.
        pub position: Position,
        pub offset: u64,
    }
}

record! {
    /// A piece of a snapshot file. With no data, the sender has no snapshot that would help.
    #[derive(Default)]
    pub struct Chunk {
        pub term: Term,
        pub position: Position,
        pub size: u64,
        pub offset: u64,
        pub data: Bytes,
        /// The sender's log reaches back far enough, so no snapshot is needed.
        pub has_log: bool,
    }
}

record! {
    pub struct Relayed {
        pub origin: MemberId,
        pub to: Vec<MemberId>,
        /// How many more times it may be passed on.
        pub hops: u8,
        pub message: Enclosed,
        ..unknown
    }
}

record! {
    pub struct Votes {
        /// The members known to hold the log through `next_commit`.
        pub bitmap: Bitmap,
        /// The index being voted on; always above `max_commit`.
        pub next_commit: Index,
        /// The highest index known to be on a majority.
        pub max_commit: Index,
    }
}

record! {
    /// What one member says of its own links. Only it raises the version.
    #[derive(Default)]
    pub struct LinkRow {
        pub member: MemberId,
        pub version: u64,
        pub down: Bitmap,
        pub slow: Bitmap,
        /// The tree below it while it leads, so that any member can show it.
        pub tree: Subtree = Subtree::default(),
        ..unknown
    }
}

/// The hash of the state after an entry.
pub type StateHash = (Index, u64);

/// The stream that a message takes. Each keeps its order, and the earlier ones go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    Control,
    Entries,
    Bulk,
    /// No stream: the message may be lost or overtaken, and a lost one holds up no other.
    Datagram,
}

impl Message {
    pub fn term(&self) -> Term {
        match self {
            Self::PreVote(vote_request) | Self::Vote(vote_request) => vote_request.term,
            Self::PreVoteReply(vote_response) | Self::VoteReply(vote_response) => vote_response.term,
            Self::Append(append) | Self::Round(append) => append.term,
            Self::Accepted(acceptance) => acceptance.term,
            Self::Refused(refusal) => refusal.term,
            Self::StaleTerm(term) | Self::TimeoutNow(term) | Self::NeedSnapshot(term) => *term,
            Self::Ping(term) | Self::PingRequest(term) => *term,
            Self::Pong(pong) => pong.term,
            Self::PartialCount(count) => count.term,
            Self::Report(report) => report.term,
            Self::Digest(digest) => digest.term,
            Self::Pull(pull) => pull.term,
            Self::PullReply(reply) => reply.term,
            Self::Chunk(chunk) => chunk.term,
            Self::Registration(registration) => registration.term,
            // These belong to no term.
            Self::Links { .. }
            | Self::Relayed(_)
            | Self::Fetch(_)
            | Self::SnapshotCorrupt(_)
            | Self::Renewed(_)
            | Self::HashRequest(_)
            | Self::HashReply(_) => Term(0),
            Self::Forward(forward) => forward.term,
            Self::Busy(request_ids) | Self::Missing(request_ids) => request_ids.term,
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
            Self::StaleTerm(_) => "stale",
            Self::Forward(_) => "forward",
            Self::Busy(_) => "busy",
            Self::Committed(_) => "committed",
            Self::Read(_) => "read",
            Self::ReadReply(..) => "read_reply",
            Self::TimeoutNow(_) => "take_over",
            Self::Report(_) => "report",
            Self::Digest(_) => "digest",
            Self::Links { .. } => "links",
            Self::Pull(_) => "pull",
            // Metrics have been released with this label.
            Self::PullReply(_) => "supply",
            Self::NeedSnapshot(_) => "behind",
            Self::Fetch(_) => "fetch",
            Self::Chunk(_) => "chunk",
            Self::SnapshotCorrupt(_) => "spoiled",
            Self::Registration(_) => "introduction",
            Self::HashRequest(_) => "audit",
            Self::HashReply(_) => "audit_reply",
            Self::Relayed(_) => "relayed",
            Self::Ping(_) => "ping",
            Self::Pong(_) => "pong",
            Self::PingRequest(_) => "ping_request",
            Self::PartialCount(_) => "partial_count",
            Self::Missing(_) => "missing",
            Self::Renewed(_) => "renewed",
        }
    }

    pub fn lane(&self) -> Lane {
        match self {
            // Outside mode `raft` a direct message is a repair, which must not hold up rounds.
            Self::Append(append) if append.mode != Mode::Raft => Lane::Bulk,
            Self::Append(_) | Self::Round(_) | Self::Forward(Forward { is_urgent: false, .. }) => Lane::Entries,
            Self::PullReply(_) | Self::Chunk(_) => Lane::Bulk,
            Self::Relayed(relayed) => relayed.message.message().map_or(Lane::Bulk, Self::lane),
            // The next of these comes sooner than a lost one could be sent again, and makes up for it.
            Self::Report(Report { crosses: true, .. }) | Self::PartialCount(_) => Lane::Datagram,
            Self::Ping(_) | Self::Pong(_) => Lane::Datagram,
            _ => Lane::Control,
        }
    }
}
