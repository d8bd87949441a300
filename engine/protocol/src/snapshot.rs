//! What the machines know about snapshots.

use std::sync::Arc;

use crate::{EntryIdentity, Membership, Position, TermNonces};

record! {
    /// Describes a snapshot: the last entry that it covers, and what the log said about the cluster at that entry.
    #[derive(Default)]
    pub struct SnapshotHeader {
        pub position: Position,
        /// The membership in force at `position`. It is `None` in a backup, from which a new cluster is founded.
        pub membership: Option<Arc<Membership>>,
        /// The nonces of the last terms up to `position`, which show what log the snapshot was made from.
        pub term_nonces: TermNonces = TermNonces::default(),
    }
}

impl SnapshotHeader {
    /// Whether this snapshot is known to come from a log that conflicts with `committed`, an entry that this member has
    /// committed.
    pub fn contradicts(&self, committed: EntryIdentity) -> bool {
        self.term_nonces.contradicts(self.position, committed)
    }
}

/// Describes a snapshot that is complete and synced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub head: SnapshotHeader,
    /// The size of the `.snap` file, in bytes.
    pub size: u64,
    pub format: SnapshotFormat,
}

/// How a snapshot holds the state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SnapshotFormat {
    /// One file holds the whole state. Releases before 0.6.0 read only this format.
    Whole,
    /// The `.snap` file is a manifest that lists value files, and saving writes only what has changed.
    Checkpoint,
}
