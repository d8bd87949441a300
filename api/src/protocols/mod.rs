//! The two protocols in which calls are served, gRPC and JSON, and the health probes. This layer routes a request,
//! decodes its messages and encodes the response. It does not deal with sockets or HTTP framing.

mod grpc;
pub(crate) mod http;
mod items;
mod json;
pub(crate) mod probes;
mod reader;
pub(crate) mod router;
mod table;
mod writer;
