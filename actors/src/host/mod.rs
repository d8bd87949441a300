//! Runs a machine as an actor, and carries out its effects.

pub mod shell;
pub mod warnings;
pub mod wiring;
