//! What each call of the API does, whether it arrived as gRPC or as JSON. Every call is a method of `Service`, and
//! `protocols::table` maps each path to its method.
//!
//! The modules form four layers. No module imports from a layer that is listed after its own.
//!
//! 1. Parts that know nothing of `Service`: `translate`, `duplicate_keys`, `lazy_responses`, `scans`, `freshness`,
//!    `renewal_queue`, `watch` and `retention`.
//! 2. `service`, which holds the state that all calls share.
//! 3. Steps that many calls take: `instrumentation`, `streams`, `authorization`, `reads` and `writes`.
//! 4. The calls themselves, in the remaining modules. `key_access` tells which keys a request needs, and `background`
//!    starts the service.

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
mod room;
mod scans;
pub(crate) mod service;
pub(crate) mod streams;
mod translate;
mod txn;
mod users_and_roles;
mod watch;
mod watch_stream;
mod writes;
