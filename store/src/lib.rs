//! The durable log, over a small [`Disk`] trait. docs/formats.md describes the files.

mod disk;
mod error;
mod folder;
mod identity;
mod log;
mod segment;

pub use disk::Disk;
pub use error::Error;
pub use folder::Folder;
pub use identity::Identity;
pub use log::{Log, SEGMENT_BYTES};
