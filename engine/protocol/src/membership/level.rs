//! The feature level: what a cluster may write and send. It is part of the membership, and so is kept in the log.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Level(pub u16);

impl Level {
    /// What release 0.1.0 reads.
    pub const FIRST: Self = Self(1);
    /// Adds the history id, a nonce for each term, and log segments that record how far they were synced.
    pub const INCARNATION: Self = Self(2);
    /// Adds users and roles, and commands that name their author.
    pub const AUTH: Self = Self(3);
    /// Adds alarms that are raised by hand, the scheme of a peer URL, and a `HashKV` that compaction does not change.
    pub const ALARMS: Self = Self(4);
    /// Adds the messages of fast failover, and partial counts. It changes no file.
    pub const FAILOVER: Self = Self(5);
    /// All that release 0.6.0 adds: renewals that the leader answers, the messages that keep thin links from being flooded
    /// or taken for dead, and tokens that age by time without use.
    pub const RELEASE_0_6: Self = Self(6);
    /// The highest that this release supports.
    pub const NEWEST: Self = Self::RELEASE_0_6;
}

impl Default for Level {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Level {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
