//! The two faces of the calls, gRPC and JSON, and the probes.

mod grpc;
mod json;
mod probes;
pub(crate) mod router;
