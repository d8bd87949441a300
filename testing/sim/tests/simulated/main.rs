//! All tests that run on the simulator. They form one binary, because each test binary takes time to link.
//!
//! The tests that are ignored as "a long run" are run by `.ci/run`, or with `-- --ignored`.

mod applying;
mod bounded_log;
mod capacities;
mod catch_up;
mod checkpoints;
mod damaged_checkpoints;
mod disks;
mod failover;
mod founding;
mod gossip;
mod interrupted_checkpoints;
mod kept_log;
mod leadership;
mod leases;
mod levels;
mod log;
mod membership;
mod partitions;
mod random;
mod repair;
mod rollback_and_identity;
mod saved_store;
mod scenarios;
mod scripts;
mod slow;
mod snapshots;
mod tree;
mod users;
mod zones;
