//! Lists all records of a store, and builds a store from records, for exporting to and importing from etcd's snapshots.
//! Building bypasses the log, so it is only for a store that is not being replicated yet.

use std::io;
use std::sync::Arc;

use crate::history::History;
use crate::record::Record;
use crate::{Grant, KeyValue, LeaseId, MAX_REVISION, Name, Revision, Secret, Spill, Store};

/// Why imported data was rejected: no sequence of commands could have produced it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Inconsistent {
    #[error("revision {0} is out of range or out of order")]
    Revision(Revision),
    #[error("a change of revision {0} does not follow from its key's earlier versions")]
    Version(Revision),
    #[error("lease {0:x} appears twice, or has an invalid id or TTL")]
    Lease(LeaseId),
    #[error("auth is on, and there is no user root with the role root")]
    NoRoot,
}

impl Store {
    /// Returns every record that the store holds, sorted by revision. That includes versions from before the compaction
    /// revision.
    pub fn records(&self) -> impl Iterator<Item = &Arc<Record>> {
        let mut bases = Vec::from_iter(self.bases());
        bases.sort_by_key(|record| record.mod_revision);
        bases.into_iter().chain(&self.changes)
    }

    /// Returns the versions that outlived a compaction, in key order.
    pub(crate) fn bases(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.keys.histories().filter_map(History::base)
    }

    /// Like [`Self::records`], but does not sort the records.
    pub fn all_records(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.bases().chain(&self.changes)
    }
}

/// Builds a store from imported records, leases, roles and users, and checks that they are consistent.
pub struct StoreBuilder {
    store: Store,
    /// The revision of the last record that was added.
    newest: Revision,
}

impl StoreBuilder {
    /// Starts an empty store with the given compaction revision, which is -1 if there has been no compaction.
    pub fn new(compacted: Revision) -> Result<Self, Inconsistent> {
        let store = Store { compacted, revision: compacted.max(1), ..Store::default() };
        (-1..MAX_REVISION / 2)
            .contains(&compacted)
            .then_some(Self { store, newest: 1 })
            .ok_or(Inconsistent::Revision(compacted))
    }

    pub fn size(&self) -> u64 {
        self.store.size()
    }

    /// Adds the next version of a key, or its deletion (version 0). Records must arrive in revision order. Versions
    /// that the compaction has made unreadable are dropped at once. The value goes to `spill`, whose failure is the
    /// outer error.
    pub fn add(&mut self, change: KeyValue, spill: &mut dyn Spill) -> io::Result<Result<(), Inconsistent>> {
        let KeyValue { key, value, create_revision, mod_revision: revision, version, lease } = change;
        if !(self.newest..MAX_REVISION / 2).contains(&revision) {
            return Ok(Err(Inconsistent::Revision(revision)));
        }
        let present = self.store.keys.get(&key).and_then(History::present);
        let follows = match present {
            _ if !(0..MAX_REVISION / 2).contains(&version) || key.is_empty() => false,
            // At or before the compaction revision, earlier versions of the key may be gone, so they cannot be checked.
            _ if revision <= self.store.compacted => version == 0 || (1..=revision).contains(&create_revision),
            None => (version, create_revision) == (1, revision),
            Some(present) => {
                version == 0 || (version, create_revision) == (present.version + 1, present.create_revision)
            }
        };
        if !follows {
            return Ok(Err(Inconsistent::Version(revision)));
        }
        let key = Arc::from(&key[..]);
        self.store.insert(match version {
            0 => Record::deletion(key, revision),
            _ => Record::new(key, value, [create_revision, revision, version], lease).spilled(spill)?,
        });
        self.store.sweep(u64::MAX);
        self.newest = revision;
        Ok(Ok(()))
    }

    /// Adds a lease with its full TTL remaining.
    pub fn add_lease(&mut self, lease: LeaseId, seconds: i64) -> Result<(), Inconsistent> {
        (seconds > 0 && self.store.grant(lease, seconds).is_ok()).then_some(()).ok_or(Inconsistent::Lease(lease))
    }

    /// Adds a role, merging grants on the same key range. Add all roles before any user.
    pub fn add_role(&mut self, name: &str, grants: Vec<Grant>) {
        Arc::make_mut(&mut self.store.auth).import_role(&name.into(), grants);
    }

    pub fn add_user(&mut self, name: &str, hash: Option<Secret<Name>>, roles: impl Iterator<Item = Name>) {
        Arc::make_mut(&mut self.store.auth).import_user(&name.into(), hash, roles.collect());
    }

    /// Returns the finished store. It has no token key yet; set one with [`Store::with_token_key`].
    pub fn finish(mut self, is_auth_enabled: bool) -> Result<Store, Inconsistent> {
        if is_auth_enabled {
            Arc::make_mut(&mut self.store.auth).enable_imported().map_err(|_| Inconsistent::NoRoot)?;
        }
        self.store.set_compacted(self.store.compacted);
        Ok(self.store)
    }
}
