//! What the machines know of snapshots, and what they ask of the host, which keeps the files.

use std::sync::Arc;

use bytes::Bytes;

use crate::{EntryIdentity, MemberId, Membership, Position, Term, TermNonces};

record! {
    /// Says what a snapshot holds: the state after an entry, and the membership then.
    #[derive(Default)]
    pub struct SnapshotHeader {
        pub position: Position,
        /// None in a backup, from which a new cluster is founded.
        pub membership: Option<Arc<Membership>>,
        pub term_nonces: TermNonces = TermNonces::default(),
    }
}

impl SnapshotHeader {
    /// Whether the log that this stands for is known to have held another entry in the place of a committed one.
    pub fn contradicts(&self, committed: EntryIdentity) -> bool {
        self.term_nonces.contradicts(self.position, committed)
    }
}

/// A whole, synced snapshot file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub head: SnapshotHeader,
    pub size: u64,
}

/// File work for a transfer. The host does it in order, off the consensus thread.
#[derive(Clone, Debug)]
pub enum SnapshotTask {
    /// Send a peer a piece of this snapshot, as a [`crate::message::Chunk`].
    Send { to: MemberId, term: Term, position: Position, size: u64, offset: u64 },
    /// Add a piece to the incoming file, which an offset of 0 begins anew. After the `last`, check and load the file,
    /// and keep it unless it contradicts the last entry that this member has `committed`.
    Store { offset: u64, data: Bytes, last: bool, committed: EntryIdentity },
}

#[derive(Clone, Debug)]
pub enum SnapshotOutcome {
    /// This member's own state now has about this many bytes.
    Resized(u64),
    /// This member's own state is saved.
    Saved(Snapshot),
    NotSaved,
    /// The incoming file has this length.
    Stored(u64),
    /// The incoming file is sound and synced, and its state waits for [`crate::Effect::Restore`].
    Received(Snapshot),
    /// The incoming file contradicts the committed entry at this position, and is dropped.
    Contradicts(Position),
    /// The incoming file could not be written, or is `is_corrupt`.
    NotReceived {
        is_corrupt: bool,
    },
}
