//! Adapts a file on a [`Disk`] to sequential `Read` and `Write`.

use std::io::{self, Read, Write};

use crate::Disk;

/// A file is synced each time it grows by this much, so that a sync of the log never waits behind the write-back of a
/// whole file, and so that unwritten pages do not fill the member's cgroup.
const SYNC_EVERY_BYTES: u64 = 4 << 20;

pub(crate) struct Cursor<'a, D> {
    disk: &'a mut D,
    file: &'a str,
    pub offset: u64,
    /// Whether written pages stay in the kernel's cache, because they are likely to be read.
    pub is_cached: bool,
}

impl<'a, D> Cursor<'a, D> {
    pub fn new(disk: &'a mut D, file: &'a str, offset: u64) -> Self {
        Self { disk, file, offset, is_cached: false }
    }
}

impl<D: Disk> Cursor<'_, D> {
    pub fn sync(&mut self) -> io::Result<()> {
        self.disk.sync(self.file)
    }
}

impl<D: Disk> Read for Cursor<'_, D> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.disk.read_at(self.file, self.offset, buffer)?;
        self.offset += count as u64;
        Ok(count)
    }
}

impl<D: Disk> Write for Cursor<'_, D> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.disk.write(self.file, self.offset, data)?;
        let before = self.offset;
        self.offset += data.len() as u64;
        if before / SYNC_EVERY_BYTES != self.offset / SYNC_EVERY_BYTES {
            self.disk.sync(self.file)?;
            if !self.is_cached {
                self.disk.uncache(self.file);
            }
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
