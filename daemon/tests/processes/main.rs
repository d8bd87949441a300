//! Tests of the built binary as real processes. They form one test binary, because each binary must be linked.

#[path = "../harness/mod.rs"]
mod harness;

mod command_line;
mod crashes;
mod dev;
mod history;
mod leadership;
mod serving;
