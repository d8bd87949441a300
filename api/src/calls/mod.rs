//! What each call does, whether it came as gRPC or as JSON.

mod cluster;
pub(crate) mod download;
mod leases;
mod locks;
mod maintenance;
pub(crate) mod retention;
pub(crate) mod service;
pub(crate) mod streams;
mod survey;
mod translate;
mod txn;
mod watch;
