//! Runs a machine as an actor, and carries out its effects.

pub mod actor;
pub mod effect_runner;
