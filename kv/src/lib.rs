//! The replicated state: keys with etcd's revisions, changed only by applying commands in log order.
//! Nothing here reads a clock or a random number, so equal logs give equal stores.

mod command;
mod compaction;
mod history;
mod image;
mod index;
mod keys;
mod query;
mod store;

pub use command::{Command, Delete, Put, Undecodable};
pub use history::KeyValue;
pub use keys::KeyRange;
pub use query::{Found, Order, Query, SortBy};
pub use store::{Applied, Outcome, Refusal, Store};

/// Counts the commands that changed the store. An empty store is at 1. It is signed because etcd's API has it so.
pub type Revision = i64;
