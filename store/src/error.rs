//! Why a data folder cannot be used.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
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
    #[error("`{file}` is damaged: {cause}")]
    Damaged { file: String, cause: String },
    /// The checksums hold, so this is no damage, and a copy from a peer would be no better.
    #[error("`{file}` is intact, but this version cannot read it ({cause}); run a newer epiraft")]
    Unreadable { file: String, cause: String },
    #[error(
        "{0}. With fewer than three voters the others cannot repair it, and nothing has been changed. \
         Found a new cluster with `epiraft snapshot restore`, from a backup or from one saved from the other member"
    )]
    BeyondRepair(Box<Error>),
    #[error("it is not empty, and is never overwritten")]
    NotEmpty,
}

impl Error {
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
