//! What the store needs of a folder of files.

use std::io;

/// The kernel caches a file in units as large as the writes that made it, and every later write and sync then
/// handles a whole unit.
const PIECE_BYTES: usize = 16 << 10;

/// Whether the error passes once there is room again.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether the error may end without a person. All do, except those that show a wrong path or wrong permissions.
pub fn is_transient(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    let is_wrong_path =
        matches!(error.kind(), NotFound | NotADirectory | IsADirectory | AlreadyExists | InvalidFilename)
            || error.raw_os_error() == Some(rustix::io::Errno::LOOP.raw_os_error());
    !is_wrong_path && !matches!(error.kind(), PermissionDenied | InvalidInput)
}

/// Marks the error of a read, write or sync as transient. The file is open, so its path and permissions were right.
/// NFS reports a lapsed ticket or a restarting server as EACCES, EPERM or EINVAL.
pub fn on_open_file(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::PermissionDenied | io::ErrorKind::InvalidInput => io::Error::other(error),
        _ => error,
    }
}

/// A flat folder. A change may be lost in a crash until its file, or for a name the folder, is synced.
pub trait Disk {
    fn list(&mut self) -> io::Result<Vec<String>>;
    fn read(&mut self, name: &str) -> io::Result<Vec<u8>>;
    fn read_at(&mut self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
    /// Makes an empty file, replacing any of that name.
    fn create(&mut self, name: &str) -> io::Result<()>;
    fn write(&mut self, name: &str, offset: u64, data: &[u8]) -> io::Result<()>;
    fn sync(&mut self, name: &str) -> io::Result<()>;
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;
    /// A file that is already gone is no error.
    fn remove(&mut self, name: &str) -> io::Result<()>;
    fn sync_folder(&mut self) -> io::Result<()>;
    /// Lets go of any file that is kept open.
    fn close(&mut self) {}
    /// Says that a synced file will not be read soon. Its pages in the cache can then take the next writes, which is
    /// much cheaper than fresh ones.
    fn uncache(&mut self, _name: &str) {}

    fn remove_where(&mut self, unwanted: impl Fn(&str) -> bool) -> io::Result<()> {
        self.list()?.iter().filter(|name| unwanted(name)).try_for_each(|name| self.remove(name))
    }

    /// After a crash the file is either whole or as it was.
    fn write_whole(&mut self, name: &str, content: &[u8]) -> io::Result<()> {
        let draft = "draft";
        self.create(draft)?;
        for (piece, offset) in content.chunks(PIECE_BYTES).zip((0..).step_by(PIECE_BYTES)) {
            self.write(draft, offset, piece)?;
        }
        self.sync(draft)?;
        self.rename(draft, name)?;
        self.sync_folder()
    }
}
