//! Tests of the client port of a real member, run in this process.

mod health;
mod json;
mod limits;
mod locks;
mod maintenance;
mod member;
mod range_stream;
mod transport;
mod watches;
