//! What the machines of one member say to each other, and what they report to their host.
//!
//! No machine imports another. Each knows only the `Input` that another accepts, which is defined here. A machine's
//! `Event` holds what the host counts or logs about that machine.

pub mod commit;
pub mod consistency;
pub mod election;
pub mod relay;
pub mod replication;
pub mod requests;
pub mod snapshots;

mod progress;
mod votes;

use crate::{MemberId, Mode, Term};

/// A term that is durable on this member, and its leader if that is known. Election announces each change of it to the
/// other machines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leadership {
    pub term: Term,
    pub leader: Option<MemberId>,
    /// The mode that the leader has chosen for this term.
    pub mode: Mode,
}
