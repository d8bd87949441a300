//! The ids, counters and times of the protocol. Each has its own type, so that they cannot be mixed up.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl $name {
            /// The next value. It saturates at the maximum, because a peer may send any number, and must not cause an
            /// overflow.
            #[must_use]
            pub fn next(self) -> Self {
                Self(self.0.saturating_add(1))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

number!(
    /// A Raft term.
    Term(u64)
);
number!(
    /// The index of a log entry. The first entry has index 1.
    Index(u64)
);
number!(
    /// The number of a round. The leader counts its rounds from zero in each term. The gossip paper calls this RoundLC.
    Round(u64)
);
number!(
    /// A member's id in its cluster. An id is never given to another member, even after a removal.
    MemberId(u16)
);

impl Index {
    /// The index `count` entries further on.
    #[must_use]
    pub fn plus(self, count: usize) -> Self {
        Self(self.0.saturating_add(count as u64))
    }

    /// The number of entries after `earlier`, up to and including this index.
    ///
    /// # Panics
    /// If `earlier` is the later of the two. Use [`Self::excess_over`] for an index from a peer or a file.
    pub fn distance_from(self, earlier: Self) -> usize {
        assert!(earlier <= self, "index {earlier} was expected to be at most {self}");
        self.excess_over(earlier)
    }

    /// The number of entries by which this index is ahead of `other`, or 0 if it is not ahead.
    pub fn excess_over(self, other: Self) -> usize {
        self.0.saturating_sub(other.0) as usize
    }
}

/// An entry's term and index. Positions compare by term and then by index, which is how Raft decides which of two logs
/// is more up to date (section 5.4.1 of the Raft paper).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position {
    pub term: Term,
    pub index: Index,
}

impl fmt::Display for Position {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}@{}", self.index, self.term)
    }
}

/// A reading of a monotonic clock, as the time since an arbitrary start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub Duration);

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span))
    }
}

impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

/// Identifies the requests of one run of one member's process. It is drawn at random at each start, so request ids can
/// start over after a restart without being taken for repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Session(pub u64);

impl Session {
    /// The session of the commands that a leader proposes by itself. No client waits for those commands.
    pub const LEADER: Self = Self(0);
}

/// Identifies a client request within a [`Session`]. A later request has a higher id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RequestId(pub u64);
