//! Consensus as pure state machines.

mod ids;
mod settings;

pub use ids::*;
pub use settings::*;
