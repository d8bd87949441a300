//! Why a data folder cannot be used.

use std::io;

use protocol::Level;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A call on the disk failed. That says nothing about the bytes in the files.
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("another process is using it; stop that process, or choose another `data_dir`")]
    Locked,
    #[error("it belongs to cluster {found:016x}, not {expected:016x}; check `cluster` and `data_dir`")]
    OtherCluster { found: u64, expected: u64 },
    #[error("it belongs to member `{found}`, not `{expected}`; check `name` and `data_dir`")]
    OtherMember { found: String, expected: String },
    #[error("`{file}` has format {found}, and this version reads up to {supported}; run a newer epiraft")]
    NewerFormat { file: String, found: u32, supported: u32 },
    #[error("it is at feature level {0}, and this version supports up to {newest}; run a newer epiraft", newest = Level::NEWEST)]
    NewerLevel(Level),
    /// Bytes were read and failed their check, or a listing that succeeded lacks a file.
    #[error("`{file}` is damaged: {cause}")]
    Damaged { file: String, cause: String },
    /// The checksums hold, so this is no damage, and a copy from a peer would be no better.
    #[error("`{file}` is intact, but this version cannot read it ({cause}); run a newer epiraft")]
    Unreadable { file: String, cause: String },
    #[error(
        "{0}. The folder does not show that the other members could replace it, so nothing has been changed. \
         If the others are serving without this member, empty the folder and start it again. If not, found a new \
         cluster with `epiraft snapshot restore`, from a backup or from one saved from another member"
    )]
    BeyondRepair(Box<Error>),
    #[error("it is not empty, and is never overwritten")]
    NotEmpty,
}

impl Error {
    /// Whether a later attempt may succeed although nobody has changed the folder or the configuration.
    pub fn is_transient(&self) -> bool {
        // The store opens only files that it has just listed or made, so a missing one is the file system's fault.
        matches!(self, Self::Io(cause) if crate::is_transient(cause) || cause.kind() == io::ErrorKind::NotFound)
    }

    pub(crate) fn check_format(file: &str, found: u32, supported: u32) -> Result<(), Self> {
        if found > supported { Err(Self::NewerFormat { file: file.to_owned(), found, supported }) } else { Ok(()) }
    }

    pub(crate) fn unreadable(file: &str, cause: impl ToString) -> Self {
        Self::Unreadable { file: file.to_owned(), cause: cause.to_string() }
    }

    pub(crate) fn damaged(file: &str, cause: impl ToString) -> Self {
        Self::Damaged { file: file.to_owned(), cause: cause.to_string() }
    }
}

/// Turns a file whose bytes are of no use into `None`, and keeps an I/O error, after which the bytes are unknown.
pub(crate) fn if_usable<T>(read: Result<T, Error>) -> io::Result<Option<T>> {
    match read {
        Err(Error::Io(cause)) => Err(cause),
        other => Ok(other.ok()),
    }
}
