//! The work on files that Replication asks of the host, and what the host reports back.

use crate::message::{Chunk, Fetch, TransferId, ValueId, ValueReply};
use crate::{EntryIdentity, Index, MemberId, Position, Snapshot, Term};

/// Work on files for a peer that catches up or repairs a value, or for this member when it does so. The host does the
/// tasks in order, and not on the consensus thread.
#[derive(Clone, Debug)]
pub enum SnapshotTask {
    /// Answers a peer's request with a [`Chunk`]. The host keeps the files of a snapshot that it has begun to send, even
    /// after a newer snapshot has replaced it.
    Send { to: MemberId, term: Term, fetch: Fetch },
    /// No peer is catching up any more, so the host may let go of the snapshots that it has kept for them.
    Release,
    /// A peer has found damage in this member's snapshot, so the host checks all its value files now.
    Scrub,
    /// Appends a chunk to the snapshot that is being downloaded. An offset of 0 starts a new download. After the last
    /// chunk the host checks and loads the snapshot. It discards the snapshot if that conflicts with `committed`, the
    /// last entry that this member has committed.
    Store { chunk: Chunk, committed: EntryIdentity },
    /// The unfinished download is no longer needed, so the host deletes its files.
    Abandon,
    /// Reads, for a peer, one message of the entries after `after` and up to `through`, which are on disk only.
    ReadLog { to: MemberId, term: Term, after: Index, through: Index },
    /// Answers a peer's request for values that the peer cannot read from its own disk.
    SendValues { to: MemberId, wanted: Vec<ValueId> },
    /// Repairs values that this member cannot read with a peer's copies.
    RepairValues(ValueReply),
}

/// What the host reports to Replication about snapshots.
#[derive(Clone, Debug)]
pub enum SnapshotOutcome {
    /// This member's state has about this many bytes. Replication uses the size to decide when a snapshot is worth
    /// taking, and how much of the log to keep on disk.
    Resized(u64),
    /// The host wants a checkpoint although the log has not grown enough, for example to free disk space.
    Wanted,
    /// A snapshot of this member's own state has been saved.
    Saved(Snapshot),
    /// The snapshot of this member's own state could not be saved. Replication tries again later.
    NotSaved,
    /// The host has this many bytes of the snapshot that is being downloaded. That is more than it has been given if it
    /// still had some of the files from an earlier download.
    Stored(TransferId, u64),
    /// The downloaded snapshot is complete, valid and synced. The host holds the state that it has loaded until
    /// [`crate::Output::Restore`] says what to do with it.
    Received(Snapshot),
    /// The downloaded snapshot contradicts the committed entry at this position, and has been dropped.
    Contradicts(Position),
    /// The download could not be written or loaded. `is_corrupt` says that the source has sent damaged bytes.
    NotReceived { is_corrupt: bool },
    /// The host cannot read these values from its disk. Replication asks a peer for them.
    Unreadable(Vec<ValueId>),
}
