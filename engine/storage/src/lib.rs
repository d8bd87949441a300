//! A member's data folder: its durable log and its snapshots, on top of a small [`Disk`] trait. Start at [`open`].
//! docs/internals/formats.md describes the files, and docs/internals/storage.md how they work together.

mod checkpoints;
mod clock;
mod cursor;
mod disk;
mod error;
mod folder;
mod identity;
mod kept_log;
mod log;
mod manifest;
mod open_file;
mod recovery;
mod replay;
mod salvage;
mod scratch;
mod segment;
mod small_file;
pub mod snapshot;
mod snapshots;
mod transfers;
mod value_file;

pub use checkpoints::{Checkpoints, Layout, Maintained, Pace, Saved, Saving};
pub use clock::SavedClock;
pub use disk::{Disk, is_full, is_transient, on_open_file};
pub use error::Error;
pub use folder::Folder;
pub use log::{Log, SEGMENT_BYTES};
pub use recovery::{Opened, Options, give_up_state, open, restore};
pub use replay::check_segment;
pub use scratch::Scratch;
pub use snapshots::Snapshots;
pub use transfers::{Performed, Transfers};
