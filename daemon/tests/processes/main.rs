//! Tests of the built binary as real processes. They form one test binary, because each binary must be linked.

#[path = "../harness/mod.rs"]
mod harness;

mod backup;
mod certificates;
mod command_line;
mod crashes;
mod dev;
mod fixtures;
mod history;
mod leadership;
mod membership;
mod operations;
mod recovery;
mod serving;
mod status;
mod streams;
mod watchers;
