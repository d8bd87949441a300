//! etcd's v3 client API, over gRPC and JSON on one port, and a helper for connecting to it.

mod authority;
pub mod backup;
mod budget;
pub mod client;
mod cluster;
mod codec;
pub mod cork;
mod download;
mod errors;
mod gateway;
mod grpc;
mod leases;
mod limits;
mod locks;
mod maintenance;
mod probes;
pub mod proto;
mod requests;
mod retention;
mod router;
mod server;
mod service;
mod streams;
mod survey;
mod txn;
mod watch;

pub use limits::{Limits, REQUEST_BYTES as MAX_REQUEST_BYTES};
pub use retention::Retention;
pub use server::serve;

/// The level of etcd's API that clients may assume. They parse it, so it is not our own release number.
const API_VERSION: &str = "3.5.13";
const CLUSTER_API_VERSION: &str = "3.5.0";
