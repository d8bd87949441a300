//! The kinds of work that wait in a simulated process: the tasks on the virtual clock, and the applier's queue.

use apply::Batch;
use protocol::{Effect, Entry, Index, MemberId, RequestId, SnapshotHeader, Time, consistency};

/// Names one of a member's actors, and so its mailbox and its state machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Actor {
    Election,
    Replication,
    Relay,
    Commit,
    Requests,
    ConsistencyCheck,
}

impl Actor {
    pub const ALL: [Self; 6] =
        [Self::Election, Self::Replication, Self::Relay, Self::Commit, Self::Requests, Self::ConsistencyCheck];

    pub fn of(effect: &Effect) -> Self {
        match effect {
            Effect::Election(_) => Self::Election,
            Effect::Replication(_) => Self::Replication,
            Effect::Relay(_) => Self::Relay,
            Effect::Commit(_) => Self::Commit,
            Effect::ConsistencyCheck(_) => Self::ConsistencyCheck,
            _ => Self::Requests,
        }
    }
}

/// Something that one simulated process does at a scheduled time.
#[derive(Clone, Copy)]
pub(crate) enum Task {
    /// The actor handles the next message in its mailbox.
    Mail(Actor),
    /// The actor's timer fires, if it is still set for this time.
    Timer(Actor, Time),
    /// The log writer finishes its group of writes.
    Sync,
    /// A snapshot has been written to disk.
    Save,
    /// The member's CPU core may have become free for the next task that waits for it.
    Core,
    /// The saver scrubs, repairs values, and asks for a checkpoint if one is due.
    Maintain,
    /// A snapshot chunk is read or stored, or entries or values are read for a peer.
    Transfer,
    /// The process exits, and its supervisor starts it again if `restart` is set.
    End { restart: bool },
    /// Reports the state of the link to this machine, and dials the machine if needed.
    CheckLink(MemberId),
    /// Closes the link to this peer, which has been silent for the whole link timeout, unless the link has recovered.
    CloseLink(MemberId),
    /// This peer's machine has reported by ICMP that the peer's port is closed.
    PortClosed(MemberId),
    /// A stall of the applier has ended.
    Apply,
}

/// An entry as one member applied it, with the hashes of the state before and after.
pub struct Step {
    pub index: Index,
    pub entry: Entry,
    pub request_id: Option<RequestId>,
    pub outcome: Option<kv::Outcome>,
    pub before: u64,
    pub after: u64,
}

/// Work that waits for a simulated member's applier.
pub enum ApplierTask {
    /// Makes the state after a batch or a snapshot the one that clients read.
    Publish {
        index: Index,
        store: kv::Store,
        points: Vec<consistency::StateHash>,
    },
    /// Removes the batch from the backlog, and answers the clients that wait for its entries.
    Answer(Batch, Vec<Step>),
    /// Answers reads that were waiting for the entries before them.
    Release(Vec<RequestId>),
    SaveSnapshot(SnapshotHeader, storage::Saving),
}
