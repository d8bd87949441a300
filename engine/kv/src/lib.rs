//! The replicated state: keys with etcd's revisions, changed only by applying commands in log order.
//! Nothing here reads a clock or a random number, so equal logs give equal stores.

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
pub use history::{KeyValue, Record};
pub use keys::KeyRange;
pub use lease::{Tick, TimeToLive};
pub use query::{Found, Order, Query, Selection, SortBy};
pub use store::{
    Answer, Applied, Detail, Event, INLINE_SCAN_KEYS, Interest, Outcome, Place, Refusal, Store, Transacted,
};

/// Counts the commands that changed the store. An empty store is at 1. It is signed because etcd's API has it so.
pub type Revision = i64;

/// Zero stands for no lease.
pub type LeaseId = i64;

/// Far enough from the end of the numbers that counting on never overflows.
const MAX_REVISION: Revision = Revision::MAX / 2;
