//! Converts between a store and etcd's snapshot files, for moving from etcd and back.
//!
//! An etcd snapshot is a bbolt database followed by its SHA-256. A copy of a member's `db` file is the database alone.

mod bolt;
mod export;
mod import;
mod schema;

use std::io;

pub use bolt::is_database;
pub use export::Export;
pub use import::{Applied, applied, import};

/// Why an etcd file cannot be imported. In each message "it" is the file, which the caller names.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it is cut short: it has {found} bytes, and its pages take {needed}")]
    Cut { found: u64, needed: u64 },
    #[error("it is damaged: it fails its SHA-256")]
    Digest,
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error("it is a bbolt database, but not etcd's: it has no bucket `key`")]
    Foreign,
    #[error("it has etcd's storage version {0}, and this version reads up to 3.7; use a newer epiraft")]
    Newer(String),
    #[error(
        "it has a CORRUPT alarm, so its member's data may differ from the others'; repair that member in etcd, \
         disarm the alarm, and save a new snapshot"
    )]
    Corrupt,
    #[error("its keys, their history and its leases take more than the quota of {0} bytes")]
    Quota(u64),
    #[error(transparent)]
    Io(#[from] io::Error),
}

fn damaged(cause: impl ToString) -> Error {
    Error::Damaged(cause.to_string())
}
