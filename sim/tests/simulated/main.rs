//! Everything that is tested on the simulator, in one binary.

mod leadership;
mod log;
mod partitions;
mod random;
mod scenarios;
mod scripts;
mod tree;
