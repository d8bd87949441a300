//! A real, locked data folder.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::{Disk, Error};

/// Clones share the lock.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    /// The lock is on the folder itself, so taking it changes nothing, and it ends with the process.
    handle: Arc<File>,
    /// The file in use, kept open, and whether it can be written.
    current: Option<(String, File, bool)>,
}

impl Folder {
    /// Opens and locks the folder, making it if need be.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let path = std::path::absolute(path)?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        for parent in path.ancestors().skip(1).take(missing) {
            File::open(parent)?.sync_all()?;
        }
        let handle = File::open(&path)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked,
            TryLockError::Error(error) => error.into(),
        })?;
        Ok(Self { path, handle: Arc::new(handle), current: None })
    }

    fn file(&mut self, name: &str, write: bool) -> io::Result<&File> {
        let open = match self.current.take() {
            Some(open) if open.0 == name && (open.2 || !write) => open,
            _ => (name.to_owned(), File::options().read(true).write(write).open(self.path.join(name))?, write),
        };
        Ok(&self.current.insert(open).1)
    }
}

impl Clone for Folder {
    fn clone(&self) -> Self {
        Self { path: self.path.clone(), handle: self.handle.clone(), current: None }
    }
}

impl Disk for Folder {
    fn list(&mut self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?.map(|file| Ok(file?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn read(&mut self, name: &str) -> io::Result<Vec<u8>> {
        fs::read(self.path.join(name))
    }

    fn read_at(&mut self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.file(name, false)?.read_at(buffer, offset)
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.current.take_if(|(open, ..)| open == name);
        fs::remove_file(self.path.join(name))
            .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }

    fn close(&mut self) {
        self.current = None;
    }

    fn uncache(&mut self, name: &str) {
        // It is only advice.
        if let Ok(file) = self.file(name, false) {
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        }
    }

    fn create(&mut self, name: &str) -> io::Result<()> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(self.path.join(name))?;
        self.current = Some((name.to_owned(), file, true));
        Ok(())
    }

    fn write(&mut self, name: &str, offset: u64, data: &[u8]) -> io::Result<()> {
        self.file(name, true)?.write_all_at(data, offset)
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.file(name, true)?.sync_data()
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.current = None;
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        self.handle.sync_all()
    }
}
