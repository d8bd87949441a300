//! What the log holds, and what is asked of the disk.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Index, MemberId, Term};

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
}

impl Entry {
    /// What an entry costs in memory and on the wire beyond its command, rounded up.
    pub const OVERHEAD: usize = 96;

    /// The bytes that this entry counts for against every limit.
    pub fn size(&self) -> usize {
        Self::OVERHEAD
            + match &self.body {
                Body::Empty => 0,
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
    pub entries: Vec<Entry>,
    /// The entries up to here were known to be committed.
    pub commit: Index,
}
