//! The two faces of the calls, gRPC and JSON, and the probes. They know nothing of sockets or of HTTP's versions.

mod grpc;
pub(crate) mod http;
mod items;
mod json;
pub(crate) mod probes;
mod reader;
pub(crate) mod router;
mod table;
mod writer;
