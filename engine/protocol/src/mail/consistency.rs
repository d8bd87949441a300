//! What the consistency check receives, and what it reports.

use std::sync::Arc;

use crate::message::StateHash;
use crate::{Index, MemberId, Membership, Message};

#[derive(Clone, Debug)]
pub enum Input {
    /// A peer asks for this member's hashes, or answers with its own.
    Peer(MemberId, Message),
    /// Replication has a new membership in force.
    Membership(Arc<Membership>),
    /// The applier gives the hash of the state at the end of each batch of entries, and at each index for which
    /// [`crate::consistency::is_hash_point`] is true.
    Applied(StateHash),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// This peer's state at this index has a different hash from this member's.
    Disagreed(MemberId, Index),
}
