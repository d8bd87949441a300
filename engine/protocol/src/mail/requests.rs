//! What Requests receives, and the errors with which it fails a request.

use std::sync::Arc;

use bytes::Bytes;

use super::Leadership;
use crate::message::{Read, Renewed, RequestIds};
use crate::{Change, Index, Membership, RequestId};

#[derive(Clone, Debug)]
pub enum Input {
    /// A client of this member writes a command.
    Write(RequestId, Bytes),
    /// A client of this member asks for a change of membership.
    Change(RequestId, Change),
    /// A client of this member needs a barrier for a linearizable read.
    Read(RequestId),
    /// Election announces a new term or leader.
    Leadership(Leadership),
    /// Replication has a new membership in force.
    Membership(Arc<Membership>),
    /// The leader is overloaded, and will never append these commands.
    Busy(RequestIds),
    /// The leader has not received these commands, so they must be sent again.
    Missing(RequestIds),
    /// The leader has committed a lease renewal that this member forwarded.
    Renewed(Renewed),
    /// Commit passes on the leader's reply to a read barrier: the reads may be served once this index is applied.
    ReadAt(Read, Index),
    /// Relay has changed the route to the leader, so requests that took the old route may be lost.
    Rerouted,
    /// Requests sends this to itself, so that the requests already in its mailbox leave in one message.
    Flush,
}

/// Why a client's request has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    /// No leader is known. The request had no effect.
    #[error("no leader")]
    NoLeader,
    /// The request was not committed in time. A write may still take effect.
    #[error("request timed out")]
    TimedOut,
    /// This member has caught up from a snapshot, which does not show whether the write took effect. Clients
    /// get etcd's error for a change of leader, which they know to mean that the outcome is unknown.
    #[error("leader changed")]
    LeaderChanged,
    /// This member is shutting down. A write may still take effect.
    #[error("the member is stopping")]
    Stopped,
    /// This member or the leader is overloaded. The request had no effect.
    #[error("too many requests")]
    TooManyRequests,
    /// The command exceeds [`crate::MAX_COMMAND_BYTES`]. The request had no effect.
    #[error("request is too large")]
    TooLarge,
}
