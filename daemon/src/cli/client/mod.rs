//! The commands that talk to a running cluster.

mod auth;
mod endpoints;
mod keys;
mod lease;
mod level;
mod lock;
mod login;
mod member;
mod output;
mod passwords;
mod role;
mod status;
mod user;
mod watch;

use std::io::ErrorKind;

pub use endpoints::{Access, Endpoints};
pub use lock::Exit;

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
    /// Discard the history of keys before a revision
    #[command(alias = "compaction")]
    Compact(keys::Compact),
    /// Grant, renew, inspect and revoke leases
    #[command(subcommand)]
    Lease(lease::Command),
    /// Run a command while holding a lock
    Lock(lock::Lock),
    #[command(name = lock::LOCK_CHILD, hide = true)]
    LockChild(lock::LockChild),
    /// Show every member's role, state, release, zone, lag, round trip and broken links
    ///
    /// The exit code is 0 if every endpoint answers and every member's state is `ok` or `no answer`, and 1 otherwise.
    /// The page operate/monitoring.md of the manual explains the columns and the states.
    Status(status::Status),
    /// Print the cluster's feature level
    Level(level::Level),
    /// List, add, promote, update and remove members
    #[command(subcommand)]
    Member(member::Command),
    /// Manage users, their passwords and their roles
    #[command(subcommand)]
    User(user::Command),
    /// Manage roles, and the keys that they may read and write
    #[command(subcommand)]
    Role(role::Command),
    /// Turn authentication on or off, and revoke tokens
    #[command(subcommand)]
    Auth(auth::Command),
}

pub fn run(command: Command) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        match command {
            Command::Put(put) => put.run().await,
            Command::Get(get) => get.run().await,
            Command::Del(delete) => delete.run().await,
            Command::Watch(watch) => watch.run().await,
            Command::Compact(compact) => compact.run().await,
            Command::Lease(command) => lease::run(command).await,
            Command::Lock(lock) => lock.run().await,
            Command::LockChild(lock_child) => Err(lock_child.run().into()),
            Command::User(command) => user::run(command).await,
            Command::Role(command) => role::run(command).await,
            Command::Auth(command) => auth::run(command).await,
            Command::Member(command) => member::run(command).await,
            Command::Level(level) => level.run().await,
            Command::Status(status) => status.run().await,
        }
    });
    match result {
        // The reader of standard output has closed the pipe, as `| head` does. That is not a failure.
        Err(error) if error.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() == ErrorKind::BrokenPipe) => {
            Ok(())
        }
        result => result,
    }
}
