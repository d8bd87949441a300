//! Reads a real file at any offset, with or without waiting for the disk.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use kv::{ReadAt, Wait};
use rustix::fs::{Advice, fadvise};
use rustix::io::{ReadWriteFlags, preadv2};

use crate::on_open_file;

/// The part of a file from the offset `start` on.
pub(crate) struct OpenFile {
    pub file: Arc<File>,
    pub start: u64,
}

impl OpenFile {
    /// Errors are ignored, because the advice is only a hint to the kernel.
    fn advise(&self, offset: u64, length: u64, advice: Advice) {
        if let Some(length) = NonZeroU64::new(length) {
            let _ = fadvise(&self.file, self.start + offset, Some(length), advice);
        }
    }
}

impl ReadAt for OpenFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8], wait: Wait) -> io::Result<()> {
        let (offset, length) = (self.start + offset, buffer.len());
        match wait {
            Wait::ForDisk => self.file.read_exact_at(buffer, offset).map_err(on_open_file),
            // A file system without support for this flag gives an error, so all reads from it take the blocking path.
            Wait::Never => match preadv2(&self.file, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)? {
                count if count == length => Ok(()),
                _ => Err(io::ErrorKind::WouldBlock.into()),
            },
        }
    }

    fn prefetch(&self, offset: u64, length: u64) {
        self.advise(offset, length, Advice::WillNeed);
    }

    fn uncache(&self, offset: u64, length: u64) {
        self.advise(offset, length, Advice::DontNeed);
    }
}
