//! The store, and what each command does to it.

use std::sync::Arc;

use bytes::Bytes;
use imbl::OrdMap;

use crate::history::{History, Record};
use crate::{Command, Delete, KeyRange, KeyValue, Put, Revision, Undecodable};

/// Every version of every key. A clone costs O(1) and is untouched by later commands.
#[derive(Clone, Debug)]
pub struct Store {
    keys: OrdMap<Arc<[u8]>, History>,
    revision: Revision,
    size: u64,
}

/// What a command did, or why it did nothing. Every member reaches the same outcome.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// The store's revision after the command.
    pub revision: Revision,
    pub result: Result<Applied, Refusal>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Applied {
    /// How many keys were written or deleted.
    pub changed: u64,
    /// What those keys held before, if the command asked.
    pub previous: Vec<KeyValue>,
}

/// A well-formed request that the store's contents rule out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the key does not exist")]
    KeyNotFound,
    #[error("the store has not reached that revision")]
    FutureRevision,
}

impl Default for Store {
    fn default() -> Self {
        Self { keys: OrdMap::new(), revision: 1, size: 0 }
    }
}

impl Store {
    pub fn revision(&self) -> Revision {
        self.revision
    }

    /// Bytes in all versions of all keys, with a fixed overhead for each version.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The key as it stands now.
    pub fn get(&self, key: &[u8]) -> Option<KeyValue> {
        Some(self.keys.get(key)?.at(self.revision)?.to_key_value())
    }

    /// Carries out an encoded [`Command`]. On an error the store is unchanged.
    pub fn apply(&mut self, command: &Bytes) -> Result<Outcome, Undecodable> {
        // All the changes of one command share one revision, and a command that changes nothing takes none.
        let revision = self.revision + 1;
        let result = match Command::decode(command)? {
            Command::Put(put) => self.put(&put, revision),
            Command::Delete(delete) => Ok(self.delete(&delete, revision)),
        };
        if result.as_ref().is_ok_and(|applied| applied.changed > 0) {
            self.revision = revision;
        }
        Ok(Outcome { revision: self.revision, result })
    }

    /// The histories in a range, in key order, those of deleted keys included.
    pub(crate) fn histories<'a>(&'a self, keys: &'a KeyRange) -> impl Iterator<Item = &'a History> {
        // One key needs no cursor, which would allocate.
        let (single, bounds) =
            if keys.end.is_empty() { (self.keys.get(&keys.start[..]), None) } else { (None, keys.bounds()) };
        let several = bounds.into_iter().flat_map(|bounds| self.keys.range::<_, [u8]>(bounds));
        single.into_iter().chain(several.map(|(_, history)| history))
    }

    fn put(&mut self, put: &Put, revision: Revision) -> Result<Applied, Refusal> {
        let history = self.keys.get(&put.key[..]);
        let present = history.and_then(|history| history.at(revision));
        let value = match present {
            None if put.keep_value || put.keep_lease => return Err(Refusal::KeyNotFound),
            Some(present) if put.keep_value => present.value.clone(),
            // A slice would keep alive the whole network frame or log segment that the command came in.
            _ => Bytes::copy_from_slice(&put.value),
        };
        let previous = present.filter(|_| put.want_previous).map(|record| record.to_key_value());
        self.insert(Record {
            key: history.map_or_else(|| Arc::from(&put.key[..]), |history| history.key().clone()),
            value,
            create_revision: present.map_or(revision, |record| record.create_revision),
            mod_revision: revision,
            version: present.map_or(1, |record| record.version + 1),
        });
        Ok(Applied { changed: 1, previous: previous.into_iter().collect() })
    }

    fn delete(&mut self, delete: &Delete, revision: Revision) -> Applied {
        let present: Vec<_> =
            self.histories(&delete.keys).filter_map(|history| history.at(revision).cloned()).collect();
        for record in &present {
            self.insert(Record::deletion(record.key.clone(), revision));
        }
        let reported = if delete.want_previous { &present[..] } else { &[] };
        Applied {
            changed: present.len() as u64,
            previous: reported.iter().map(|record| record.to_key_value()).collect(),
        }
    }

    /// Every change passes through here.
    fn insert(&mut self, record: Record) {
        self.size += record.size();
        match self.keys.get_mut(&record.key[..]) {
            Some(history) => history.push(record),
            None => drop(self.keys.insert(record.key.clone(), History::new(record))),
        }
    }
}
