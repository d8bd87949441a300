//! The versions of one key.

use std::sync::Arc;

use bytes::Bytes;
use imbl::Vector;

use crate::Revision;

/// A key as it stood at some revision.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyValue {
    pub key: Bytes,
    pub value: Bytes,
    pub create_revision: Revision,
    pub mod_revision: Revision,
    /// 1 when the key is created, and one more with each put.
    pub version: i64,
}

/// One change to one key. It never changes, so clones of the store share it, as all versions share the key's bytes.
#[derive(Debug)]
pub(crate) struct Record {
    pub key: Arc<[u8]>,
    pub value: Bytes,
    pub create_revision: Revision,
    pub mod_revision: Revision,
    /// Zero marks a deletion.
    pub version: i64,
}

impl Record {
    pub fn deletion(key: Arc<[u8]>, revision: Revision) -> Self {
        Self { key, value: Bytes::new(), create_revision: 0, mod_revision: revision, version: 0 }
    }

    /// What the record counts for in the store's size.
    pub fn size(&self) -> u64 {
        (size_of::<Self>() + self.key.len() + self.value.len()) as u64
    }

    pub fn to_key_value(&self) -> KeyValue {
        KeyValue {
            key: Bytes::copy_from_slice(&self.key),
            value: self.value.clone(),
            create_revision: self.create_revision,
            mod_revision: self.mod_revision,
            version: self.version,
        }
    }
}

/// Two words, because most keys are written once and most reads want the latest version.
#[derive(Clone, Debug)]
pub(crate) struct History {
    latest: Arc<Record>,
    /// Oldest first.
    earlier: Option<Arc<Vector<Arc<Record>>>>,
}

impl History {
    pub fn new(first: Record) -> Self {
        Self { latest: Arc::new(first), earlier: None }
    }

    pub fn push(&mut self, record: Record) {
        let replaced = std::mem::replace(&mut self.latest, Arc::new(record));
        Arc::make_mut(self.earlier.get_or_insert_default()).push_back(replaced);
    }

    pub fn key(&self) -> &Arc<[u8]> {
        &self.latest.key
    }

    /// The version in force at `revision`, unless the key did not exist then.
    pub fn at(&self, revision: Revision) -> Option<&Arc<Record>> {
        let record = if self.latest.mod_revision <= revision {
            &self.latest
        } else {
            let earlier = self.earlier.as_ref()?;
            match earlier.binary_search_by(|record| record.mod_revision.cmp(&revision)) {
                Ok(exact) => &earlier[exact],
                Err(after) => &earlier[after.checked_sub(1)?],
            }
        };
        (record.version > 0).then_some(record)
    }
}
