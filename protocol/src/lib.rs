//! Consensus as pure state machines: [`election`], [`replication`], [`relay`] and [`commit`], with [`requests`]
//! following this member's client requests through them. Time and a seed come in; [`Effect`]s come out.

#[macro_use]
mod record;

mod bitmap;
pub mod commit;
mod effect;
pub mod election;
mod entry;
mod ids;
mod member;
mod membership;
pub mod message;
pub mod relay;
pub mod replication;
pub mod requests;
mod settings;

pub use bitmap::Bitmap;
pub use effect::*;
pub use entry::*;
pub use ids::*;
pub use member::*;
pub use membership::*;
pub use message::Message;
pub use settings::*;
