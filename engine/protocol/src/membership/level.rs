//! The feature level, which limits what the members of a cluster may write and send, so that older releases can still
//! read it. The level is part of the membership, and so is kept in the log. `offers.rs` decides when it rises.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A feature level. The leader raises the cluster's level once every member has offered to run at a higher one. The
/// level never falls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Level(pub u16);

impl Level {
    /// The formats and messages that release 0.1.0 can read.
    pub const FIRST: Self = Self(1);
    /// Adds three things:
    /// - the cluster incarnation id, a random id that tells apart two foundings of a cluster;
    /// - a nonce for each term, a random number that tells apart two leaders with the same term number;
    /// - log segments that record how far they were synced.
    pub const INCARNATION: Self = Self(2);
    /// Adds users and roles, and commands that name the principal who sent them.
    pub const AUTH: Self = Self(3);
    /// Adds alarms that an operator raises, the scheme of a peer URL, and a `HashKV` that compaction does not change.
    pub const ALARMS: Self = Self(4);
    /// Adds the messages for fast failover and for partial counts. It changes no file format.
    pub const FAILOVER: Self = Self(5);
    /// Adds the features of release 0.6.0: lease renewals that the leader answers directly, the messages that keep a
    /// slow link from being flooded or taken for dead, auth tokens that expire after a time without use, checkpoints
    /// with values on disk, and each member's capacity in the membership.
    pub const RELEASE_0_6: Self = Self(6);
    /// The highest level that this release supports.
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
