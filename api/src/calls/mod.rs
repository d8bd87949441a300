//! What each call does, whether it came as gRPC or as JSON. Each file adds the methods of one service to `Service`.

pub(crate) mod chores;
mod cluster;
mod download;
mod keys;
mod leases;
mod locks;
mod maintenance;
mod outlines;
mod renewals;
pub(crate) mod retention;
mod scans;
pub(crate) mod service;
pub(crate) mod streams;
mod survey;
mod translate;
mod txn;
mod watch;
