//! The [`Disk`] implementation for a real data folder, which it locks against other processes.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use kv::ReadAt;
use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};

use crate::open_file::OpenFile;
use crate::{Disk, Error, on_open_file};

/// An open, locked data folder. Clones share the lock, and each has its own file handles.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    /// The handle of the folder itself, on which the lock is taken. No lock file is needed, and the kernel releases the
    /// lock when the process exits.
    lock: Arc<File>,
    /// The device and inode number of the locked folder.
    identity: (u64, u64),
    /// This clone's handle for syncing the folder. Linux reports a failed sync only once for each open handle, so with
    /// a shared handle one thread could consume an error that another must see.
    own_handle: Option<File>,
    /// The most recently used file, kept open: its name, its handle, and whether it is open for writing.
    current: Option<(String, File, bool)>,
}

impl Folder {
    /// Opens and locks the folder, creating it if it does not exist.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let path = std::path::absolute(path)?;
        match DirBuilder::new().recursive(true).mode(0o700).create(&path) {
            // `AlreadyExists` is also returned for a folder that could not be examined. The listing below then finds
            // the real error.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            made => made?,
        }
        // If the folder is empty, sync its parent folders even if this call did not create it. An earlier start may
        // have created the folder and then failed before that sync.
        let mut listing = fs::read_dir(&path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound if path.ancestors().any(|part| part.is_symlink() && !part.exists()) => {
                io::Error::new(io::ErrorKind::NotADirectory, "its path has a link that leads nowhere")
            }
            _ => error,
        })?;
        if listing.next().transpose().map_err(on_open_file)?.is_none() {
            sync_ancestors(&path)?;
        }
        let handle = File::open(&path)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked,
            TryLockError::Error(error) => on_open_file(error).into(),
        })?;
        let identity = identity_of(&handle).map_err(on_open_file)?;
        Ok(Self { path, lock: Arc::new(handle), identity, own_handle: None, current: None })
    }

    /// Returns the bytes that this user may still write to the folder's file system, and that file system's size.
    pub fn space(&self) -> io::Result<(u64, u64)> {
        let found = rustix::fs::fstatvfs(&self.lock)?;
        Ok((found.f_bavail.saturating_mul(found.f_frsize), found.f_blocks.saturating_mul(found.f_frsize)))
    }

    /// Fails if the path no longer leads to the folder that was opened. Each change by path checks this first, so that
    /// a folder which has taken this one's place is left alone.
    fn check_still_at_path(&self) -> io::Result<()> {
        check_leads_to(&self.path, self.identity)
    }

    fn own_handle(&mut self) -> io::Result<&File> {
        let handle = self.own_handle.take().map_or_else(|| File::open(&self.path), Ok)?;
        Ok(self.own_handle.insert(handle))
    }

    fn file(&mut self, name: &str, write: bool) -> io::Result<&File> {
        let open = match self.current.take() {
            Some(open) if open.0 == name && (open.2 || !write) => open,
            _ => {
                self.check_still_at_path()?;
                (name.to_owned(), File::options().read(true).write(write).open(self.path.join(name))?, write)
            }
        };
        Ok(&self.current.insert(open).1)
    }
}

/// The device and inode number of an open file or folder.
fn identity_of(file: &File) -> io::Result<(u64, u64)> {
    inode_at(file, Path::new(""), AtFlags::EMPTY_PATH)
        .map_or_else(|| file.metadata().map(|it| (it.dev(), it.ino())), Ok)
}

/// Asks the kernel for a device and inode number alone. Once a file's times have been asked for, recent kernels update
/// its inode at the next write, which would slow down every sync of the log. After `None`, ask in the ordinary way.
fn inode_at(folder: impl AsFd, path: &Path, flags: AtFlags) -> Option<(u64, u64)> {
    let found = statx(folder, path, flags, StatxFlags::INO).ok()?;
    Some((makedev(found.stx_dev_major, found.stx_dev_minor), found.stx_ino))
}

/// Fails if `path` no longer leads to the open file or folder that has this identity, as after a `mv` during a restore.
fn check_leads_to(path: &Path, identity: (u64, u64)) -> io::Result<()> {
    if inode_at(CWD, path, AtFlags::empty()) == Some(identity) {
        return Ok(());
    }
    match path.metadata() {
        Ok(found) if (found.dev(), found.ino()) == identity => Ok(()),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(on_open_file(error)),
        _ => Err(io::Error::other(format!(
            "{} was moved, deleted or replaced while this member was running; always stop the service before you move \
             its files",
            path.display()
        ))),
    }
}

/// Syncs the parent folders of a new folder, so that its path survives a crash. It stops at the boundary of the file
/// system.
fn sync_ancestors(path: &Path) -> io::Result<()> {
    let device = path.metadata()?.dev();
    for ancestor in path.ancestors().skip(1) {
        if ancestor.metadata()?.dev() != device {
            break;
        }
        match File::open(ancestor) {
            // This process cannot have created a folder that it may not read, so that folder needs no sync.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => break,
            opened => opened?.sync_all().map_err(on_open_file)?,
        }
    }
    Ok(())
}

/// Returns a function that adds the action and the file's name to an error's message, and keeps the error's kind.
fn failed<'a>(action: &'a str, name: &'a str) -> impl FnOnce(io::Error) -> io::Error + 'a {
    move |error| io::Error::new(error.kind(), format!("cannot {action} `{name}`: {error}"))
}

impl Clone for Folder {
    fn clone(&self) -> Self {
        Self {
            path: self.path.clone(),
            lock: self.lock.clone(),
            identity: self.identity,
            own_handle: None,
            current: None,
        }
    }
}

impl Disk for Folder {
    fn list(&mut self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?
            .map(|file| Ok(file.map_err(on_open_file)?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn read(&mut self, name: &str) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read =
            File::open(self.path.join(name)).and_then(|mut file| file.read_to_end(&mut bytes).map_err(on_open_file));
        read.map(|_| bytes).map_err(failed("read", name))
    }

    fn read_at(&mut self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.file(name, false)
            .and_then(|file| file.read_at(buffer, offset).map_err(on_open_file))
            .map_err(failed("read", name))
    }

    fn open(&mut self, name: &str) -> io::Result<(Box<dyn ReadAt>, u64)> {
        self.check_still_at_path()?;
        let file = File::open(self.path.join(name)).map_err(failed("open", name))?;
        let size = file.metadata().map_err(on_open_file).map_err(failed("read", name))?.len();
        Ok((Box::new(OpenFile { file: file.into(), start: 0 }), size))
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.check_still_at_path()?;
        self.current.take_if(|(open, ..)| open == name);
        fs::remove_file(self.path.join(name))
            .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
            .map_err(failed("remove", name))
    }

    fn close(&mut self) {
        self.current = None;
    }

    fn uncache(&mut self, name: &str) {
        // This is only a hint to the kernel, so errors are ignored.
        if let Ok(file) = self.file(name, false) {
            let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        }
    }

    fn create(&mut self, name: &str) -> io::Result<()> {
        self.check_still_at_path()?;
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(self.path.join(name))
            .map_err(failed("create", name))?;
        self.current = Some((name.to_owned(), file, true));
        Ok(())
    }

    fn write(&mut self, name: &str, offset: u64, data: &[u8]) -> io::Result<()> {
        self.file(name, true)
            .and_then(|file| file.write_all_at(data, offset).map_err(on_open_file))
            .map_err(failed("write", name))
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        let sync = |file: &File| file.sync_data().and_then(|()| identity_of(file)).map_err(on_open_file);
        let synced = self.file(name, true).and_then(sync).map_err(failed("sync", name))?;
        // An open file can still be written after it or its folder was moved or deleted, but the next start would not
        // find those writes. They must not be acknowledged.
        check_leads_to(&self.path.join(name), synced)
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.check_still_at_path()?;
        self.current = None;
        // Open the folder's handle before the rename, for the `sync_folder` that follows. Linux is sure to report a
        // failed write-back only to handles that were open when the failure happened.
        self.own_handle().map_err(failed("open", "."))?;
        fs::rename(self.path.join(from), self.path.join(to)).map_err(failed("rename", from))
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        self.own_handle().and_then(|folder| folder.sync_all().map_err(on_open_file)).map_err(failed("sync", "."))?;
        self.check_still_at_path()
    }
}
