//! The store, and what each command does to it.

use std::cmp::Ordering;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use imbl::Vector;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::compaction::{LONG_SWEEP, SHORT_SWEEP};
use crate::history::{History, Record};
use crate::index::{Edit, Index};
use crate::{Command, Delete, KeyRange, KeyValue, Put, Revision, Undecodable};

/// Far enough from the end of the numbers that counting on never overflows.
pub(crate) const MAX_REVISION: Revision = Revision::MAX / 2;

/// Every version of every key since the last compaction. A clone costs O(1) and is untouched by later commands.
#[derive(Clone, Debug)]
pub struct Store {
    pub(crate) keys: Index,
    /// Every record that has not been swept, in the order it was made.
    pub(crate) changes: Vector<Arc<Record>>,
    pub(crate) revision: Revision,
    pub(crate) compacted: Revision,
    pub(crate) size: u64,
    /// The part of `size` that the present versions take.
    pub(crate) live_size: u64,
    /// The wrapping sum of the hashes of all records.
    pub(crate) digest: u64,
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
    #[error("that revision has been compacted")]
    Compacted,
}

impl Default for Store {
    fn default() -> Self {
        Self {
            keys: Index::default(),
            changes: Vector::new(),
            revision: 1,
            compacted: -1,
            size: 0,
            live_size: 0,
            digest: 0,
        }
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

    /// The part of the size that a compaction could free.
    pub fn history_size(&self) -> u64 {
        self.size - self.live_size
    }

    /// How many keys exist now.
    pub fn key_count(&self) -> u64 {
        self.keys.live()
    }

    /// Equal for equal stores, on every platform and in every release. It costs O(1).
    pub fn hash(&self) -> u64 {
        let numbers = [self.revision, self.compacted, self.changes.len() as i64];
        xxh3_64_with_seed(numbers.map(i64::to_le_bytes).as_flattened(), self.digest)
    }

    /// The changes from a revision on, in the order they were made. A deletion has version 0.
    pub fn changes_from(&self, revision: Revision) -> Result<impl Iterator<Item = KeyValue> + '_, Refusal> {
        if revision < self.compacted {
            return Err(Refusal::Compacted);
        }
        let (Ok(first) | Err(first)) =
            self.changes.binary_search_by(|change| change.mod_revision.cmp(&revision).then(Ordering::Greater));
        Ok((first..self.changes.len()).map(|place| self.changes[place].to_key_value()))
    }

    /// The key as it stands now.
    pub fn get(&self, key: &[u8]) -> Option<KeyValue> {
        Some(self.keys.get(key)?.present()?.to_key_value())
    }

    /// Carries out an encoded [`Command`]. On an error the store is unchanged.
    pub fn apply(&mut self, command: &Bytes) -> Result<Outcome, Undecodable> {
        // All the changes of one command share one revision, and a command that changes nothing takes none.
        let revision = self.revision + 1;
        let (result, effort) = match Command::decode(command)? {
            Command::Put(put) => (self.put(&put, revision), SHORT_SWEEP),
            Command::Delete(delete) => (Ok(self.delete(&delete, revision)), SHORT_SWEEP),
            Command::Compact(revision) => (self.compact(revision), LONG_SWEEP),
            Command::Sweep => (Ok(Applied::default()), LONG_SWEEP),
        };
        let changed = result.as_ref().map_or(0, |applied| applied.changed);
        if changed > 0 {
            self.revision = revision;
        }
        self.sweep(effort + changed);
        Ok(Outcome { revision: self.revision, result })
    }

    /// Shows `visitor` the keys that existed at a revision, in order, until it has had enough.
    pub(crate) fn visit<'a>(
        &'a self,
        keys: &KeyRange,
        revision: Revision,
        mut visitor: impl FnMut(&'a Arc<Record>) -> ControlFlow<()>,
    ) {
        let mut visitor = |history: &'a History| history.at(revision).map_or(ControlFlow::Continue(()), &mut visitor);
        if keys.end.is_empty() {
            self.keys.get(&keys.start).map(visitor);
        } else if let Some(bounds) = keys.bounds() {
            let _ = self.keys.visit(bounds, Some(revision), &mut visitor);
        }
    }

    fn put(&mut self, put: &Put, revision: Revision) -> Result<Applied, Refusal> {
        let mut previous = Vec::new();
        let written = self.change(&put.key, |history| {
            let present = history.and_then(History::present);
            let value = match present {
                None if put.keep_value || put.keep_lease => return None,
                Some(present) if put.keep_value => present.value.clone(),
                // A slice would keep alive the whole network frame or log segment that the command came in.
                _ => Bytes::copy_from_slice(&put.value),
            };
            previous.extend(present.filter(|_| put.want_previous).map(|record| record.to_key_value()));
            Some(Record {
                key: history.map_or_else(|| Arc::from(&put.key[..]), |history| history.key().clone()),
                value,
                create_revision: present.map_or(revision, |record| record.create_revision),
                mod_revision: revision,
                version: present.map_or(1, |record| record.version + 1),
            })
        });
        if written { Ok(Applied { changed: 1, previous }) } else { Err(Refusal::KeyNotFound) }
    }

    fn delete(&mut self, delete: &Delete, revision: Revision) -> Applied {
        let mut present = Vec::new();
        self.visit(&delete.keys, revision, |record| {
            present.push(record.clone());
            ControlFlow::Continue(())
        });
        for record in &present {
            self.insert(Record::deletion(record.key.clone(), revision));
        }
        let reported = if delete.want_previous { &present[..] } else { &[] };
        Applied {
            changed: present.len() as u64,
            previous: reported.iter().map(|record| record.to_key_value()).collect(),
        }
    }

    pub(crate) fn insert(&mut self, record: Record) {
        self.change(&record.key.clone(), |history| {
            Some(Record { key: history.map_or(record.key, |history| history.key().clone()), ..record })
        });
    }

    /// Every change passes through here. Returns whether `next` made a version.
    fn change(&mut self, key: &[u8], next: impl FnOnce(Option<&History>) -> Option<Record>) -> bool {
        let made = self.keys.edit(key, |history| match (next(history.as_deref()).map(Arc::new), history) {
            (None, _) => (Edit::Keep, None),
            (Some(record), None) => (Edit::Insert(History::new(record.clone())), Some((record, 0))),
            (Some(record), Some(history)) => {
                let replaced = history.present().map_or(0, |present| present.size());
                history.push(record.clone());
                (Edit::Keep, Some((record, replaced)))
            }
        });
        let Some((record, replaced)) = made else { return false };
        self.account(&record, replaced);
        self.changes.push_back(record);
        true
    }

    /// Counts a new record, which takes the place of a present one of size `replaced`.
    pub(crate) fn account(&mut self, record: &Record, replaced: u64) {
        self.size += record.size();
        self.live_size = self.live_size - replaced + if record.exists() { record.size() } else { 0 };
        self.digest = self.digest.wrapping_add(record.hash());
    }
}
