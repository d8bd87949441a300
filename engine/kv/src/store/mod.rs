//! The store, and how it applies a command. This file has the dispatch, puts and deletes. The submodules add txns,
//! leases, compaction, reads, watch events and snapshots.

mod alarms;
mod authorize;
mod checkpoint;
mod compaction;
mod events;
mod hashes;
mod image;
mod leases;
mod needed_values;
mod outcome;
mod read;
mod txn;

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use imbl::Vector;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use self::checkpoint::Journal;
pub use self::checkpoint::Unsaved;
use self::compaction::{LONG_SWEEP, SHORT_SWEEP};
pub use self::events::{ChangeCursor, Event, WatchFilter};
use self::needed_values::{Kept, PutValues, next_version};
pub use self::outcome::{Answer, Applied, ApplyError, Detail, Outcome, ReadError, Refusal, TxnOutcome};
pub use self::txn::INLINE_SCAN_KEYS;
use crate::history::History;
use crate::index::{Edit, Index};
use crate::lease::Leases;
use crate::record::{Place, Record};
use crate::sizes::Sizes;
use crate::{Alarm, Auth, Command, Delete, KeyRange, Put, Revision, TokenKey};

/// The replicated state: every version of every key since the last compaction, and the leases, users and alarms. A
/// clone costs O(1), and later commands do not affect it.
#[derive(Clone, Debug)]
pub struct Store {
    /// The history of each key, in key order.
    pub(crate) keys: Index,
    /// The changes in the order they were made, from the oldest that no compaction has cleaned up yet. Watches read
    /// this list.
    pub(crate) changes: Vector<Arc<Record>>,
    pub(crate) revision: Revision,
    /// The compaction revision, or -1 before the first compaction.
    pub(crate) compacted: Revision,
    /// The total size of all records held.
    pub(crate) size: Sizes,
    /// The part of `size` taken by the latest versions of the keys that exist.
    pub(crate) live_size: Sizes,
    /// The wrapping sum of the hashes of all records.
    pub(crate) digest: u64,
    /// The part of `size` that is kept only for a watch that starts at the compaction revision: the deletions at that
    /// revision, and the versions that its changes replaced.
    pub(crate) held_for_watches: Sizes,
    pub(crate) leases: Leases,
    pub(crate) auth: Arc<Auth>,
    pub(crate) alarms: Arc<BTreeSet<Alarm>>,
    /// The total bytes of compacted records that have been freed. This count is local to the member, and is neither
    /// saved nor hashed.
    pub(crate) freed: u64,
    /// The compaction revision before the latest compaction. It is local to this member, and is neither saved nor
    /// hashed.
    pub(crate) previous_compacted: Option<Revision>,
    /// The records that were added and freed since the last checkpoint. It is `None` until the first checkpoint.
    pub(crate) journal: Option<Box<Journal>>,
    /// The total bytes of all records that had been added by the last checkpoint, and of those that had been freed.
    pub(crate) added_by_checkpoint: u64,
    pub(crate) freed_by_checkpoint: u64,
}

/// Two stores are equal if their hashes are, which is also how members compare their stores.
impl PartialEq for Store {
    fn eq(&self, other: &Self) -> bool {
        self.hash() == other.hash()
    }
}

impl Eq for Store {}

impl Default for Store {
    fn default() -> Self {
        Self {
            keys: Index::default(),
            changes: Vector::new(),
            revision: 1,
            compacted: -1,
            size: Sizes::default(),
            live_size: Sizes::default(),
            digest: 0,
            held_for_watches: Sizes::default(),
            leases: Leases::default(),
            auth: Arc::default(),
            alarms: Arc::default(),
            freed: 0,
            previous_compacted: None,
            journal: None,
            added_by_checkpoint: 0,
            freed_by_checkpoint: 0,
        }
    }
}

impl Store {
    pub fn revision(&self) -> Revision {
        self.revision
    }

    /// Returns the bytes of all retained versions of all keys, plus a fixed overhead for each version and each lease.
    pub fn size(&self) -> u64 {
        self.size.bytes + self.leases.size()
    }

    /// Returns the size that counts against the quota. It leaves out the records kept for a watch at the compaction
    /// revision, because only a compaction after a further write can free them. If they counted, a full store that
    /// refuses writes might never get back under its quota.
    pub fn size_in_use(&self) -> u64 {
        self.size().saturating_sub(self.held_for_watches.bytes)
    }

    /// Returns the bytes taken by replaced versions and deletions, which a compaction could free.
    pub fn history_size(&self) -> u64 {
        self.size.bytes - self.live_size.bytes
    }

    /// Returns an estimate of the memory that the store takes once its values are on disk: the index of keys, and the
    /// leases. All members compute the same number.
    pub fn index_size(&self) -> u64 {
        self.size.index + self.leases.index_size()
    }

    /// Like [`Self::size_in_use`], for the memory of the index.
    pub fn index_size_in_use(&self) -> u64 {
        self.index_size().saturating_sub(self.held_for_watches.index)
    }

    /// Like [`Self::history_size`], for the memory of the index.
    pub fn index_history_size(&self) -> u64 {
        self.size.index - self.live_size.index
    }

    /// How many keys exist now.
    pub fn key_count(&self) -> u64 {
        self.keys.live()
    }

    /// Returns a hash of the whole replicated state, in O(1). Equal stores have equal hashes on every platform and in
    /// every release.
    pub fn hash(&self) -> u64 {
        let numbers = [self.revision, self.compacted, self.changes.len() as i64];
        let parts = [self.leases.hash(), self.auth.hash(), self.alarms_hash()];
        let seed = parts.into_iter().fold(self.digest, u64::wrapping_add);
        xxh3_64_with_seed(numbers.map(i64::to_le_bytes).as_flattened(), seed)
    }

    /// Whether no key has ever been written and no user or role has ever been added.
    pub fn is_blank(&self) -> bool {
        self.revision == 1 && self.auth.revision() == 0
    }

    pub fn auth(&self) -> &Auth {
        &self.auth
    }

    /// Returns a copy of the store with its token key replaced or removed. A backup is written without the key, and a
    /// cluster that is restored or imported gets a new one.
    pub fn with_token_key(&self, key: Option<TokenKey>) -> Self {
        let mut store = self.clone();
        Arc::make_mut(&mut store.auth).replace_key(key);
        store
    }

    /// Returns the changes at or after `revision`, in the order they were made. A deletion has version 0.
    pub fn changes_from(&self, revision: Revision) -> Result<impl Iterator<Item = &Arc<Record>>, Refusal> {
        if revision < self.compacted {
            return Err(Refusal::Compacted);
        }
        Ok(self.records_from(revision))
    }

    /// Returns the latest version of a key, if the key exists.
    pub fn get(&self, key: &[u8]) -> Option<&Arc<Record>> {
        self.keys.get(key)?.present()
    }

    /// Returns the version of a key that was written at `revision` and has this hash, if the store still holds it.
    pub fn find(&self, key: &[u8], revision: Revision, hash: u64) -> Option<&Arc<Record>> {
        self.keys.get(key)?.changes_at(revision).find(|record| record.hash() == hash)
    }

    /// Decodes and applies a [`Command`]. After an error the store is unchanged.
    ///
    /// The store may keep a reference to the command's memory, so the command should not be a slice of a larger buffer.
    pub fn apply(&mut self, command: &Bytes) -> Result<Outcome, ApplyError> {
        self.apply_for(command, true)
    }

    /// Like [`Self::apply`]. If `wants_response` is false, no client waits at this member, so the reads that serve only
    /// the response are skipped: a txn's ranges, and the previous values of a delete.
    pub fn apply_for(&mut self, command: &Bytes, wants_response: bool) -> Result<Outcome, ApplyError> {
        let command_bytes = command.len();
        let (command, principal) = Command::decode_with_principal(command)?;
        if !command.is_internal()
            && let Err(denial) = self.auth.rights(&principal).and_then(|rights| rights.command(self, &command))
        {
            return Ok(Outcome { revision: self.revision, result: Err(denial.into()) });
        }
        if let Err(refusal) = self.check_alarms(&command) {
            return Ok(Outcome { revision: self.revision, result: Err(refusal) });
        }
        // All changes of a command share one new revision, and a command that changes no key creates no revision. A
        // tick of the lease clock is the exception: it creates one revision for each expired lease that had keys.
        let (revision, changes_before) = (self.revision + 1, self.changes.len());
        let detailed = |detail| Applied { detail, ..Applied::default() };
        let result = match &command {
            Command::Put(put) => match self.check_lease(put).and_then(|()| self.check_kept_key_exists(put)) {
                Ok(()) => Ok(self.put(put, revision, &self.put_values([put], command_bytes)?)),
                Err(refusal) => Err(refusal),
            },
            Command::Delete(delete) => Ok(self.delete(delete, revision, wants_response)),
            Command::Txn(txn) => match self.transact(txn, wants_response, command_bytes) {
                Ok(outcome) => Ok(detailed(Detail::Txn(outcome))),
                Err(ReadError::Refused(refusal)) => Err(refusal),
                Err(ReadError::Value(error)) => return Err(error.into()),
            },
            Command::Compact(revision) => self.compact(*revision),
            Command::Sweep => Ok(Applied::default()),
            Command::FreeReplaced { skipped } => Ok(self.free_replaced(*skipped)),
            Command::Grant { lease, seconds } => self.grant(*lease, *seconds),
            Command::Revoke(lease) => self.revoke(*lease),
            Command::Renew(leases) => {
                Ok(detailed(Detail::Renewed(leases.iter().map(|&lease| self.leases.renew(lease)).collect())))
            }
            Command::Tick(tick) => Ok(self.tick(*tick)),
            Command::Alarm { alarm, is_raised } => self.set_alarm(*alarm, *is_raised),
            Command::Auth(change) => {
                Arc::make_mut(&mut self.auth).change(change).map(|()| Applied::default()).map_err(Refusal::Auth)
            }
        };
        let changed = (self.changes.len() - changes_before) as u64;
        let effort = if matches!(command, Command::Compact(_) | Command::Sweep) { LONG_SWEEP } else { SHORT_SWEEP };
        self.sweep(effort + changed);
        Ok(Outcome { revision: self.revision, result: result.map(|applied| Applied { changed, ..applied }) })
    }

    /// Calls `visitor` with each key in the range that existed at `revision`, in key order, until `visitor` returns
    /// `Break`.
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

    /// Refuses a put that names a lease which does not exist.
    pub(crate) fn check_lease(&self, put: &Put) -> Result<(), Refusal> {
        if put.lease == 0 || self.leases.countdowns.contains_key(&put.lease) {
            Ok(())
        } else {
            Err(Refusal::LeaseNotFound)
        }
    }

    /// Refuses a put that keeps the key's current value or lease if the key does not exist.
    pub(crate) fn check_kept_key_exists(&self, put: &Put) -> Result<(), Refusal> {
        let lacks = (put.keep_value || put.keep_lease) && self.keys.get(&put.key).and_then(History::present).is_none();
        if lacks { Err(Refusal::KeyNotFound) } else { Ok(()) }
    }

    /// Writes a new version of a key.
    pub(crate) fn put(&mut self, put: &Put, revision: Revision, values: &PutValues) -> Applied {
        let mut previous = Vec::new();
        self.change(&put.key, |history| {
            let present = history.and_then(History::present);
            previous.extend(present.filter(|_| put.want_previous).cloned());
            let key = history.map_or_else(|| Arc::from(&put.key[..]), |history| history.key().clone());
            let (numbers, lease) = next_version(present, put, revision);
            let read = || &values.kept.iter().find(|(key, _)| *key == put.key).expect("kept values have been read").1;
            let value = match present.filter(|_| put.keep_value) {
                Some(kept) if kept.mod_revision == revision => {
                    kept.value_in_memory().expect("a version that the same command has written is in memory")
                }
                Some(kept) => match read() {
                    Kept::Value(value) => value.clone(),
                    Kept::OnDisk(address, hash) => {
                        let place = Place { memory: None, address: Some(address.clone()) }.into();
                        return Record {
                            length: kept.length,
                            hash: *hash,
                            place,
                            ..Record::new(key, Bytes::new(), numbers, lease)
                        };
                    }
                },
                // The value is a slice of its encoded command, and would keep the whole command in memory. So it is
                // copied, unless it makes up nearly all of the command. In that case sharing saves a copy, because the
                // log holds the same bytes.
                None if values.command_bytes.saturating_sub(put.value.len()) <= put.value.len() / 8 => {
                    put.value.clone()
                }
                None => Bytes::copy_from_slice(&put.value),
            };
            Record::new(key, value, numbers, lease)
        });
        Applied { changed: 1, previous, detail: Detail::None }
    }

    pub(crate) fn delete(&mut self, delete: &Delete, revision: Revision, wants_response: bool) -> Applied {
        let mut present = Vec::new();
        self.visit(&delete.keys, revision, |record| {
            present.push(record.clone());
            ControlFlow::Continue(())
        });
        for record in &present {
            self.insert(Record::deletion(record.key.clone(), revision));
        }
        let reported = if delete.want_previous && wants_response { &present[..] } else { &[] };
        Applied { changed: present.len() as u64, previous: reported.to_vec(), detail: Detail::None }
    }

    /// Appends a complete record to its key's history.
    pub(crate) fn insert(&mut self, record: Record) {
        self.change(&record.key.clone(), |history| Record {
            key: history.map_or(record.key, |history| history.key().clone()),
            ..record
        });
    }

    /// Appends the record that `next` builds from the key's history, as the newest change.
    fn change(&mut self, key: &[u8], next: impl FnOnce(Option<&History>) -> Record) {
        let last = self.changes.back().map(|last| (last.mod_revision, last.order));
        self.append(key, |history| {
            let record = next(history);
            let earlier = last.filter(|&(revision, _)| revision == record.mod_revision).map_or(0, |(_, order)| order);
            Arc::new(Record { order: earlier.saturating_add(1), ..record })
        });
    }

    /// Every change to a key goes through this function, which keeps the index, sizes, hash, leases, revision and
    /// journal consistent.
    fn append(&mut self, key: &[u8], next: impl FnOnce(Option<&History>) -> Arc<Record>) {
        let (record, (replaced, lease)) = self.keys.edit(key, |history| {
            let record = next(history.as_deref());
            let Some(history) = history else {
                return (Edit::Insert(History::new(record.clone())), (record, Default::default()));
            };
            let before = history.present().map(|present| (Sizes::of(present), present.lease)).unwrap_or_default();
            history.push(record.clone());
            (Edit::Keep, (record, before))
        });
        self.account(&record, replaced);
        self.leases.reattach(&record.key, lease, record.lease);
        self.revision = self.revision.max(record.mod_revision);
        self.journal.iter_mut().for_each(|journal| journal.on_added(&record));
        self.changes.push_back(record);
    }

    /// Adds a new record to the sizes and the hash. `replaced` is the size of the version that was the key's latest
    /// until now, or zero if the key did not exist.
    pub(crate) fn account(&mut self, record: &Record, replaced: Sizes) {
        let size = Sizes::of(record);
        self.size = self.size + size;
        self.live_size = self.live_size - replaced + if record.exists() { size } else { Sizes::default() };
        self.digest = self.digest.wrapping_add(record.hash());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Operation, Txn};

    #[test]
    fn a_value_keeps_its_command_alive_only_if_it_is_most_of_it() {
        let put = |key: &'static str| Command::put(key.into(), vec![7; 1000].into());
        let operation = |key| if let Command::Put(put) = put(key) { Operation::Put(put) } else { unreachable!() };
        let txn =
            |keys: &[_]| Command::Txn(Txn { success: keys.iter().copied().map(operation).collect(), ..Txn::default() });
        for (command, is_shared) in [(put("a"), true), (txn(&["a"]), true), (txn(&["a", "b"]), false)] {
            let (mut store, encoded) = (Store::default(), command.encode());
            store.apply(&encoded).unwrap();
            assert_eq!(
                encoded.as_ptr_range().contains(&store.get(b"a").unwrap().value_in_memory().unwrap().as_ptr()),
                is_shared
            );
        }
    }
}
