//! Client connections: their sockets, TLS and HTTP, and the threads that serve them. Their deadlines and sizes are the
//! constants in `limits.rs`.
//!
//! - `listener` accepts connections, and closes those that are too many or that hold up the memory budget.
//! - `connection` runs the TLS handshake, and chooses between `http1` and `http2`. Each of those two serves one
//!   connection, and applies its own rule for an idle connection.
//! - `closing` counts and logs the reason for which a connection was closed. It decides nothing.

mod closing;
mod connection;
pub mod cork;
mod header_repair;
mod http1;
mod http2;
pub(crate) mod listener;
mod paced;
mod threads;
