//! Tests of the client port of a real member, run in this process.

mod json;
mod limits;
mod locks;
mod member;
mod transport;
mod watches;
