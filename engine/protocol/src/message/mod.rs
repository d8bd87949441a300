//! The messages that members send each other.
//!
//! The one-letter serde names are the tags on the wire. The fields of each struct are encoded by position, so their
//! order must not change. "The gossip paper" is the one that `docs/internals/protocol.md` cites.

mod catch_up;
mod enclosed;
mod subtree;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::catch_up::{Chunk, Fetch, Pull, PullReply, TransferId, ValueId, ValueReply};
pub use self::enclosed::Enclosed;
pub use self::subtree::Subtree;
pub use crate::membership::{Offer, Registration};
use crate::{Bitmap, Change, Entry, FolderId, Index, Level, MemberId, Mode, Position, Round, Session, TermStart};
use crate::{RequestId, Term};

/// A message from one member to another. Any message may be lost, repeated or delayed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// A member that wants to campaign asks each voter whether it would get that voter's vote in the next term. This is
    /// Raft's pre-vote. A member that cannot win then leaves the term alone, and so does not depose a working leader.
    #[serde(rename = "p")]
    PreVote(VoteRequest),
    /// A voter answers a [`Self::PreVote`]. A granted pre-vote is not saved, and does not bind the voter.
    #[serde(rename = "P")]
    PreVoteReply(VoteReply),
    /// A candidate asks each voter, itself included, for its vote. This is Raft's RequestVote.
    #[serde(rename = "v")]
    Vote(VoteRequest),
    /// A voter answers a [`Self::Vote`], once it has synced its term and vote to disk.
    #[serde(rename = "V")]
    VoteReply(VoteReply),
    /// The leader sends entries or a heartbeat to one follower. This is Raft's AppendEntries. The follower always
    /// answers it, and never passes it on. Outside mode `raft`, the leader uses it only to repair or probe a follower.
    #[serde(rename = "a")]
    Append(Append),
    /// A round: an AppendEntries that the leader addresses to all members, and that followers pass on to each other,
    /// down the tree or by gossip.
    #[serde(rename = "r")]
    Round(Append),
    /// A follower tells the leader how much of the leader's log it has synced. This is a successful reply to
    /// AppendEntries.
    #[serde(rename = "y")]
    Accepted(Acceptance),
    /// A follower tells the leader that its log lacks the entry which precedes those of an AppendEntries. The leader
    /// then sends earlier entries.
    #[serde(rename = "n")]
    Refused(Refusal),
    /// A member that has received an AppendEntries of an old term tells that term's leader the current term, so that
    /// the old leader steps down.
    #[serde(rename = "s")]
    StaleTerm(Term),
    /// A member sends the writes and membership changes of its clients to the leader.
    #[serde(rename = "f")]
    Forward(Forward),
    /// The leader tells a member that it is overloaded, and will never append these forwarded commands. The member
    /// fails the requests with `too many requests`.
    #[serde(rename = "b")]
    Busy(RequestIds),
    /// The leader sends the commit index to a member whose client is waiting for a write. The member can then respond
    /// to its client without waiting for the next round. A member that has completed a [`PartialCount`] sends this too.
    #[serde(rename = "c")]
    Committed(CommitNotice),
    /// A member asks the leader which index it must apply before it serves its linearizable reads. This is Raft's
    /// ReadIndex.
    #[serde(rename = "q")]
    Read(Read),
    /// The leader, or a member that has completed a [`PartialCount`], replies to a [`Self::Read`]. The receiver may
    /// serve the reads once it has applied the log up to this index.
    #[serde(rename = "Q")]
    ReadReply(Read, Index),
    /// The leader of this term tells its chosen successor to campaign at once, in order to hand over the leadership.
    /// Unlike in Raft's TimeoutNow, the successor asks for pre-votes first.
    #[serde(rename = "h")]
    TimeoutNow(Term),
    /// In mode `tree`, a follower sends its parent the acknowledgements of itself and of the members below it. Each
    /// parent merges them and passes them on, until they reach the leader.
    #[serde(rename = "u")]
    Report(Report),
    /// In mode `tree`, each member regularly sends one peer a summary of what it knows. The peer learns from the
    /// summary whether it lacks committed entries, and whether the two link maps differ.
    #[serde(rename = "d")]
    Digest(Digest),
    /// A member sends a peer rows of the link map, which records the links that are down or slow. A member sends its
    /// `whole` map in answer to a digest with a different checksum. The peer answers a whole map with the rows that are
    /// missing or outdated in that map.
    #[serde(rename = "l")]
    Links { rows: Vec<LinkRow>, whole: bool },
    /// A member that lacks entries asks a peer for them. The peer need not be the leader.
    #[serde(rename = "g")]
    Pull(Pull),
    /// A member replies to a [`Self::Pull`] with entries from its log. A member that has the most recent log but may
    /// not lead also sends this unasked, to invite a candidate to copy that log.
    #[serde(rename = "G")]
    PullReply(PullReply),
    /// A member tells a peer that it has discarded the entries which the peer needs next, so the peer must fetch a
    /// snapshot.
    #[serde(rename = "B")]
    NeedSnapshot(Term),
    /// A member that needs a snapshot asks a peer for the next chunk of one. Raft's leader pushes snapshots with
    /// InstallSnapshot; here the receiver pulls them, from a near peer.
    #[serde(rename = "k")]
    Fetch(Fetch),
    /// A member answers a [`Self::Fetch`] with a chunk of its snapshot file.
    #[serde(rename = "K")]
    Chunk(Chunk),
    /// A member that is fetching a snapshot tells the source that the snapshot at this position is unreadable or has
    /// failed its checksums. The source then saves a new snapshot.
    #[serde(rename = "S")]
    SnapshotCorrupt(Position),
    /// From feature level 6 on, a member asks a peer for values that it cannot read from its own disk.
    #[serde(rename = "val")]
    ValueRequest(Vec<ValueId>),
    /// A member answers a [`Self::ValueRequest`].
    #[serde(rename = "Val")]
    ValueReply(ValueReply),
    /// A follower asks the leader to register its data folder and client URL in the membership, or tells the leader
    /// which feature level it offers.
    #[serde(rename = "i")]
    Registration(Registration),
    /// For the consistency check, a member asks a peer for the hash of the peer's state at each of these indexes.
    #[serde(rename = "z")]
    HashRequest(Vec<Index>),
    /// A member answers a [`Self::HashRequest`] with those of the requested hashes that it remembers.
    #[serde(rename = "Z")]
    HashReply(Vec<StateHash>),
    /// In mode `tree`, a member asks a peer to pass the enclosed message on towards members to which the message's
    /// origin has no working link.
    #[serde(rename = "x")]
    Relayed(Relayed),
    /// A follower asks the leader of this term whether it is still alive, or that leader asks a follower. This variant
    /// and all later ones need at least feature level 5.
    #[serde(rename = "e")]
    Ping(Term),
    /// A member answers a [`Self::Ping`].
    #[serde(rename = "E")]
    Pong(Pong),
    /// A follower has seen a sign that the process of this term's leader has died, such as a closed port. It asks the
    /// first two members in the order of succession to ping the leader, so that they notice the failure too.
    #[serde(rename = "w")]
    PingRequest(Term),
    /// The leader sends the acknowledgements that it has counted for a round to the head of another zone, which is the
    /// member through which the tree enters that zone. The head adds the acknowledgements of its own zone. If that
    /// makes a majority, it tells the members there, which saves their clients a round trip.
    #[serde(rename = "o")]
    PartialCount(Box<PartialCount>),
    /// The leader tells a member which of the commands in [`Forward::unanswered_ids`] it has not received, so that the
    /// member sends only those again. This variant and all later ones need at least feature level 6.
    #[serde(rename = "m")]
    Missing(RequestIds),
    /// The leader tells a member the result of a lease renewal that the member forwarded.
    #[serde(rename = "R")]
    Renewed(Renewed),
}

record! {
    /// A request for a vote or a pre-vote.
    #[derive(Copy)]
    pub struct VoteRequest {
        /// The term that the candidate wants to lead.
        pub term: Term,
        /// The last entry of the candidate's log.
        pub last: Position,
        /// Whether the leader is handing over its leadership to this candidate. A voter then grants the pre-vote even
        /// though it still hears the leader.
        pub invited: bool,
        /// Whether the candidate knows of no cluster yet, and would found one if it won.
        pub founding: bool,
        /// Whether the candidate may lead, according to its own membership. A member that may not lead gets no votes.
        /// It asks for pre-votes only so that a voter with a more recent log offers that log for copying, since that
        /// log may hold a membership that lets the candidate lead.
        pub electable: bool,
    }
}

record! {
    /// The reply to a request for a vote or a pre-vote.
    #[derive(Copy)]
    pub struct VoteReply {
        /// The requested term if the vote is granted, and otherwise the voter's own term.
        pub term: Term,
        pub granted: bool,
        /// The voter's data folder. In a cluster that is founded, the vote counts only if this folder is the registered
        /// one.
        pub folder: FolderId,
        /// The highest feature level at which the voter lets a new cluster start. It is set only while the cluster is
        /// being founded.
        pub offered: Level = Level::FIRST,
    }
}

record! {
    /// The content of an AppendEntries, whether it is sent directly or as a round.
    pub struct Append {
        pub term: Term,
        /// The leader of `term`. The sender of a round may be another member.
        pub leader: MemberId,
        /// The leader's mode, which every follower uses for this term.
        pub mode: Mode,
        /// The number of this round. In a direct message, it is the number of the last round that the leader started.
        pub round: Round,
        /// The entry that precedes `entries`: Raft's `prevLogTerm` and `prevLogIndex`.
        pub previous: Position,
        pub entries: Vec<Entry>,
        /// The leader's commit index.
        pub commit: Index,
        /// In a direct message, the number of the leader's current attempt to find where this follower's log matches
        /// its own. A refusal repeats the number, so that the leader can recognise the refusals of an earlier attempt.
        /// The number is 0 in a round, and in a heartbeat to a follower that the leader is not sending entries to
        /// directly.
        pub attempt: u32,
        /// In mode `gossip-commit`, the commit votes that the sender knows of. Each member that passes the round on
        /// replaces them with the votes that it knows of, which include its own.
        pub votes: Option<Votes>,
        /// In mode `tree`, the part of the tree below the receiver. The receiver passes the round on to its children
        /// there.
        pub subtree: Subtree,
        /// The first index of the term of `previous`, and the random nonce that the term's leader drew. With them the
        /// receiver can detect that its own entries of that term came from a different leader.
        pub opening: Option<TermStart> = None,
        ..unknown
    }
}

record! {
    /// A follower's acknowledgement of entries.
    #[derive(Copy)]
    pub struct Acceptance {
        pub term: Term,
        /// The follower's log matches the leader's up to this index, and is synced that far.
        pub index: Index,
        /// The last round that the follower has seen.
        pub round: Round,
        /// Whether the membership records the id of the follower's data folder. If not, the leader uses this
        /// acknowledgement only to pace what it sends to the follower. If so, the acknowledgement counts towards a
        /// majority, provided that the follower is a voter.
        pub is_registered: bool,
    }
}

record! {
    /// A follower's refusal of an AppendEntries. It describes the follower's log well enough for the leader to find in
    /// one step where to continue, where Raft's leader searches backwards.
    #[derive(Copy)]
    pub struct Refusal {
        pub term: Term,
        /// The follower's log is known to match the leader's up to this index, although it may not be synced that far.
        pub matched: Index,
        /// The last entry of the follower's log.
        pub last: Position,
        /// The [`Append::attempt`] of the refused message, which is 0 for a round.
        pub attempt: u32,
    }
}

record! {
    /// The requests that a member forwards to the leader. Only the leader of exactly this term accepts them, and it
    /// appends each at most once, so the member can safely send them again.
    pub struct Forward {
        pub term: Term,
        pub session: Session,
        /// The sender has stopped waiting for all requests with a lower id. The leader can forget those ids, and
        /// ignores late copies of those requests.
        pub oldest_open_id: RequestId,
        pub commands: Vec<(RequestId, Bytes)>,
        /// Requests to change the membership.
        pub changes: Vec<(RequestId, Change)>,
        /// Whether the message holds only grants and renewals of leases. It then takes the control stream, and so
        /// overtakes the other writes that are on their way to the leader.
        pub is_urgent: bool = false,
        /// The ids of commands that were sent before this message, and that are still unanswered. The leader names the
        /// ones that it lacks in a [`Message::Missing`], and only those are sent again.
        pub unanswered_ids: Vec<RequestId> = Vec::new(),
    }
}

record! {
    /// Identifies some of the commands that one session has forwarded to the leader of `term`.
    pub struct RequestIds {
        pub term: Term,
        pub session: Session,
        pub request_ids: Vec<RequestId>,
    }
}

record! {
    /// The result of a lease renewal that the leader has committed. With it, a member whose own log lags can answer its
    /// client in time.
    pub struct Renewed {
        pub session: Session,
        pub request_id: RequestId,
        /// The result for each lease of the command: its TTL in seconds, or zero if the lease does not exist. It is
        /// `None` if the result cannot be known until the entry is applied.
        pub seconds: Vec<Option<i64>>,
    }
}

record! {
    /// Announces that the log of this term's leader is committed up to `commit`.
    #[derive(Copy)]
    pub struct CommitNotice {
        pub term: Term,
        pub commit: Index,
    }
}

record! {
    /// A request for a read barrier. One barrier serves all the reads of `session` with ids up to `request_id`.
    #[derive(Copy)]
    pub struct Read {
        pub term: Term,
        pub session: Session,
        pub request_id: RequestId,
    }
}

record! {
    /// The acknowledgements of the members of one subtree.
    pub struct Report {
        pub term: Term,
        /// The last round that the sender and all the members below it in the tree have acknowledged, not counting the
        /// slow members that the sender has stopped waiting for.
        pub acked_round: Round,
        /// For each member: the index that it has matched and synced, and the last round that it saw.
        pub progress: Vec<(MemberId, Index, Round)>,
        /// Whether the report goes to a parent in another zone. It is then sent as a datagram, so that its loss does
        /// not hold up later reports.
        pub crosses_zones: bool = false,
    }
}

record! {
    /// The acknowledgements that the leader has counted so far for one round. The head of another zone, which is the
    /// member where the tree enters that zone, finishes the count.
    pub struct PartialCount {
        pub term: Term,
        /// The index of the membership whose majority is needed. That membership is committed.
        pub membership: Index,
        /// The index that a majority would commit. It is that of the last entry that this round or an earlier one has
        /// sent out, and that entry is of `term`.
        pub index: Index,
        pub round: Round,
        /// The members that have synced the log up to `index`, and have seen `round`.
        pub holders: Bitmap,
        /// The members of the receiver's zone whose clients wait for a write in this round.
        pub writers: Bitmap,
        /// The read requests from the receiver's zone that reached the leader before this round began, each with its
        /// sender.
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
    /// The reply to a ping.
    #[derive(Copy)]
    pub struct Pong {
        /// The term that the ping named, which may differ from the sender's own.
        pub term: Term,
        /// Whether the sender is the leader of `term`.
        pub leads: bool,
        /// Whether the sender is in `term`, does not lead it, and has a registered data folder. A leader counts only
        /// such replies for its quorum check.
        pub follows: bool = false,
    }
}

record! {
    /// A summary of what a member knows, from which a peer can tell whether it is behind that member.
    #[derive(Copy)]
    pub struct Digest {
        pub term: Term,
        /// The sender's commit index.
        pub commit: Index,
        /// The checksum of the sender's link map.
        pub links: u32,
    }
}

record! {
    /// A message that travels through other members, because the direct link is down.
    pub struct Relayed {
        /// The member that first sent the enclosed message.
        pub origin: MemberId,
        /// The members for which the enclosed message is meant.
        pub to: Vec<MemberId>,
        /// How many more times the message may be passed on. The limit keeps the message from circling for ever between
        /// members whose link maps differ.
        pub hops: u8,
        pub message: Enclosed,
        ..unknown
    }
}

record! {
    /// The commit votes of mode `gossip-commit`, with which every member counts majorities for itself. They are the
    /// three variables of the gossip paper's Version 2.
    pub struct Votes {
        /// The members that are known to have synced the log up to `next_commit`.
        pub bitmap: Bitmap,
        /// The index that is being voted on. It is always above `max_commit`.
        pub next_commit: Index,
        /// The highest index that a majority is known to hold.
        pub max_commit: Index,
    }
}

record! {
    /// One row of the link map: what one member reports about its own links.
    #[derive(Default)]
    pub struct LinkRow {
        pub member: MemberId,
        /// Orders the rows of one member, so that the newest one wins. Only that member raises the version.
        pub version: u64,
        /// The peers to which the member's link is down.
        pub down: Bitmap,
        /// The peers to which the member's link has an unusually long round trip.
        pub slow: Bitmap,
        /// The tree that the member uses while it is the leader. It is spread so that any member can show it to an
        /// operator.
        pub tree: Subtree = Subtree::default(),
        ..unknown
    }
}

/// An index, and the hash of the replicated state after the entry at that index was applied.
pub type StateHash = (Index, u64);

/// The stream of a link on which a message travels. Each stream delivers its messages in order. When several streams
/// have data to send, the one that is listed first here has priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// Small messages that must not wait behind entries, such as votes and acknowledgements.
    Control,
    /// Rounds, forwarded writes, and the AppendEntries of mode `raft`.
    Entries,
    /// The entries and snapshots with which a member catches up.
    Bulk,
    /// A datagram, outside any stream. It may be lost or overtaken, and its loss holds up no other message.
    Datagram,
}

impl Message {
    /// The term that the message names, or term 0 if the message is valid in any term.
    pub fn term(&self) -> Term {
        match self {
            Self::PreVote(vote_request) | Self::Vote(vote_request) => vote_request.term,
            Self::PreVoteReply(vote_reply) | Self::VoteReply(vote_reply) => vote_reply.term,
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
            // These messages do not depend on the term.
            Self::Links { .. }
            | Self::Relayed(_)
            | Self::Fetch(_)
            | Self::SnapshotCorrupt(_)
            | Self::ValueRequest(_)
            | Self::ValueReply(_)
            | Self::Renewed(_)
            | Self::HashRequest(_)
            | Self::HashReply(_) => Term(0),
            Self::Forward(forward) => forward.term,
            Self::Busy(request_ids) | Self::Missing(request_ids) => request_ids.term,
            Self::Committed(notice) => notice.term,
            Self::Read(read) | Self::ReadReply(read, _) => read.term,
        }
    }

    /// The label of this kind of message in metrics. The labels are released, so some differ from the variants' names.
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
            Self::PullReply(_) => "supply",
            Self::NeedSnapshot(_) => "behind",
            Self::Fetch(_) => "fetch",
            Self::Chunk(_) => "chunk",
            Self::SnapshotCorrupt(_) => "spoiled",
            Self::ValueRequest(_) => "value_request",
            Self::ValueReply(_) => "value_reply",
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

    /// The stream on which this message is sent.
    pub fn lane(&self) -> Lane {
        match self {
            // Outside mode `raft`, a direct AppendEntries repairs one follower's log, and must not hold up the rounds.
            Self::Append(append) if append.mode != Mode::Raft => Lane::Bulk,
            Self::Append(_) | Self::Round(_) | Self::Forward(Forward { is_urgent: false, .. }) => Lane::Entries,
            Self::PullReply(_) | Self::Chunk(_) | Self::ValueRequest(_) | Self::ValueReply(_) => Lane::Bulk,
            Self::Relayed(relayed) => relayed.message.message().map_or(Lane::Bulk, Self::lane),
            // These travel as datagrams, because a lost one is not worth retransmitting: the next one arrives sooner,
            // and makes up for the loss.
            Self::Report(Report { crosses_zones: true, .. }) | Self::PartialCount(_) => Lane::Datagram,
            Self::Ping(_) | Self::Pong(_) => Lane::Datagram,
            _ => Lane::Control,
        }
    }
}
