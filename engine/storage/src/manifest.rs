//! The manifest of a checkpoint: the value files, which of their rows are still in the store, and the store's summary.
//! It is the state of a `.snap` file of format 3.

use std::io::{self, Read, Write};
use std::sync::Arc;

use kv::{Store, ValueFile};

use crate::{Error, value_file};

/// What the manifest says about one value file.
#[derive(Clone, Debug)]
pub(crate) struct FileEntry {
    pub id: u64,
    pub bytes: u64,
    pub rows: u32,
    /// When a row of the file was first found to be dead, in seconds since 1970, or 0 if all its rows are live.
    pub dead_since: u64,
    /// One bit for each row, which is set if the store holds the row's record.
    pub live: Vec<u8>,
}

impl FileEntry {
    pub fn is_live(&self, row: u32) -> bool {
        self.live.get(row as usize / 8).is_some_and(|byte| byte >> (row % 8) & 1 == 1)
    }
}

#[derive(Debug)]
pub(crate) struct Manifest {
    pub files: Vec<FileEntry>,
    /// The bytes from which [`Store::assemble`] gets all that is not a record.
    pub summary: Vec<u8>,
}

fn number(input: &mut dyn Read) -> io::Result<u64> {
    let mut bytes = [0; 8];
    input.read_exact(&mut bytes).map(|()| u64::from_le_bytes(bytes))
}

/// Writes the list of files, in ascending order of their ids. The store's summary must follow.
pub(crate) fn write_files(output: &mut dyn Write, files: impl ExactSizeIterator<Item = FileEntry>) -> io::Result<()> {
    output.write_all(&(files.len() as u64).to_le_bytes())?;
    for FileEntry { id, bytes, rows, dead_since, live } in files {
        output.write_all([id, bytes, rows.into(), dead_since].map(u64::to_le_bytes).as_flattened())?;
        output.write_all(&live)?;
    }
    Ok(())
}

impl Manifest {
    /// Memory grows only as bytes arrive, so a wrong count cannot cause a huge allocation.
    pub fn read(input: &mut dyn Read) -> io::Result<Self> {
        let mut manifest = Self { files: Vec::new(), summary: Vec::new() };
        for _ in 0..number(input)? {
            let (id, bytes, rows, dead_since) = (number(input)?, number(input)?, number(input)?, number(input)?);
            let (rows, mut live) = (u32::try_from(rows).map_err(io::Error::other)?, Vec::new());
            if input.take(rows.div_ceil(8).into()).read_to_end(&mut live)? != rows.div_ceil(8) as usize {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            if manifest.files.last().is_some_and(|last| last.id >= id) || bytes == 0 {
                return Err(io::Error::other("its list of value files is not valid"));
            }
            manifest.files.push(FileEntry { id, bytes, rows, dead_since, live });
        }
        input.read_to_end(&mut manifest.summary)?;
        Ok(manifest)
    }

    /// Builds the store from the rows of `files`, which are the manifest's files in the same order. `name` is the
    /// manifest's name in errors.
    pub fn load(&self, name: &str, files: &[Arc<ValueFile>]) -> Result<Store, Error> {
        let mut records = Vec::new();
        for (entry, file) in self.files.iter().zip(files) {
            value_file::each_record(file, |row, record| {
                records.extend(entry.is_live(row).then(|| Arc::new(record)));
                Ok(())
            })?;
        }
        // Every byte has passed a checksum by now, so a failure is not damage.
        Store::assemble(&mut &self.summary[..], records).map_err(|cause| Error::unreadable(name, cause))
    }
}
