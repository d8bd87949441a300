//! What the machines know about snapshots, and the work on snapshot files that they ask of the host.

use std::sync::Arc;

use bytes::Bytes;

use crate::{EntryIdentity, MemberId, Membership, Position, Term, TermNonces};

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

/// Describes a snapshot file that is complete and synced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub head: SnapshotHeader,
    /// The size of the file, in bytes.
    pub size: u64,
}

/// Work on files for the transfer of a snapshot. The host does the tasks in order, and not on the consensus thread.
#[derive(Clone, Debug)]
pub enum SnapshotTask {
    /// Sends a peer the chunk of this snapshot that starts at `offset`, as a [`crate::message::Chunk`].
    Send { to: MemberId, term: Term, position: Position, size: u64, offset: u64 },
    /// Appends a chunk of a peer's snapshot to the file that is being downloaded. An `offset` of 0 starts a new file.
    /// After the `last` chunk the host checks and loads the file. It discards the file if the snapshot conflicts with
    /// `committed`, the last entry that this member has committed.
    Store { offset: u64, data: Bytes, last: bool, committed: EntryIdentity },
}

/// What the host reports to Replication about snapshots.
#[derive(Clone, Debug)]
pub enum SnapshotOutcome {
    /// This member's state has about this many bytes. Replication uses the size to decide when a snapshot is worth
    /// taking.
    Resized(u64),
    /// A snapshot of this member's own state has been saved.
    Saved(Snapshot),
    /// The snapshot of this member's own state could not be saved. Replication tries again later.
    NotSaved,
    /// A chunk has been stored, and the incoming file has this length.
    Stored(u64),
    /// The incoming file is complete, valid and synced. The host holds the state that it has loaded from the file until
    /// [`crate::Output::Restore`] says what to do with it.
    Received(Snapshot),
    /// The incoming file contradicts the committed entry at this position, and has been dropped.
    Contradicts(Position),
    /// The incoming file could not be written or loaded. `is_corrupt` says that the file itself is damaged.
    NotReceived { is_corrupt: bool },
}
