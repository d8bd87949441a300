//! The errors that prevent a data folder or snapshot from being used.

use std::io;

use protocol::Level;

/// Why a data folder or snapshot cannot be used. The caller prefixes the message with the folder's path.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A system call failed. This does not mean that the files are damaged.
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
    /// A file was read and failed its checks, or a successful listing of the folder lacks a required file.
    #[error("`{file}` is damaged: {cause}")]
    Damaged { file: String, cause: String },
    /// A file passes its checksums but cannot be decoded. It is not damaged, so fetching a copy from a peer would not
    /// help.
    #[error("`{file}` is intact, but this version cannot read it ({cause}); run a newer epiraft")]
    Unreadable { file: String, cause: String },
    #[error(
        "{0}. The other members may be unable to elect a leader without this one, so nothing has been changed. \
         If the others are serving without this member, empty the folder and start it again. If not, found a new \
         cluster with `epiraft snapshot restore`, from a backup or from one saved from another member"
    )]
    /// The folder is damaged, and the other members may not have a quorum without it, so it is not replaced
    /// automatically.
    BeyondRepair(Box<Error>),
    /// A restore was given a folder that already holds files.
    #[error("it is not empty, and a restore never overwrites data; choose an empty or new folder")]
    NotEmpty,
}

impl Error {
    /// Whether a retry may succeed without anyone changing the folder or the configuration.
    pub fn is_transient(&self) -> bool {
        // This crate opens only files that it has just listed or created, so a missing file is a fault of the file
        // system.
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

/// Returns `None` for a file that is damaged or undecodable. An I/O error stays an error, because the file may be fine.
pub(crate) fn if_usable<T>(read: Result<T, Error>) -> io::Result<Option<T>> {
    match read {
        Err(Error::Io(cause)) => Err(cause),
        other => Ok(other.ok()),
    }
}
