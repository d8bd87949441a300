//! Holds the values of a store that a tool loads from a backup or from etcd's snapshot, so that the tool needs memory
//! only for the index.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use kv::{Address, Spill, ValueFile, Values};

use crate::open_file::OpenFile;

/// An address has an offset of 32 bits, so a scratch file is read through windows of about this size.
const WINDOW_BYTES: u64 = 1 << 30;

/// A temporary file to which values are appended.
pub struct Scratch {
    output: BufWriter<Arc<File>>,
    window: Arc<ValueFile>,
    /// The bytes written before the current window, and those written within it.
    written: (u64, u64),
}

fn window(file: Arc<File>, start: u64) -> Arc<ValueFile> {
    Arc::new(ValueFile {
        id: start,
        bytes: 0,
        rows: 0,
        reader: Box::new(OpenFile { file, start }),
        values: Values::new(0),
    })
}

impl Scratch {
    /// `file` must be empty, and open for reading and writing.
    pub fn new(file: File) -> Self {
        let file = Arc::new(file);
        Self { window: window(file.clone(), 0), output: BufWriter::with_capacity(1 << 20, file), written: (0, 0) }
    }

    /// Makes all the values readable.
    pub fn finish(mut self) -> io::Result<()> {
        self.output.flush()
    }
}

impl Spill for Scratch {
    fn store(&mut self, value: &[u8]) -> io::Result<Option<Address>> {
        let (before, within) = &mut self.written;
        if *within >= WINDOW_BYTES {
            *before += std::mem::take(within);
            self.window = window(self.output.get_ref().clone(), *before);
        }
        self.output.write_all(value)?;
        let offset = *within as u32;
        *within += value.len() as u64;
        Ok(Some(Address { file: self.window.clone(), row: Address::NO_ROW, offset }))
    }
}
