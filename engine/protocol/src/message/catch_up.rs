//! The messages with which a member gets from its peers what it lacks: entries, a snapshot, or single values.

use bytes::Bytes;

use crate::{Entry, Index, Position, Term, TermStart};

record! {
    /// A request for the entries that the sender lacks.
    #[derive(Copy)]
    pub struct Pull {
        pub term: Term,
        /// The two logs are known to be equal up to this index.
        pub matched: Index,
        /// The last entry of the sender's log. The receiver continues from there if its own log has that entry, and
        /// otherwise from `matched`.
        pub last: Position,
        /// Whether the sender asks for the receiver's whole log, and not only for the part that is known to match the
        /// leader's. Such a log transfer happens in a term without a leader, when the member with the most recent log
        /// may not lead.
        pub is_log_transfer: bool,
        /// How many bytes of replies the receiver may have on their way. It always sends at least one reply.
        pub window: u32 = 0,
        /// Whether this pull acknowledges replies to an earlier one. The receiver then goes on after the last entry that
        /// it has sent, and repeats nothing.
        pub continues: bool = false,
    }
}

record! {
    /// The entries that reply to a [`Pull`]. With no entries and with `is_log_transfer` set, the message instead
    /// invites a candidate to copy the sender's log.
    pub struct PullReply {
        pub term: Term,
        /// The entry that precedes `entries`.
        pub previous: Position,
        pub entries: Vec<Entry>,
        /// The sender's commit index.
        pub commit: Index,
        /// The last entry that the sender can serve. The receiver pulls again until it has that entry.
        pub end: Position,
        /// Whether the entries are part of a log transfer. See [`Pull::is_log_transfer`].
        pub is_log_transfer: bool,
        /// The first index of the term of `previous`, and the random nonce that the term's leader drew. With them the
        /// receiver can detect that its own entries of that term came from a different leader.
        pub opening: Option<TermStart> = None,
    }
}

record! {
    /// A request for one chunk of a snapshot.
    #[derive(Copy)]
    pub struct Fetch {
        /// The sender's commit index. Only a snapshot beyond this index is of use to the sender.
        pub commit: Index,
        /// The position of the snapshot that the sender has begun to receive.
        pub position: Position,
        /// Where in that snapshot the chunk must begin.
        pub offset: u64,
        /// The checksum of that snapshot's manifest.
        pub manifest: u64 = 0,
    }
}

record! {
    /// A chunk of a snapshot. If `data` is empty, the sender has no snapshot that would help, or cannot read its
    /// snapshot.
    #[derive(Default)]
    pub struct Chunk {
        pub term: Term,
        /// The last entry that the snapshot covers.
        pub position: Position,
        /// The size of the whole transfer, in bytes.
        pub size: u64,
        /// Where in the transfer `data` begins.
        pub offset: u64,
        pub data: Bytes,
        /// Whether the sender's log still has the entries that the receiver needs. The receiver then pulls those
        /// entries, and fetches no snapshot.
        pub has_log: bool,
        /// The checksum of the snapshot's manifest, or 0 if the snapshot is one file.
        pub manifest: u64 = 0,
    }
}

/// Identifies the bytes of one snapshot transfer: the snapshot's position, and the checksum of its manifest. The
/// checksum is 0 for a snapshot that is one file.
pub type TransferId = (Position, u64);

impl Fetch {
    pub fn transfer(&self) -> TransferId {
        (self.position, self.manifest)
    }
}

impl Chunk {
    pub fn transfer(&self) -> TransferId {
        (self.position, self.manifest)
    }
}

record! {
    /// Names one version of a key, whose value the sender cannot read from its disk.
    pub struct ValueId {
        pub key: Bytes,
        pub mod_revision: i64,
        /// The hash of that version. The sender checks the value that it receives against the hash.
        pub hash: u64,
    }
}

record! {
    /// The values that a peer has asked for, as far as the sender can supply them.
    #[derive(Default)]
    pub struct ValueReply {
        /// The hash of each version that was found, with its value.
        pub found: Vec<(u64, Bytes)>,
        /// The hashes of the versions that the sender once held, and has freed after a compaction.
        pub compacted: Vec<u64>,
    }
}
