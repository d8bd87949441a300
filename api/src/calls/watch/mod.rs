//! Watches, served from this member's own store. A watch is a cursor over the store's changes, and holds no queue.
//! One that has caught up is parked in the hub, and costs nothing until a change falls in its range.

pub(super) mod batches;
pub(super) mod hub;
mod intervals;
