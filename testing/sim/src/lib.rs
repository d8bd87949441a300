//! A deterministic simulator, which runs the real machines and the real log code on a virtual clock, network and disk.
//!
//! [`Cluster`] runs the members, and checks the safety properties at every step. [`chaos`] derives a whole run of
//! random faults from one seed, so the same seed always replays the same run. The submodules of `cluster` add methods
//! to [`Cluster`], and the modules beside it hold the data types that those methods use.

mod accidents;
mod applier;
mod bandwidth;
pub mod chaos;
mod checker;
mod clients;
mod cluster;
mod disk;
mod faults;
mod forks;
pub mod graphs;
mod handshake;
mod host;
mod leases;
pub mod load;
mod network;
mod planted;
mod reported;
mod schedule;
mod setup;
mod storage;
mod trace;
mod transport;
mod users;
mod workload;

pub use bandwidth::Direction;
pub use checker::Violation;
pub use clients::{Answer, Request};
pub use cluster::Cluster;
pub use disk::{IoFaults, MemoryDisk};
pub use leases::LeaseTrial;
pub use load::Costs;
pub use network::{Conditions, Network};
pub use planted::Bug;
pub use setup::Setup;
