//! What a checkpoint needs of the store: the records that were added and freed since the last one, a row for each
//! record, and a summary of all that is not a record. The storage crate puts those into files.

use std::io::{self, Read, Write};
use std::sync::Arc;

use bytes::Bytes;
use imbl::Vector;

use crate::index::Index;
use crate::record::{Address, Place, Record};
use crate::stream::{Input, require, write_field};
use crate::{MAX_REVISION, Store};

/// The records that were added to the store and freed from it since the last checkpoint.
#[derive(Clone, Debug, Default)]
pub(crate) struct Journal {
    added: Vector<Arc<Record>>,
    freed: Vector<Arc<Record>>,
}

impl Journal {
    pub fn on_added(&mut self, record: &Arc<Record>) {
        self.added.push_back(record.clone());
    }

    pub fn on_freed(&mut self, record: &Arc<Record>) {
        self.freed.push_back(record.clone());
    }
}

/// The store at the moment of a checkpoint, reduced to what that checkpoint must write.
pub struct Unsaved {
    /// The store. If there is a journal, its records have been left out, so that the store which goes on applying
    /// commands need not copy the nodes of its index.
    store: Store,
    journal: Option<Box<Journal>>,
    /// How many of the records are in the list of changes. The others are base versions.
    changes: u64,
    hash: u64,
}

impl Unsaved {
    /// Whether [`Self::added`] returns every record of the store, because this is the store's first checkpoint.
    pub fn is_whole(&self) -> bool {
        self.journal.is_none()
    }

    /// Returns the records that were added since the last checkpoint, including those that have been freed again.
    pub fn added(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.store.all_records().chain(self.journal.iter().flat_map(|journal| &journal.added))
    }

    pub fn freed(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.journal.iter().flat_map(|journal| &journal.freed)
    }

    /// Writes the summary from which, together with the records, [`Store::assemble`] rebuilds the store.
    pub fn save_summary(&self, output: &mut dyn Write) -> io::Result<()> {
        output.write_all([self.changes, self.hash].map(u64::to_le_bytes).as_flattened())?;
        self.store.save_revisions(output)?;
        self.store.save_tables(output)
    }
}

impl Store {
    /// Returns what has changed since the last call, or the whole store at the first call.
    pub fn begin_checkpoint(&mut self) -> Unsaved {
        let (journal, changes, hash) = (self.journal.take(), self.changes.len() as u64, self.hash());
        let store = match journal {
            Some(_) => Self { keys: Index::default(), changes: Vector::new(), ..self.clone() },
            None => self.clone(),
        };
        self.journal = Some(Box::default());
        self.note_checkpoint();
        Unsaved { store, journal, changes, hash }
    }

    fn note_checkpoint(&mut self) {
        (self.added_by_checkpoint, self.freed_by_checkpoint) = (self.size.bytes + self.freed, self.freed);
    }

    /// Stops keeping track of changes, so that the next checkpoint is a first one again.
    pub fn end_checkpoints(&mut self) {
        self.journal = None;
    }

    /// Returns the sizes of the records that were added, and of those that were freed, since the last checkpoint. If
    /// there has been none, all records count as added.
    pub fn unsaved_bytes(&self) -> (u64, u64) {
        (self.size.bytes + self.freed - self.added_by_checkpoint, self.freed - self.freed_by_checkpoint)
    }

    /// Rebuilds a store from a summary that [`Unsaved::save_summary`] wrote, and from its records in any order. The
    /// result is checked against the hash in the summary.
    pub fn assemble(summary: &mut dyn Read, mut records: Vec<Arc<Record>>) -> io::Result<Self> {
        let mut input = Input::new(summary);
        let [changes, hash] = [input.array()?, input.array()?].map(u64::from_le_bytes);
        let mut store = Self::load(summary)?;
        let bases = (records.len() as u64).checked_sub(changes).filter(|_| store.all_records().next().is_none());
        require(bases.is_some(), "it counts other records than the value files hold")?;
        let is_in_range = |record: &Arc<Record>| record.mod_revision <= store.revision;
        require(records.iter().all(is_in_range), "a record is beyond the store's revision")?;
        // Compaction frees changes in the order they were made, so the base versions sort before all changes.
        records.sort_unstable_by_key(|record| (record.mod_revision, record.order));
        let mut records = records.into_iter();
        records.by_ref().take(bases.unwrap_or(0) as usize).try_for_each(|record| store.load_base(record))?;
        for mut record in records {
            store.append(&record.key.clone(), |history| {
                if let Some((history, record)) = history.zip(Arc::get_mut(&mut record)) {
                    record.key = history.key().clone();
                }
                record
            });
        }
        store.set_compacted(store.compacted);
        store.note_checkpoint();
        require(store.hash() == hash, "its records do not add up to the hash of the state")?;
        Ok(store)
    }
}

impl Record {
    /// The size of a row without its key and its inline value.
    const ROW_BYTES: usize = 52;

    /// Returns the bytes that the record takes in a value file, with its row and its value.
    pub fn file_size(&self) -> u64 {
        (Self::ROW_BYTES + self.key.len() + self.value_len()) as u64
    }

    /// Writes the record's row, which holds all of the record except a value that is not inline.
    pub fn write_row(&self, output: &mut dyn Write) -> io::Result<()> {
        output.write_all(self.numbers().as_flattened())?;
        output.write_all([self.lease as u64, self.hash].map(u64::to_le_bytes).as_flattened())?;
        output.write_all([self.order, self.length].map(u32::to_le_bytes).as_flattened())?;
        write_field(output, &self.key)?;
        output.write_all(&self.value_in_memory().filter(|_| self.is_inline()).unwrap_or_default())
    }

    /// Reads the row at the start of `rows`, and advances `rows` past it. `address` is where the row and its value are.
    pub fn read_row(rows: &mut &[u8], address: Address) -> io::Result<Self> {
        let mut input = Input::new(rows);
        let (create_revision, mod_revision, version) = (input.number(0)?, input.number(1)?, input.number(0)?);
        require(create_revision <= mod_revision && mod_revision < MAX_REVISION, "a row's revisions are out of order")?;
        let (lease, hash) = (i64::from_le_bytes(input.array()?), u64::from_le_bytes(input.array()?));
        let [order, length, key_length] = [input.array()?, input.array()?, input.array()?].map(u32::from_le_bytes);
        let mut take = |length: u32| rows.split_off(..length as usize).ok_or(io::ErrorKind::UnexpectedEof);
        let (key, place) = (take(key_length)?.into(), Place { memory: None, address: Some(address) }.into());
        let mut record = Self { key, create_revision, mod_revision, version, lease, order, length, hash, place };
        if record.is_inline() {
            let value = take(length)?;
            require(record.has_value(value), "a row fails its checksum")?;
            record.place.get_mut().memory = (length > 0).then(|| Bytes::copy_from_slice(value).into());
        }
        Ok(record)
    }
}
