//! Client connections: their sockets, TLS and HTTP, and the threads that serve them.

mod closing;
mod connection;
pub mod cork;
mod header_repair;
mod http1;
mod http2;
pub(crate) mod listener;
mod paced;
mod threads;
