//! What the log holds, and what is asked of the disk.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    ChangeError, Index, Member, MemberId, Membership, Nonce, Position, RequestId, Session, Snapshot, Term, Unknown,
};

record! {
    pub struct Entry {
        pub term: Term,
        pub body: Body,
        ..unknown
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    /// A read barrier. At feature level 1 it also opens a term.
    #[serde(rename = "e")]
    Empty,
    #[serde(rename = "c")]
    Command(Session, RequestId, Bytes),
    /// The new membership, or the refusal of a change; and the client that asked, if one did.
    #[serde(rename = "m")]
    Members(Option<(Session, RequestId)>, Result<Arc<Membership>, ChangeError>),
    /// Opens a term from feature level 2 on. With a membership, it founds the cluster or raises its level. Release
    /// 0.1.0 cannot read it, and so can never store or pass on such a membership without its level.
    #[serde(rename = "o")]
    TermStart(Nonce, Option<Arc<Membership>>),
}

impl Entry {
    /// What an entry costs in memory and on the wire beyond its command, rounded up.
    pub const OVERHEAD: usize = 96;

    pub fn new(term: Term, body: Body) -> Self {
        Self { term, body, unknown: Unknown::default() }
    }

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

    /// The client request that this entry answers.
    pub fn request(&self) -> Option<(Session, RequestId)> {
        match self.body {
            Body::Empty | Body::TermStart(..) => None,
            Body::Command(session, request_id, _) => Some((session, request_id)),
            Body::Members(request, _) => request,
        }
    }

    /// The bytes that this entry counts for against every limit.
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
    /// The term and the vote cast in it.
    #[derive(Copy, Default)]
    pub struct Ballot {
        pub term: Term,
        pub vote: Option<MemberId>,
    }
}

/// Work for the one ordered writer. Once it is synced, its completion goes back to the machine that asked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Write {
    Ballot(Ballot),
    /// Replaces the log from `first` on. `commit` is a hint for the next start.
    Entries {
        first: Index,
        entries: Vec<Entry>,
        commit: Index,
        receipt: SyncReceipt,
    },
    /// A synced snapshot stands for the log up to here.
    Trim(Position),
    /// A synced snapshot stands for the whole log, which now ends here.
    Reset(Position),
    /// The newest membership known to be committed.
    Membership(Arc<Membership>),
    /// A commit index that no write of entries has carried. It is a hint for the next start, and is not synced.
    Commit(Index),
}

/// Says which write of entries was synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyncReceipt {
    pub term: Term,
    /// How often the log had been cut back. After another cut, `last` may name a different entry.
    pub cuts: u64,
    pub last: Index,
}

/// What a member finds on its disk.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recovered {
    pub ballot: Ballot,
    pub snapshot: Option<Snapshot>,
    /// Those after the snapshot.
    pub entries: Vec<Entry>,
    /// The entries up to here were known to be committed.
    pub commit: Index,
    pub membership: Option<Arc<Membership>>,
}

impl Recovered {
    pub fn base(&self) -> Position {
        self.snapshot.as_ref().map(|snapshot| snapshot.head.position).unwrap_or_default()
    }

    /// The entries to apply to the snapshot's state before the machines start.
    pub fn committed(&self) -> impl Iterator<Item = (Index, &Entry)> {
        let base = self.base().index;
        self.entries
            .iter()
            .take(self.commit.excess_over(base))
            .enumerate()
            .map(move |(offset, entry)| (base.plus(offset + 1), entry))
    }

    /// The newest committed membership, or else the seed. One in the log that lacks this member may be from before
    /// it was added, so only the saved membership can say that it was removed.
    pub fn committed_membership(&self, name: &str, seed: &Arc<Membership>) -> Arc<Membership> {
        let in_snapshot = self.snapshot.iter().filter_map(|snapshot| snapshot.head.membership.as_ref());
        let in_log = self.committed().filter_map(|(_, entry)| entry.membership());
        let listing = in_snapshot.chain(in_log).filter(|members| members.named(name).is_some());
        self.membership.iter().chain(listing).fold(seed, Membership::newer).clone()
    }
}
