//! What the log holds, and what is asked of the disk.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{ChangeError, Configuration, Index, MemberId, Position, Snapshot, Term};

/// Names one run of one member's process. It is drawn at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Session(pub u64);

/// Names a client request within a [`Session`]. Later requests have higher tickets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ticket(pub u64);

record! {
    pub struct Entry {
        pub term: Term,
        pub body: Body,
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    /// Opens a term, or is a read barrier.
    #[serde(rename = "e")]
    Empty,
    #[serde(rename = "c")]
    Command(Session, Ticket, Bytes),
    /// The new membership, or the refusal of a change; and the client that asked, if one did.
    #[serde(rename = "m")]
    Members(Option<(Session, Ticket)>, Result<Arc<Configuration>, ChangeError>),
}

impl Entry {
    /// What an entry costs in memory and on the wire beyond its command, rounded up.
    pub const OVERHEAD: usize = 96;

    pub fn configuration(&self) -> Option<&Arc<Configuration>> {
        match &self.body {
            Body::Members(_, outcome) => outcome.as_ref().ok(),
            _ => None,
        }
    }

    /// The client request that this entry answers.
    pub fn request(&self) -> Option<(Session, Ticket)> {
        match self.body {
            Body::Empty => None,
            Body::Command(session, ticket, _) => Some((session, ticket)),
            Body::Members(request, _) => request,
        }
    }

    /// The bytes that this entry counts for against every limit.
    pub fn size(&self) -> usize {
        Self::OVERHEAD
            + match &self.body {
                Body::Empty | Body::Members(_, Err(_)) => 0,
                Body::Members(_, Ok(configuration)) => configuration
                    .members()
                    .iter()
                    .map(|member| member.name.len() + member.address.len() + member.client_url.len() + Self::OVERHEAD)
                    .sum(),
                Body::Command(_, _, command) => command.len(),
            }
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
        receipt: Receipt,
    },
    /// A synced snapshot stands for the log up to here.
    Trim(Position),
    /// A synced snapshot stands for the whole log, which now ends here.
    Reset(Position),
    /// The newest configuration known to be committed.
    Roster(Arc<Configuration>),
}

/// Says which write of entries was synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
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
    pub roster: Option<Arc<Configuration>>,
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
            .take(self.commit.since(base))
            .enumerate()
            .map(move |(offset, entry)| (base.plus(offset + 1), entry))
    }

    /// The newest committed configuration, or else the seed. One in the log that lacks this member may be from before
    /// it was added, so only the saved roster can say that it was removed.
    pub(crate) fn roster(&self, name: &str, seed: &Arc<Configuration>) -> Arc<Configuration> {
        let in_snapshot = self.snapshot.iter().filter_map(|snapshot| snapshot.head.configuration.as_ref());
        let in_log = self.committed().filter_map(|(_, entry)| entry.configuration());
        let listing = in_snapshot.chain(in_log).filter(|members| members.named(name).is_some());
        self.roster.iter().chain(listing).fold(seed, Configuration::newer).clone()
    }
}
