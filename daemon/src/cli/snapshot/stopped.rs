//! Reads the state out of a stopped member's data folder, without changing the folder.

use std::io;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use kv::Store;
use protocol::{Body, FolderId, Position};
use storage::{Disk, Folder};

use crate::config::Config;

/// A disk that discards all writes. Opening a data folder may repair it, but only the member itself should do that, so
/// a backup leaves the folder as it is.
#[derive(Clone)]
struct ReadOnlyDisk(Folder);

impl Disk for ReadOnlyDisk {
    fn list(&mut self) -> io::Result<Vec<String>> {
        self.0.list()
    }

    fn read(&mut self, name: &str) -> io::Result<Vec<u8>> {
        self.0.read(name)
    }

    fn read_at(&mut self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(name, offset, buffer)
    }

    fn open(&mut self, name: &str) -> io::Result<(Box<dyn kv::ReadAt>, u64)> {
        self.0.open(name)
    }

    fn create(&mut self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn write(&mut self, _: &str, _: u64, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn sync(&mut self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn rename(&mut self, _: &str, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn remove(&mut self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Returns the member's store and the position of its last log entry. The whole log is applied, not only the part that
/// is known to be committed, because a write may have been acknowledged to a client before this member learnt of its
/// commit.
pub fn read(config: &Config, folder: &Path) -> Result<(Store, Position)> {
    let shown = folder.display();
    let failure = || format!("cannot save from {shown}");
    ensure!(crate::member::holds_member_data(folder)?, "{shown} is not a member's data folder; see --data-dir");
    let (cluster, name) = (config.cluster, config.name.as_str());
    let (segment_bytes, folder_id) = (storage::SEGMENT_BYTES, FolderId::default());
    let options = storage::Options { cluster, name, segment_bytes, folder: folder_id, salt: 0, cache_bytes: 0 };
    let opened = match Folder::open(folder).and_then(|folder| storage::open(ReadOnlyDisk(folder), &options)) {
        Err(storage::Error::BeyondRepair(damage)) => Err(*damage),
        Ok(storage::Opened { damage: Some(damage), .. }) => Err(damage),
        other => other,
    };
    let storage::Opened { state, recovered, .. } = opened.with_context(failure)?;
    ensure!(state.is_some() || !recovered.entries.is_empty(), "{shown} holds no data yet");
    let mut state = state.unwrap_or_default();
    for entry in &recovered.entries {
        if let Body::Command(_, _, command) = &entry.body {
            state.apply(command).with_context(failure)?;
        }
    }
    let base = recovered.base();
    let term = recovered.entries.last().map_or(base.term, |entry| entry.term);
    Ok((state, Position { term, index: base.index.plus(recovered.entries.len()) }))
}
