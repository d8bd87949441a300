//! etcd's v3 client API, served over gRPC and JSON on one port, and a client for it.
//!
//! A request passes through these modules in order, and each imports only those below it:
//!
//! - `connections`: sockets, TLS and HTTP.
//! - `protocols`: routing, and the gRPC and JSON forms of messages.
//! - `calls`: what each call does.
//! - `access`: which user a client is.
//! - `encoding`: encodes a large response piece by piece.
//!
//! The single files beside this one hold what those modules share, such as limits, errors and memory budgets.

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

pub use calls::retention::Retention;
pub use connections::cork;
pub use connections::listener::serve;
pub use limits::{
    DRAIN_DEADLINE, Limits, LoginSettings, NAME_BYTES as MAX_NAME_BYTES, REQUEST_BYTES as MAX_REQUEST_BYTES,
    TokenRenewal,
};
pub use passwords::{InvalidPassword, PasswordHash};
pub use protocols::probes::probe;

// The generated code in `proto` refers to these packages as `super::authpb` and `super::mvccpb`.
use proto::{authpb, mvccpb};

/// The etcd version that a member reports to clients. Clients parse it to decide which features to use, so it is not
/// epiraft's own release number.
pub const API_VERSION: &str = "3.7.0";
