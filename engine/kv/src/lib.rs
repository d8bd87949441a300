//! The replicated state: keys with etcd's revisions, changed only by applying commands in log order.
//! Nothing here reads a clock or a random number, so equal logs give equal stores.

mod alarm;
mod auth;
mod command;
mod compaction;
mod encoding;
mod events;
mod fields;
mod forecast;
mod hashes;
mod history;
mod image;
mod index;
mod keys;
mod lease;
mod query;
mod store;
mod transfer;
mod txn;

pub use alarm::{Alarm, AlarmKind};
pub use auth::{
    Access, Auth, AuthChange, AuthRefusal, Denial, Grant, Name, Principal, ROOT, Rights, Secret, TokenKey, User,
};
pub use command::{Command, Delete, Put};
pub use encoding::Undecodable;
pub use events::{Event, Interest, Place};
pub use forecast::{Forecast, LeaseClock, Prediction};
pub use history::{KeyValue, Record};
pub use keys::KeyRange;
pub use lease::{Tick, TimeToLive};
pub use query::{Found, Order, Query, Selection, SortBy};
pub use store::{Applied, Detail, Outcome, Refusal, Store};
pub use transfer::{Inconsistent, StoreBuilder};
pub use txn::{Answer, Compare, INLINE_SCAN_KEYS, MAX_NESTING, Operation, Relation, Target, Transacted, Txn};

/// Counts the commands that changed the store. An empty store is at 1. It is signed because etcd's API has it so.
pub type Revision = i64;

/// Zero stands for no lease.
pub type LeaseId = i64;
