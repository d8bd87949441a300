//! A deterministic cluster: the real machines and the real log code on a virtual clock, network and disk.
//! [`Cluster`] runs it and checks it at every step; [`chaos`] makes a whole run of faults from one seed.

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
