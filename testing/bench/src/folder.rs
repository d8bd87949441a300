//! Measures a member's data folder, and evicts it from the page cache.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{Advice, fadvise};

/// Turns the error for a missing file into `None`, because a running member may delete a file after it has been listed.
fn unless_deleted<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// Returns the regular files in `folder` and below it. Symbolic links are not followed.
fn files(folder: &Path) -> io::Result<Vec<(PathBuf, Metadata)>> {
    let mut found = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        match unless_deleted(entry.metadata())? {
            Some(metadata) if metadata.is_dir() => {
                found.extend(unless_deleted(files(&entry.path()))?.unwrap_or_default())
            }
            Some(metadata) if metadata.is_file() => found.push((entry.path(), metadata)),
            _ => {}
        }
    }
    Ok(found)
}

/// Returns the disk space of the folder's files, including the space that is allocated to them in advance.
pub fn disk_bytes(folder: &Path) -> Result<u64> {
    let files = files(folder).with_context(|| format!("cannot list {}", folder.display()))?;
    Ok(files.iter().map(|(_, metadata)| metadata.blocks() * 512).sum())
}

/// Evicts the folder's files from the page cache. The kernel keeps the pages that a running process has mapped.
pub fn evict(folder: &Path) -> Result<()> {
    let evict = || {
        for (path, _) in files(folder)? {
            let Some(file) = unless_deleted(File::open(path))? else { continue };
            // Sync first, because the kernel evicts only clean pages.
            file.sync_data()?;
            fadvise(&file, 0, None, Advice::DontNeed)?;
        }
        io::Result::Ok(())
    };
    evict().with_context(|| format!("cannot evict {} from the page cache", folder.display()))
}
