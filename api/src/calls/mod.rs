//! What each call does, whether it came as gRPC or as JSON. Each file adds the methods of one service to `Service`.

pub(crate) mod alarms;
mod auth;
pub(crate) mod chores;
mod cluster;
mod download;
pub(crate) mod gate;
mod keep_alive;
mod keys;
mod leases;
mod locks;
mod login;
mod maintenance;
pub(crate) mod needs;
mod outlines;
mod overlaps;
mod range_stream;
mod renewals;
pub(crate) mod retention;
mod scans;
pub(crate) mod service;
pub(crate) mod streams;
mod survey;
mod translate;
mod txn;
mod watch;
