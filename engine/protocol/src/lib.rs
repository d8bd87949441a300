//! Consensus as pure state machines, with no I/O, no clock and no threads.
//!
//! Each [`Machine`] takes an input and the time, and returns [`Effect`]s for its host to carry out. The daemon hosts
//! the machines as actors, and the simulator hosts the same machines on a virtual clock.
//!
//! | machine | what it owns |
//! |---|---|
//! | [`election`] | the term, the vote and the role |
//! | [`replication`] | the log, and the membership in it |
//! | [`relay`] | the rounds, the tree, and the route to each peer |
//! | [`commit`] | each member's progress, the commit index, and read barriers |
//! | [`requests`] | the open requests of this member's clients |
//! | [`consistency`] | the comparison of this member's state with its peers' |
//!
//! A *round* is one numbered AppendEntries of the leader, which members pass on to each other. [`message`] has what
//! members send each other, `mail` has what the machines of one member send each other, and `membership` has all the
//! rules on who is a member.

#[macro_use]
mod record;

mod adaptive_timeout;
mod bitmap;
pub mod commit;
pub mod consistency;
mod effect;
pub mod election;
mod entry;
mod ids;
mod leases;
mod machines;
mod mail;
mod membership;
pub mod message;
pub mod relay;
pub mod replication;
pub mod requests;
mod settings;
mod snapshot;
mod term_nonces;
mod unknown;
mod view;

pub use adaptive_timeout::AdaptiveTimeout;
pub use bitmap::Bitmap;
pub use effect::{Effect, Effects, Machine, Output};
pub use entry::{Ballot, Body, Entry, Recovered, SyncReceipt, Write};
pub use ids::{Index, MemberId, Position, RequestId, Round, Session, Term, Time};
pub use leases::{CommandCodec, CommandKind, LeaseClock};
pub use machines::Machines;
pub use mail::Leadership;
pub use mail::snapshots::{SnapshotOutcome, SnapshotTask};
pub use membership::handshake::{self, Claims};
pub use membership::{Capacity, MAX_MEMBERS, Member, Membership, Origin, Priority, Role, StopReason, Update};
pub use membership::{Change, ChangeError, FolderId, Founding, InvalidMembers, InvalidPriority, Level, LocalMember};
pub use message::{Enclosed, Message};
pub use settings::{
    InvalidSetting, MAX_BATCH_BYTES, MAX_COMMAND_BYTES, Mode, Profile, RoundEntries, Settings, UnknownChoice,
};
pub use snapshot::{Snapshot, SnapshotFormat, SnapshotHeader};
pub use term_nonces::{EntryIdentity, IncarnationId, Nonce, TermNonces, TermStart};
pub use unknown::Unknown;
