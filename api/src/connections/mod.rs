//! Sockets, TLS and HTTP.

pub mod cork;
mod header_repair;
pub(crate) mod listener;
