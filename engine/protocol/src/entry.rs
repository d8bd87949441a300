//! The entries of the log, the writes that the machines ask of the disk, and what a member reads back at its start.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    ChangeError, Index, Member, MemberId, Membership, Nonce, Position, RequestId, Session, Snapshot, Term, Unknown,
};

record! {
    /// One entry of the replicated log.
    pub struct Entry {
        pub term: Term,
        pub body: Body,
        ..unknown
    }
}

/// What a log entry holds. The one-letter serde names are the tags on disk and on the wire.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    /// An entry that changes nothing, such as a read barrier. At feature level 1 it is also the first entry of each
    /// term.
    #[serde(rename = "e")]
    Empty,
    /// A command for the replicated state, with the session and the id of the request that proposed it.
    #[serde(rename = "c")]
    Command(Session, RequestId, Bytes),
    /// The result of a membership change: the new membership, or the reason why the change was refused. The first field
    /// identifies the client's request, and is `None` for a change that the leader made by itself.
    #[serde(rename = "m")]
    Members(Option<(Session, RequestId)>, Result<Arc<Membership>, ChangeError>),
    /// An entry that holds the leader's nonce, the random number that tells two leaders of one term apart. From feature
    /// level 2 on, it is the first entry of each term, in place of Raft's no-op entry.
    ///
    /// If the entry also holds a membership, it either founds the cluster or raises the feature level. An entry that
    /// raises the level is appended in the middle of a term, despite this variant's name.
    ///
    /// Release 0.1.0 cannot read this variant. That is intended, because that release could otherwise store or pass on
    /// the membership without its feature level.
    #[serde(rename = "o")]
    TermStart(Nonce, Option<Arc<Membership>>),
}

impl Entry {
    /// The bytes that an entry takes in memory and on the wire in addition to its command, rounded up.
    pub const OVERHEAD: usize = 96;

    pub fn new(term: Term, body: Body) -> Self {
        Self { term, body, unknown: Unknown::default() }
    }

    /// The membership that this entry puts in force, if there is one.
    pub fn membership(&self) -> Option<&Arc<Membership>> {
        match &self.body {
            Body::Members(_, outcome) => outcome.as_ref().ok(),
            Body::TermStart(_, membership) => membership.as_ref(),
            _ => None,
        }
    }

    pub fn nonce(&self) -> Option<Nonce> {
        if let Body::TermStart(nonce, _) = self.body { Some(nonce) } else { None }
    }

    /// The client request that this entry carries out or refuses, if there is one.
    pub fn request(&self) -> Option<(Session, RequestId)> {
        match self.body {
            Body::Empty | Body::TermStart(..) => None,
            Body::Command(session, request_id, _) => Some((session, request_id)),
            Body::Members(request, _) => request,
        }
    }

    /// The approximate size of this entry in bytes, which all limits on batches and queues use.
    pub fn size(&self) -> usize {
        let row = |member: &Member| member.name.len() + member.address.len() + member.client_url.len() + Self::OVERHEAD;
        let content = match &self.body {
            Body::Command(_, _, command) => command.len(),
            _ => self.membership().map_or(0, |membership| membership.members().iter().map(row).sum()),
        };
        Self::OVERHEAD + content + self.unknown.bytes()
    }
}

record! {
    /// Raft's `currentTerm` and `votedFor`: a term, and the member that got this member's vote in that term.
    #[derive(Copy, Default)]
    pub struct Ballot {
        pub term: Term,
        pub vote: Option<MemberId>,
    }
}

/// A job for the log writer, which does its jobs in order. Once a write is synced, [`Write::completions`] gives the
/// effects that report it to the machines.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Write {
    /// Saves the term and the vote.
    Ballot(Ballot),
    /// Replaces the log from index `first` on with `entries`. The `commit` index is saved with them, so that the member
    /// knows at its next start which entries it can apply.
    Entries { first: Index, entries: Vec<Entry>, commit: Index, receipt: SyncReceipt },
    /// Discards the log up to this position, which a synced snapshot covers.
    Trim(Position),
    /// Discards the whole log, because a synced snapshot from a peer replaces it. The log continues after this
    /// position.
    Reset(Position),
    /// Saves the newest membership that is known to be committed.
    Membership(Arc<Membership>),
    /// Saves a commit index that has risen since the last write of entries. It is not synced, because a member that
    /// loses it learns it again from the leader.
    Commit(Index),
    /// Sets how many bytes of the discarded log stay on disk, for peers that catch up. A restart deletes them.
    Keep(u64),
}

/// Identifies a write of entries. The log writer returns it to Replication once those entries are synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyncReceipt {
    pub term: Term,
    /// How many times the log had been truncated when the write was queued. If the log has been truncated again since,
    /// `last` may be the index of a different entry, which is not synced yet.
    pub truncations: u64,
    /// The index of the last entry of the write.
    pub last: Index,
}

/// What a member reads from its data folder when it starts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recovered {
    pub ballot: Ballot,
    pub snapshot: Option<Snapshot>,
    /// The log entries that follow the snapshot.
    pub entries: Vec<Entry>,
    /// The saved commit index. It may be lower than the one that the member knew before it stopped.
    pub commit: Index,
    /// The membership that was last saved with [`Write::Membership`]. It may be newer than any in the log, because a
    /// peer's handshake can bring a membership before its entry arrives.
    pub membership: Option<Arc<Membership>>,
}

impl Recovered {
    /// The position that `entries` follow: that of the snapshot, or zero if there is no snapshot.
    pub fn base(&self) -> Position {
        self.snapshot.as_ref().map(|snapshot| snapshot.head.position).unwrap_or_default()
    }

    /// The entries to apply to the snapshot's state before the machines start.
    pub fn committed(&self) -> impl Iterator<Item = (Index, &Entry)> {
        let base = self.base().index;
        let committed = self.entries.iter().take(self.commit.excess_over(base));
        committed.enumerate().map(move |(offset, entry)| (base.plus(offset + 1), entry))
    }

    /// The newest committed membership on disk, or else `seed`, which is the peer list of the config file.
    ///
    /// A membership in the snapshot or the log is skipped if it does not list `name`, because it may be from before
    /// this member was added. Only the separately saved membership can show that this member was removed.
    pub fn committed_membership(&self, name: &str, seed: &Arc<Membership>) -> Arc<Membership> {
        let in_snapshot = self.snapshot.iter().filter_map(|snapshot| snapshot.head.membership.as_ref());
        let in_log = self.committed().filter_map(|(_, entry)| entry.membership());
        let listing = in_snapshot.chain(in_log).filter(|members| members.named(name).is_some());
        self.membership.iter().chain(listing).fold(seed, Membership::newer).clone()
    }
}
