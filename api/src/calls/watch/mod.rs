//! The parts that all watch streams share. Watches are served from this member's own store.
//!
//! A watch is a cursor over the store's changes, and has no queue of events. A watch that has caught up is *parked*: it
//! is registered in the hub, and costs no work until a key in its range changes.

pub(super) mod batches;
pub(super) mod hub;
mod intervals;
