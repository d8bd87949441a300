//! Records, which are single versions of a key, and the reading of their values from memory or from a value file.
//!
//! A record's content never changes, but the place of its value does. A new value is in memory. A checkpoint writes it
//! to a value file and frees the memory, and a merge later moves it to another file. Each record holds a handle on its
//! file, so a response or an old clone of the store can still read a value after that file has been deleted.

use std::collections::VecDeque;
use std::fmt;
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::reader::{ReadAt, ValueError, Wait};
use crate::{LeaseId, Revision};

/// The bytes that a version adds to the store's size besides its key and value. It is a constant and not a
/// measurement, so that all members compute the same store size.
const RECORD_OVERHEAD: u64 = 128;
/// The memory that a version takes besides its key and an inline value: the record, the key's allocation, and the
/// pointers to both in the index, the list of changes and the table of value files.
const INDEX_OVERHEAD: u64 = 224;
/// The memory that a value in memory takes besides its bytes.
const VALUE_OVERHEAD: usize = 48;
/// The memory that a key takes in its lease's set of keys.
const LEASED_OVERHEAD: u64 = 32;
/// A value of up to this many bytes always stays in memory, because it takes little more than its address would.
pub const INLINE_VALUE_BYTES: usize = 64;
/// The most records whose failed reads are remembered for repair. The scrub finds any others again.
const MAX_FAILED: usize = 4096;

/// One version of a key with its value in memory, with the fields of etcd's `KeyValue`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyValue {
    pub key: Bytes,
    pub value: Bytes,
    pub create_revision: Revision,
    pub mod_revision: Revision,
    /// 1 when the key is created, and one more with each put.
    pub version: i64,
    pub lease: LeaseId,
}

/// One version of a key, or its deletion, as the store holds it. Clones of the store share their records, and all
/// versions of a key share one copy of the key's bytes.
#[derive(Debug)]
pub struct Record {
    pub key: Arc<[u8]>,
    pub create_revision: Revision,
    pub mod_revision: Revision,
    /// The key's version as in etcd, or zero if this record is a deletion.
    pub version: i64,
    pub lease: LeaseId,
    /// The record's place among the changes of its revision, from 1. It is 0 where that order no longer matters.
    pub(crate) order: u32,
    pub(crate) length: u32,
    /// The hash of all that a client can see of the record, which also serves as the value's checksum.
    pub(crate) hash: u64,
    pub(crate) place: Mutex<Place>,
}

/// Where a record's value is. Unless the value is empty, at least one of the two fields is set.
#[derive(Clone, Debug, Default)]
pub(crate) struct Place {
    /// The value, if it is inline, not yet saved, or cached. The box keeps the records small whose values are on disk.
    pub memory: Option<Box<Bytes>>,
    pub address: Option<Address>,
}

/// The location of a record and its value in a value file.
#[derive(Clone, Debug)]
pub struct Address {
    pub file: Arc<ValueFile>,
    /// The number of the record's row in the file, or [`Self::NO_ROW`].
    pub row: u32,
    pub offset: u32,
}

impl Address {
    /// Marks an address at which the file holds the value, but no row for this record. A put with `ignore_value`
    /// borrows the address of the previous version in this way, until a checkpoint gives it one of its own.
    pub const NO_ROW: u32 = u32::MAX;
}

/// An open file from which values are read.
pub struct ValueFile {
    pub id: u64,
    /// The size of the whole file.
    pub bytes: u64,
    /// The number of records that the file was written with.
    pub rows: u32,
    pub reader: Box<dyn ReadAt>,
    pub values: Arc<Values>,
}

impl fmt::Debug for ValueFile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "value file {:016x}", self.id)
    }
}

/// What all the value files of a member share: the cache, and the list of values that could not be read.
#[derive(Debug, Default)]
pub struct Values {
    cache_limit: usize,
    /// The records whose saved values are also in memory, oldest first, each with the bytes that it is charged.
    cached: Mutex<VecDeque<(Weak<Record>, usize)>>,
    cached_bytes: AtomicU64,
    failed: Mutex<Vec<Weak<Record>>>,
    failed_reads: AtomicU64,
}

impl Values {
    pub fn new(cache_limit: usize) -> Arc<Self> {
        Arc::new(Self { cache_limit, ..Self::default() })
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cached_bytes.load(Relaxed)
    }

    /// How many reads of a value have failed, through an I/O error or a wrong checksum.
    pub fn failed_reads(&self) -> u64 {
        self.failed_reads.load(Relaxed)
    }

    /// Returns the records whose values could not be read and are still needed, oldest failure first.
    pub fn failed(&self) -> Vec<Arc<Record>> {
        let mut failed = self.failed.lock();
        failed.retain(|record| record.strong_count() > 0);
        failed.iter().filter_map(Weak::upgrade).collect()
    }

    /// Whether half of the list of failed reads is free. The scrub waits for that, so that it reports no value in vain.
    pub fn has_room_for_failures(&self) -> bool {
        self.failed.lock().len() < MAX_FAILED / 2
    }

    /// Takes a record off the list of failed reads.
    pub fn forget_failure(&self, record: &Arc<Record>) {
        self.failed.lock().retain(|listed| listed.as_ptr() != Arc::as_ptr(record));
    }

    fn note_failure(&self, record: &Arc<Record>) {
        self.failed_reads.fetch_add(1, Relaxed);
        let mut failed = self.failed.lock();
        if failed.len() < MAX_FAILED && failed.iter().all(|listed| listed.as_ptr() != Arc::as_ptr(record)) {
            failed.push(Arc::downgrade(record));
        }
    }

    /// Keeps a value that was read from disk in memory, and evicts the values that have been cached the longest.
    fn admit(&self, record: &Arc<Record>, value: &Bytes) {
        // The weak pointer keeps the record's allocation alive, so that is charged too.
        let bytes = value.len() + VALUE_OVERHEAD + size_of::<Record>();
        // A reader does not wait for another that is evicting. Its value is cached at a later read.
        let Some(mut cached) = self.cached.try_lock().filter(|_| bytes <= self.cache_limit / 8) else { return };
        record.place.lock().memory = Some(value.clone().into());
        cached.push_back((Arc::downgrade(record), bytes));
        let mut total = self.cached_bytes() as usize + bytes;
        while total > self.cache_limit
            && let Some((oldest, bytes)) = cached.pop_front()
        {
            total -= bytes;
            if let Some(oldest) = oldest.upgrade() {
                let mut place = oldest.place.lock();
                // A value without an address was repaired after it was cached, and memory holds its only good copy.
                if place.address.is_some() {
                    place.memory = None;
                }
            }
        }
        self.cached_bytes.store(total as u64, Relaxed);
    }
}

/// Two records are equal if a client cannot tell them apart, as far as their hashes show.
impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash && self.key == other.key && self.numbers() == other.numbers()
    }
}

impl Eq for Record {}

impl Record {
    /// Builds a record whose value is in memory. The numbers are the create revision, the mod revision and the version.
    pub(crate) fn new(key: Arc<[u8]>, value: Bytes, numbers: [i64; 3], lease: LeaseId) -> Self {
        let [create_revision, mod_revision, version] = numbers;
        let length = u32::try_from(value.len()).expect("every source of values limits their length to 32 bits");
        let place = Mutex::default();
        let mut record = Self { key, create_revision, mod_revision, version, lease, order: 0, length, hash: 0, place };
        record.hash = record.hash_with(&value);
        record.place.get_mut().memory = (!value.is_empty()).then(|| value.into());
        record
    }

    pub(crate) fn deletion(key: Arc<[u8]>, revision: Revision) -> Self {
        Self::new(key, Bytes::new(), [0, revision, 0], 0)
    }

    /// Whether the record is a put and not a deletion.
    pub fn exists(&self) -> bool {
        self.version > 0
    }

    /// Encodes the two revisions and the version, for hashing and for snapshots.
    pub(crate) fn numbers(&self) -> [[u8; 8]; 3] {
        [self.create_revision, self.mod_revision, self.version].map(i64::to_le_bytes)
    }

    /// Returns the hash that the record has if its value is `value`. Members of different releases compare sums of
    /// these hashes, so the algorithm must never change.
    fn hash_with(&self, value: &[u8]) -> u64 {
        // XXH3 with seed zero equals unseeded XXH3, so a record without a lease hashes as if the field did not exist.
        let numbers = xxh3_64_with_seed(self.numbers().as_flattened(), self.lease as u64);
        xxh3_64_with_seed(value, xxh3_64_with_seed(&self.key, numbers))
    }

    pub fn hash(&self) -> u64 {
        self.hash
    }

    /// Whether `value` is this record's value, by its length and checksum.
    pub fn has_value(&self, value: &[u8]) -> bool {
        value.len() == self.value_len() && self.hash_with(value) == self.hash
    }

    pub fn value_len(&self) -> usize {
        self.length as usize
    }

    /// Whether the value is so short that it never leaves memory.
    pub fn is_inline(&self) -> bool {
        self.value_len() <= INLINE_VALUE_BYTES
    }

    /// Returns the bytes that the record adds to the store's size.
    pub fn size(&self) -> u64 {
        RECORD_OVERHEAD + (self.key.len() + self.value_len()) as u64
    }

    /// Returns an estimate of the memory that the record takes once its value is saved. It is the same on all members.
    pub fn index_size(&self) -> u64 {
        let inline = if self.is_inline() && self.length > 0 { self.value_len() + VALUE_OVERHEAD } else { 0 };
        INDEX_OVERHEAD + (self.key.len() + inline) as u64 + if self.lease == 0 { 0 } else { LEASED_OVERHEAD }
    }

    /// Returns the value if it is in memory.
    pub fn value_in_memory(&self) -> Option<Bytes> {
        if self.length == 0 { Some(Bytes::new()) } else { self.place.lock().memory.as_deref().cloned() }
    }

    pub fn address(&self) -> Option<Address> {
        self.place.lock().address.clone()
    }

    /// Returns the value. A value that comes from disk is checked, and then cached.
    pub fn value(self: &Arc<Self>, wait: Wait) -> Result<Bytes, ValueError> {
        self.load(wait, true)
    }

    /// Like [`Self::value`], but leaves the cache alone. Work that reads many values once each uses this.
    pub fn value_once(self: &Arc<Self>, wait: Wait) -> Result<Bytes, ValueError> {
        self.load(wait, false)
    }

    fn load(self: &Arc<Self>, wait: Wait, fills_cache: bool) -> Result<Bytes, ValueError> {
        let address = match &*self.place.lock() {
            _ if self.length == 0 => return Ok(Bytes::new()),
            Place { memory: Some(value), .. } => return Ok(Bytes::clone(value)),
            Place { address, .. } => address.clone().expect("a value is in memory or on disk"),
        };
        let value = self.read_at(&address, wait)?;
        if fills_cache {
            address.file.values.admit(self, &value);
        }
        Ok(value)
    }

    /// Reads and checks the copy of the value at `address`. A failure is noted, so that the value gets repaired.
    pub fn read_at(self: &Arc<Self>, address: &Address, wait: Wait) -> Result<Bytes, ValueError> {
        let (file, offset, mut value) = (&address.file, address.offset, vec![0; self.value_len()]);
        let error = match file.reader.read_at(offset.into(), &mut value, wait) {
            Ok(()) if self.has_value(&value) => return Ok(value.into()),
            // The blocking read that follows shows whether anything is wrong.
            _ if wait == Wait::Never => return Err(ValueError::WouldBlock),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                ValueError::Io { file: file.id, kind: error.kind(), code: error.raw_os_error() }
            }
            _ => ValueError::Damaged { file: file.id, offset, hash: self.hash },
        };
        file.values.note_failure(self);
        Err(error)
    }

    /// Notes that the record has been saved at `address`, and frees the value's memory unless the value is inline.
    pub fn move_to(&self, address: Address) {
        let mut place = self.place.lock();
        place.address = Some(address);
        place.memory.take_if(|_| !self.is_inline());
    }

    /// Replaces a copy on disk that cannot be read with `value`, which stays in memory until the record is saved again.
    /// Returns false, and changes nothing, if `value` is not the record's value.
    #[must_use]
    pub fn repair(&self, value: Bytes) -> bool {
        let is_right = self.has_value(&value);
        if is_right {
            *self.place.lock() = Place { memory: Some(value.into()), address: None };
        }
        is_right
    }

    /// Copies everything but the value.
    pub fn without_value(&self) -> KeyValue {
        let &Self { create_revision, mod_revision, version, lease, .. } = self;
        let key = Bytes::copy_from_slice(&self.key);
        KeyValue { key, value: Bytes::new(), create_revision, mod_revision, version, lease }
    }

    /// Copies the record with its value, which may block on the disk.
    pub fn to_key_value(self: &Arc<Self>) -> Result<KeyValue, ValueError> {
        Ok(KeyValue { value: self.value_once(Wait::ForDisk)?, ..self.without_value() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_fits_the_allocation_that_the_memory_estimate_assumes() {
        assert!(size_of::<Record>() + 2 * size_of::<usize>() <= 112);
    }
}
