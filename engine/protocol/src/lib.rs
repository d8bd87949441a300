//! Consensus as pure state machines: [`election`], [`replication`], [`relay`] and [`commit`], with [`requests`]
//! following this member's client requests through them, and [`consistency`] comparing states.
//! Time and a seed come in; [`Effect`]s come out.

#[macro_use]
mod record;

mod bitmap;
pub mod commit;
pub mod consistency;
mod effect;
pub mod election;
mod entry;
mod ids;
mod leases;
mod lineage;
mod machines;
mod membership;
pub mod message;
mod patience;
pub mod relay;
pub mod replication;
pub mod requests;
mod settings;
mod snapshot;
mod unknown;

pub use bitmap::Bitmap;
pub use effect::*;
pub use entry::*;
pub use ids::*;
pub use leases::*;
pub use lineage::*;
pub use machines::*;
pub use membership::handshake::{self, Claims};
pub use membership::*;
pub use message::Message;
pub use patience::Patience;
pub use settings::*;
pub use snapshot::*;
pub use unknown::*;
