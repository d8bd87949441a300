//! The versions of one key.

use std::cmp::Ordering;
use std::sync::Arc;

use bytes::Bytes;
use imbl::Vector;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{LeaseId, Revision};

/// About the memory that a version takes besides its key and value. It is fixed, so that all members agree on sizes.
const RECORD_OVERHEAD: u64 = 128;

/// A key as it stood at some revision.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyValue {
    pub key: Bytes,
    pub value: Bytes,
    pub create_revision: Revision,
    pub mod_revision: Revision,
    /// 1 when the key is created, and one more with each put.
    pub version: i64,
    pub lease: LeaseId,
}

/// One change to one key. It never changes, so clones of the store share it, as all versions share the key's bytes.
#[derive(Debug, PartialEq, Eq)]
pub struct Record {
    pub key: Arc<[u8]>,
    pub value: Bytes,
    pub create_revision: Revision,
    pub mod_revision: Revision,
    /// Zero marks a deletion.
    pub version: i64,
    pub lease: LeaseId,
}

impl Record {
    pub(crate) fn deletion(key: Arc<[u8]>, revision: Revision) -> Self {
        Self { key, value: Bytes::new(), create_revision: 0, mod_revision: revision, version: 0, lease: 0 }
    }

    pub fn exists(&self) -> bool {
        self.version > 0
    }

    pub(crate) fn numbers(&self) -> [[u8; 8]; 3] {
        [self.create_revision, self.mod_revision, self.version].map(i64::to_le_bytes)
    }

    /// Members of different releases compare sums of these, so it must never change.
    pub(crate) fn hash(&self) -> u64 {
        // A seed of zero is the same as none.
        let numbers = xxh3_64_with_seed(self.numbers().as_flattened(), self.lease as u64);
        xxh3_64_with_seed(&self.value, xxh3_64_with_seed(&self.key, numbers))
    }

    /// What the record counts for in the store's size.
    pub fn size(&self) -> u64 {
        RECORD_OVERHEAD + (self.key.len() + self.value.len()) as u64
    }

    pub fn to_key_value(&self) -> KeyValue {
        KeyValue {
            key: Bytes::copy_from_slice(&self.key),
            value: self.value.clone(),
            create_revision: self.create_revision,
            mod_revision: self.mod_revision,
            version: self.version,
            lease: self.lease,
        }
    }
}

/// The place of the first record at or after a revision, among records in the order they were made.
pub(crate) fn first_from(records: &Vector<Arc<Record>>, revision: Revision) -> usize {
    // A txn can change a key twice in one revision, so no record counts as a match.
    let (Ok(position) | Err(position)) =
        records.binary_search_by(|record| record.mod_revision.cmp(&revision).then(Ordering::Greater));
    position
}

/// Small, because most keys are written once and most reads want the latest version.
#[derive(Clone, Debug)]
pub(crate) struct History {
    key: Arc<[u8]>,
    latest: Arc<Record>,
    /// Oldest first, and never empty.
    earlier: Option<Arc<Vector<Arc<Record>>>>,
    /// The oldest version has been swept from the store's list of changes. No other ever has.
    has_base: bool,
}

impl History {
    pub fn new(first: Arc<Record>) -> Self {
        Self { key: first.key.clone(), latest: first, earlier: None, has_base: false }
    }

    pub fn from_base(first: Arc<Record>) -> Self {
        Self { has_base: true, ..Self::new(first) }
    }

    pub fn push(&mut self, record: Arc<Record>) {
        let replaced = std::mem::replace(&mut self.latest, record);
        Arc::make_mut(self.earlier.get_or_insert_default()).push_back(replaced);
    }

    pub fn key(&self) -> &Arc<[u8]> {
        &self.key
    }

    /// The latest version, unless the key is deleted.
    pub fn present(&self) -> Option<&Arc<Record>> {
        self.latest.exists().then_some(&self.latest)
    }

    /// What it adds to a count of keys, and since when.
    pub fn summary(&self) -> (u64, Revision) {
        (self.latest.exists().into(), self.latest.mod_revision)
    }

    pub fn base(&self) -> Option<&Arc<Record>> {
        self.has_base.then(|| self.oldest())
    }

    fn oldest(&self) -> &Arc<Record> {
        self.earlier.as_ref().and_then(|earlier| earlier.front()).unwrap_or(&self.latest)
    }

    fn pop_earlier(&mut self) -> Option<Arc<Record>> {
        let oldest = Arc::make_mut(self.earlier.as_mut()?).pop_front();
        self.earlier.take_if(|earlier| earlier.is_empty());
        oldest
    }

    /// Sweeps the oldest change, which frees the version before it, and itself too if it is a deletion.
    /// Returns what is freed, and whether that was everything.
    pub fn sweep_oldest(&mut self) -> ([Option<Arc<Record>>; 2], bool) {
        let replaced = if self.has_base { self.pop_earlier() } else { None };
        self.has_base = self.oldest().exists();
        if self.has_base {
            return ([replaced, None], false);
        }
        match self.pop_earlier() {
            Some(deletion) => ([replaced, Some(deletion)], false),
            None => ([replaced, Some(self.latest.clone())], true),
        }
    }

    /// The changes made at exactly this revision, oldest first.
    pub fn changes_at(&self, revision: Revision) -> impl Iterator<Item = &Arc<Record>> {
        let earlier = self.earlier.iter().flat_map(move |earlier| {
            (first_from(earlier, revision)..earlier.len()).map(move |position| &earlier[position])
        });
        earlier.chain([&self.latest]).take_while(move |record| record.mod_revision == revision)
    }

    /// The version in force at `revision`, unless the key did not exist then.
    pub fn at(&self, revision: Revision) -> Option<&Arc<Record>> {
        let record = if self.latest.mod_revision <= revision {
            &self.latest
        } else {
            let earlier = self.earlier.as_ref()?;
            // Of several changes in that revision, the last stands.
            &earlier[first_from(earlier, revision + 1).checked_sub(1)?]
        };
        record.exists().then_some(record)
    }
}
