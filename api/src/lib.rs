//! etcd's v3 client API, over gRPC and JSON on one port, and a helper for connecting to it.

pub mod backup;
mod budget;
mod calls;
pub mod client;
mod codec;
mod connections;
mod errors;
mod faces;
mod limits;
pub mod proto;

pub use calls::retention::Retention;
pub use connections::cork;
pub use connections::listener::serve;
pub use limits::{Limits, REQUEST_BYTES as MAX_REQUEST_BYTES};

/// The level of etcd's API that clients may assume. They parse it, so it is not our own release number.
const API_VERSION: &str = "3.5.13";
const CLUSTER_API_VERSION: &str = "3.5.0";
