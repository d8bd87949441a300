//! The replicated state machine: keys with etcd's revisions, leases, users and roles.
//!
//! The [`Store`] changes only by applying [`Command`]s in log order. Nothing in this crate reads a clock or a random
//! number, so equal logs give equal stores. The `store` module holds what each command and read does, and the modules
//! that it imports hold the data structures.
//!
//! The index of keys is in memory. The values may be on disk, and are then read through a [`ReadAt`] that the storage
//! crate provides. A failed read is an error of this member, and never the outcome of a command.

mod alarm;
mod auth;
mod builder;
mod command;
mod fields;
mod forecast;
mod history;
mod index;
mod keys;
mod lease;
mod query;
mod read_ahead;
mod reader;
mod record;
mod sizes;
mod spill;
mod store;
mod stream;

pub use alarm::{Alarm, AlarmKind};
pub use auth::{
    Access, Auth, AuthChange, AuthRefusal, Denial, Grant, Name, Principal, ROOT, Rights, Secret, TokenKey, User,
};
pub use builder::{Inconsistent, StoreBuilder};
pub use command::{Command, Compare, Delete, MAX_NESTING, Operation, Put, Relation, Target, Txn};
pub use fields::Undecodable;
pub use forecast::{Forecast, LeaseClock, Prediction};
pub use keys::KeyRange;
pub use lease::{Tick, TimeToLive};
pub use query::{Order, Query, Selection, SortBy};
pub use read_ahead::{prefetch, reading_ahead};
pub use reader::{ReadAt, ValueError, Wait};
pub use record::{Address, KeyValue, Record, ValueFile, Values};
pub use spill::{InMemory, Spill};
pub use store::{
    Answer, Applied, ApplyError, ChangeCursor, Detail, Event, INLINE_SCAN_KEYS, Outcome, ReadError, Refusal, Store,
    TxnOutcome, Unsaved, WatchFilter,
};

/// etcd's revision: a counter that grows with each command that changes keys. An empty store is at revision 1. The type
/// is signed because it is in etcd's API.
pub type Revision = i64;

/// The id of a lease. Zero means "no lease".
pub type LeaseId = i64;

/// The highest revision that a loaded store may have. It leaves enough headroom that incrementing never overflows.
const MAX_REVISION: Revision = Revision::MAX / 2;
