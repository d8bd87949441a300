//! What Replication receives, and what it reports.

use std::sync::Arc;
use std::time::Duration;

use super::Leadership;
use super::votes::{AfterFence, Grants, Successor};
use crate::message::{Append, Lane, Renewed};
use crate::{Capacity, Entry, Position};
use crate::{Index, LeaseClock, MemberId, Membership, Message, Round, SnapshotOutcome, SyncReceipt, Term};

/// How often the network sends [`Input::SlowArrival`] while the bytes of one large message are still arriving.
pub const SLOW_ARRIVAL: Duration = Duration::from_millis(50);

/// An input that names a term is dropped unless that term is the current one.
#[derive(Clone, Debug)]
pub enum Input {
    /// A peer has sent entries, a client's command, a chunk of a snapshot, or a request or reply about one of those.
    Peer(MemberId, Message),
    /// Election announces a new term or leader.
    Leadership(Leadership),
    /// Election tells Replication to refuse entries of every term below `term` from now on, and asks where the log
    /// ends. The fence keeps an old leader from extending the log after this member has compared it with a candidate's.
    Fence { term: Term, purpose: AfterFence },
    /// Election passes on the votes that have elected this member. The first leader of a cluster registers the data
    /// folders that these votes name.
    Founders(Grants),
    /// The log writer has synced entries.
    Synced(SyncReceipt),
    /// Relay has received a round for the first time. A round is `late` if a later round arrived before it, and then
    /// serves only to fill a gap in the log.
    Round { from: MemberId, append: Append, late: bool },
    /// Relay is starting this round on the leader, and needs the entries for it.
    StartRound(Term, Round),
    /// Commit has raised the commit index.
    Committed(Term, Index),
    /// In mode `gossip-commit`, the Commit machine asks the leader to append an empty entry, unless the log already
    /// goes past this index. Once an entry past the index is committed, this member is known to still lead, and may
    /// serve a linearizable read.
    Barrier(Term, Index),
    /// Commit has not heard from a majority for a while, and asks the leader to send each follower a direct heartbeat.
    Probe(Term),
    /// Election asks the leader to hand over its leadership.
    HandOver(Term, Successor),
    /// Election says whether a majority has answered this leader recently. The lease clock stops while none has.
    Quorum(Term, bool),
    /// Commit has found that this member holds fewer entries than it has acknowledged.
    LogRegressed(Term, MemberId),
    /// Election asks Replication to offer this member's log to a candidate whose own log is behind. This happens when
    /// the member with the most recent log is not allowed to lead.
    OfferLog(Term, MemberId),
    /// Replication sends this to itself in mode `raft`, so that the commands already in its mailbox join one batch.
    Flush(Term),
    /// The host says how full the applier's queue is. These inputs come from two threads and can overtake each other,
    /// so each has a sequence number, and the highest number wins.
    Backlog(u64, Pressure),
    /// The host says that the lease clock has changed. These inputs come from two threads and can overtake each other,
    /// so each has a sequence number, and the highest number wins.
    LeaseClock(u64, LeaseClock),
    /// The host has worked out the result of a committed lease renewal that another member forwarded to this leader.
    Renewed(Renewed),
    /// This member is about to stop, so clients can no longer renew their leases through it. They may have no other
    /// member to turn to, so this member stops the lease clock if it leads.
    Stopping,
    /// A large message from this peer has been arriving on this stream for another [`SLOW_ARRIVAL`], and is not
    /// complete.
    SlowArrival(MemberId, Lane),
    /// The host reports on the saving or receiving of a snapshot.
    Snapshot(SnapshotOutcome),
    /// The host has read entries from disk for this peer's pull. The position is that of the entry before them. `None`
    /// means that the disk does not have the entries either.
    LogRead(Term, MemberId, Option<(Position, Vec<Entry>)>),
    /// The host says that this member's capacity has changed.
    Capacity(Capacity),
    /// Relay names the peers to fetch a snapshot from, the nearest first.
    Sources(Vec<MemberId>),
    /// A peer has sent its committed membership during a handshake.
    PeerMembership(Arc<Membership>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A follower that had missed entries is being sent them, or has pulled them from a peer.
    Repair,
    /// This many entries have been committed, this long after they reached this member's log.
    Committed { entries: usize, latency: Duration },
    /// A peer's membership does not list this member, and this member has never been listed in one.
    NotListed,
    /// A peer's membership, entries or snapshot contradict what this member has committed, so they were ignored.
    OtherIncarnation,
}

/// How full a queue of entries is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    Low,
    /// The leader refuses every new command except lease renewals.
    High,
    /// The leader refuses every new command, and a follower drops new entries.
    Full,
}

impl Pressure {
    /// The pressure is high from `limit` bytes on, and full from twice that.
    pub fn of(bytes: usize, limit: usize) -> Self {
        [Self::Low, Self::High, Self::Full][(bytes / limit).min(2)]
    }
}
