//! Everything that is tested on the simulator, in one binary.

mod applying;
mod disks;
mod failover;
mod founding;
mod gossip;
mod histories;
mod leadership;
mod leases;
mod levels;
mod log;
mod membership;
mod partitions;
mod random;
mod scenarios;
mod scripts;
mod slow;
mod snapshots;
mod tree;
mod users;
mod zones;
