//! Decides where the values go while a backup or an etcd snapshot is loaded. They never stay in memory, so a command
//! needs memory only for the index.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use kv::{Address, ReadAt, Spill, ValueFile, Values, Wait};
use storage::Scratch;

/// Stands for the file of values that were dropped.
struct Dropped;

impl ReadAt for Dropped {
    fn read_at(&self, _: u64, _: &mut [u8], _: Wait) -> io::Result<()> {
        Err(io::Error::other("the values were not kept"))
    }
}

enum Place {
    Nowhere(Arc<ValueFile>),
    Scratch(Scratch),
}

pub struct LoadedValues {
    place: Place,
    /// Why the scratch file could not be written. The reader of the input would report that as its own failure.
    failure: Option<io::Error>,
}

impl LoadedValues {
    /// Drops the values, for a command that only describes its input.
    pub fn dropped() -> Self {
        let file = ValueFile { id: 0, bytes: 0, rows: 0, reader: Box::new(Dropped), values: Values::new(0) };
        Self { place: Place::Nowhere(file.into()), failure: None }
    }

    /// Keeps the values in a file without a name, on the disk to which `output` will be written. The system's folder for
    /// temporary files is often in memory.
    pub fn beside(output: &Path) -> Result<Self> {
        let output = std::path::absolute(output)?;
        let folder = output.ancestors().find(|folder| folder.is_dir()).unwrap_or(&output);
        let file = tempfile::tempfile_in(folder).with_context(|| format!("cannot write in {}", folder.display()))?;
        Ok(Self { place: Place::Scratch(Scratch::new(file)), failure: None })
    }

    /// Makes the values readable, or reports why they could not be stored.
    pub fn finish(self) -> Result<()> {
        let finished = match (self.failure, self.place) {
            (Some(failure), _) => Err(failure),
            (None, Place::Scratch(scratch)) => scratch.finish(),
            (None, Place::Nowhere(_)) => Ok(()),
        };
        finished.context("cannot write a temporary copy of the values beside the output; it is as large as the input")
    }
}

impl Spill for LoadedValues {
    fn store(&mut self, value: &[u8]) -> io::Result<Option<Address>> {
        match &mut self.place {
            Place::Nowhere(file) => Ok(Some(Address { file: file.clone(), row: Address::NO_ROW, offset: 0 })),
            Place::Scratch(scratch) => {
                scratch.store(value).map_err(|failure| self.failure.insert(failure).kind().into())
            }
        }
    }
}
