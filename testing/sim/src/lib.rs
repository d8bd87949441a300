//! A deterministic simulator, which runs the real machines and the real log code on a virtual clock, network and disk.
//!
//! [`Cluster`] runs the members, and checks the safety properties at every step. [`chaos`] derives a whole run of
//! random faults from one seed, so the same seed always replays the same run. The submodules of `cluster` add methods
//! to [`Cluster`], and the modules beside it hold the data types that those methods use.

pub mod chaos;
mod checker;
mod cluster;
mod disk;
mod events;
pub mod graphs;
mod host;
pub mod load;
mod network;
mod planted;
mod schedule;
mod setup;
mod tasks;
mod trace;

pub use checker::Violation;
pub use cluster::{Answer, Cluster, Direction, LeaseTrial, Request};
pub use disk::{IoFaults, MemoryDisk};
pub use network::{Conditions, Network};
pub use planted::Bug;
pub use setup::{Costs, Setup};
