//! Takes committed entries and snapshots into the state. It has no I/O, so a member and the simulator run the same code.
//!
//! Applying runs on a thread of its own, and may lag. Beside consensus, the [`Backlog`] turns committed entries into a
//! [`Batch`]; the applier applies that, and reports back.

mod backlog;
mod batch;
mod codec;

pub use backlog::Backlog;
pub use batch::{Applied, Batch, Observer, Run, Unreadable, has_current_auth, replay};
pub use codec::CODEC;
