//! Everything that is tested on the simulator, in one binary.

mod disks;
mod leadership;
mod log;
mod membership;
mod partitions;
mod random;
mod scenarios;
mod scripts;
mod snapshots;
mod tree;
