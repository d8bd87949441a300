//! Tests of the client port of a real member, run in this process.

mod json;
mod member;
mod transport;
