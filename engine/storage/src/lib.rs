//! A member's data folder: its durable log and its snapshots, on top of a small [`Disk`] trait. Start at [`open`].
//! docs/internals/formats.md describes the files.

mod clock;
mod disk;
mod error;
mod folder;
mod identity;
mod log;
mod recovery;
mod replay;
mod salvage;
mod segment;
mod small_file;
pub mod snapshot;
mod snapshots;

pub use clock::SavedClock;
pub use disk::{Disk, is_full, is_transient, on_open_file};
pub use error::Error;
pub use folder::Folder;
pub use log::{Log, SEGMENT_BYTES};
pub use recovery::{Opened, Options, open, restore};
pub use replay::check_segment;
pub use snapshots::{Performed, Snapshots};
