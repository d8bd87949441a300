//! The commands that talk to a running cluster.

mod endpoints;
mod inherited;
mod keys;
mod level;
mod member;
mod newcomer;
mod status;
mod watch;

use std::io::ErrorKind;

pub use endpoints::{Access, Endpoints};

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Write a key
    Put(keys::Put),
    /// Read a key, or a range of keys
    Get(keys::Get),
    /// Delete a key, or a range of keys
    Del(keys::Delete),
    /// Print the changes to a key, or a range of keys, as they happen
    Watch(watch::Watch),
    /// Show every member's role, state, release, zone, lag, round trip and broken links
    Status(status::Status),
    /// Print the cluster's feature level
    Level(level::Level),
    /// List, add, promote, update and remove members
    #[command(subcommand)]
    Member(member::Command),
}

pub fn run(command: Command) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        match command {
            Command::Put(put) => put.run().await,
            Command::Get(get) => get.run().await,
            Command::Del(delete) => delete.run().await,
            Command::Watch(watch) => watch.run().await,
            Command::Member(command) => member::run(command).await,
            Command::Level(level) => level.run().await,
            Command::Status(status) => status.run().await,
        }
    });
    match result {
        // The reader has seen enough, as with `| head`.
        Err(error) if error.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() == ErrorKind::BrokenPipe) => {
            Ok(())
        }
        result => result,
    }
}
