//! The network and the disk, as the actors reach them.

pub mod clocks;
pub mod disk_plan;
pub mod links;
pub mod membership;
mod pace;
pub mod saver;
pub mod snapshots;
pub mod timers;
pub mod writer;
