//! etcd's v3 client API, over gRPC and JSON on one port, and a helper for connecting to it.
//!
//! Imports run one way: `connections` (sockets, TLS, HTTP), `protocols` (gRPC and JSON), `calls` (what each call does),
//! `access` (who a client is), `encoding` (answers in pieces), and the files beside this one.

mod access;
pub mod backup;
mod budget;
mod calls;
pub mod client;
mod codec;
mod connections;
mod encoding;
mod errors;
mod limits;
mod passwords;
pub mod proto;
mod protocols;
mod turns;

pub use passwords::{PasswordHash, UnfitPassword};
pub use calls::retention::Retention;
pub use connections::cork;
pub use connections::listener::serve;
pub use limits::{
    DRAIN_DEADLINE, Limits, Logins, NAME_BYTES as MAX_NAME_BYTES, REQUEST_BYTES as MAX_REQUEST_BYTES, TokenRenewal,
};
pub use protocols::probes::probe;

/// The level of etcd's API that clients may assume. They parse it, so it is not our own release number.
pub const API_VERSION: &str = "3.7.0";
