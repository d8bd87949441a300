//! The interface through which the store reads values that are on disk. This crate opens no file itself.

use std::io;

/// Whether a read may wait for the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// The read fails unless the bytes are in the operating system's cache. Threads that serve clients read this way.
    Never,
    ForDisk,
}

/// An open file that any thread can read at any offset.
pub trait ReadAt: Send + Sync {
    /// Fills the whole buffer. A file that is too short gives `UnexpectedEof`.
    fn read_at(&self, offset: u64, buffer: &mut [u8], wait: Wait) -> io::Result<()>;

    /// Hints that a range will be read soon, so that the disk can work on many ranges at once.
    fn prefetch(&self, _offset: u64, _length: u64) {}

    /// Hints that the operating system should drop a range from its cache.
    fn uncache(&self, _offset: u64, _length: u64) {}
}

/// Why a value could not be read. `file` is the id of the value file, and `hash` is that of the value's record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    /// The read must be repeated with [`Wait::ForDisk`].
    #[error("the value is not in memory")]
    WouldBlock,
    #[error("cannot read `{file:016x}.values`: {}", .code.map_or_else(|| (*.kind).into(), io::Error::from_raw_os_error))]
    Io { file: u64, kind: io::ErrorKind, code: Option<i32> },
    #[error("`{file:016x}.values` is damaged: the value at byte {offset} fails its checksum")]
    Damaged { file: u64, offset: u32, hash: u64 },
}

/// The result has no special kind, so that a caller which writes values elsewhere does not take it for its own failure.
impl From<ValueError> for io::Error {
    fn from(error: ValueError) -> Self {
        Self::other(error)
    }
}
