//! What each call does, whether it came as gRPC or as JSON. Each file adds the methods of one service to `Service`.

pub(crate) mod alarms;
pub(crate) mod authorization;
pub(crate) mod background;
mod backup_stream;
mod cluster;
mod cluster_status;
mod duplicate_keys;
mod freshness;
mod health;
mod instrumentation;
mod keep_alive;
pub(crate) mod key_access;
mod key_value;
mod lazy_responses;
mod leases;
mod locks;
mod login;
mod maintenance;
mod range_stream;
mod reads;
mod renewal_queue;
pub(crate) mod retention;
mod scans;
pub(crate) mod service;
pub(crate) mod streams;
mod translate;
mod txn;
mod users_and_roles;
mod watch;
mod watch_stream;
mod writes;

pub(crate) use self::{authorization as gate, background as chores, key_access as needs};
