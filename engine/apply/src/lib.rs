//! Applies committed entries to the store. This crate does no I/O, so the daemon and the simulator run the same code.
//!
//! The applier runs on its own thread, and may lag behind consensus. On the consensus thread, the [`Backlog`] turns
//! committed entries into a [`Batch`]. The applier applies the batch, and reports back to the backlog.

mod backlog;
mod batch;
mod codec;

pub use backlog::Backlog;
pub use batch::{Applied, Batch, Observer, Run, Unreadable, has_current_auth, replay};
pub use codec::CODEC;
