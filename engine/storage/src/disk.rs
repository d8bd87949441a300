//! The [`Disk`] trait, which a real folder and the simulator's disk both implement, and the classification of I/O
//! errors.

use std::io;

use kv::ReadAt;

/// The size of each write when a whole file is created. The kernel caches a file in units (folios) as large as the
/// writes that created it, and every later write and sync then handles a whole unit. Small writes here therefore keep
/// later appends to the log cheap.
const WRITE_BYTES: usize = 16 << 10;

/// Whether the error means that the disk or the user's disk quota is full, so that a retry can succeed once space is
/// freed.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether the error may go away without an operator's help. That is assumed of every error except those that indicate
/// a wrong path or wrong permissions.
pub fn is_transient(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    let is_wrong_path =
        matches!(error.kind(), NotFound | NotADirectory | IsADirectory | AlreadyExists | InvalidFilename)
            || error.raw_os_error() == Some(rustix::io::Errno::LOOP.raw_os_error());
    !is_wrong_path && !matches!(error.kind(), PermissionDenied | InvalidInput)
}

/// Reclassifies a permission or invalid-input error on an open file as transient. The file could be opened, so its path
/// and permissions were right. Such errors come from NFS, which reports an expired Kerberos ticket or a restarting
/// server as EACCES, EPERM or EINVAL.
pub fn on_open_file(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::PermissionDenied | io::ErrorKind::InvalidInput => io::Error::other(error),
        _ => error,
    }
}

/// A folder of files, without subfolders. A crash may lose a write until the file is synced, and may lose a creation,
/// rename or removal until the folder is synced.
pub trait Disk {
    fn list(&mut self) -> io::Result<Vec<String>>;
    fn read(&mut self, name: &str) -> io::Result<Vec<u8>>;
    fn read_at(&mut self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
    /// Opens a file for reading by any thread, and returns it with its size. It stays readable after it is renamed or
    /// removed.
    fn open(&mut self, name: &str) -> io::Result<(Box<dyn ReadAt>, u64)>;
    /// Creates an empty file, replacing any file of that name.
    fn create(&mut self, name: &str) -> io::Result<()>;
    fn write(&mut self, name: &str, offset: u64, data: &[u8]) -> io::Result<()>;
    fn sync(&mut self, name: &str) -> io::Result<()>;
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file. It succeeds if the file does not exist.
    fn remove(&mut self, name: &str) -> io::Result<()>;
    fn sync_folder(&mut self) -> io::Result<()>;
    /// Closes any file that the implementation keeps open between calls.
    fn close(&mut self) {}
    /// Hints that a synced file will not be read soon. The kernel can then reuse its cached pages for the next writes,
    /// which is much cheaper than allocating fresh pages.
    fn uncache(&mut self, _name: &str) {}

    fn remove_where(&mut self, unwanted: impl Fn(&str) -> bool) -> io::Result<()> {
        self.list()?.iter().filter(|name| unwanted(name)).try_for_each(|name| self.remove(name))
    }

    /// Replaces a file atomically and durably. After a crash the file has either its old content or all of the new
    /// content.
    fn write_whole(&mut self, name: &str, content: &[u8]) -> io::Result<()> {
        let draft = "draft";
        self.create(draft)?;
        for (part, offset) in content.chunks(WRITE_BYTES).zip((0..).step_by(WRITE_BYTES)) {
            self.write(draft, offset, part)?;
        }
        self.sync(draft)?;
        self.rename(draft, name)?;
        self.sync_folder()
    }
}
