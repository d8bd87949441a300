//! Everything that is tested on the simulator, in one binary.

mod log;
mod random;
mod scenarios;
mod scripts;
