//! A store taken apart into its records, and put together from another system's. It is for a store that is not being
//! replicated.

use std::ops::Bound::Unbounded;
use std::ops::ControlFlow;
use std::sync::Arc;

use crate::history::{History, Record};
use crate::{Grant, KeyValue, LeaseId, MAX_REVISION, Name, Revision, Secret, Store};

/// Parts that no series of commands could have left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Inconsistent {
    #[error("revision {0} is out of range or out of order")]
    Revision(Revision),
    #[error("a change of revision {0} does not follow from its key's earlier versions")]
    Version(Revision),
    #[error("lease {0:x} is there twice, or has no valid id or time")]
    Lease(LeaseId),
    #[error("auth is on, and there is no user root with the role root")]
    NoRoot,
}

impl Store {
    /// Every version that is held, compacted or not, in the order of their revisions.
    pub fn records(&self) -> impl Iterator<Item = &Arc<Record>> {
        let mut bases = Vec::new();
        let _ = self.keys.visit((Unbounded, Unbounded), None, &mut |history| {
            bases.extend(history.base());
            ControlFlow::<()>::Continue(())
        });
        bases.sort_by_key(|record| record.mod_revision);
        bases.into_iter().chain(&self.changes)
    }
}

pub struct StoreBuilder {
    store: Store,
    /// That of the last record.
    newest: Revision,
}

impl StoreBuilder {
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

    /// Takes the next version of a key, or its deletion, which has version 0. What the compaction frees is let go of.
    pub fn add(&mut self, change: KeyValue) -> Result<(), Inconsistent> {
        let KeyValue { key, value, create_revision, mod_revision: revision, version, lease } = change;
        if !(self.newest..MAX_REVISION / 2).contains(&revision) {
            return Err(Inconsistent::Revision(revision));
        }
        let present = self.store.keys.get(&key).and_then(History::present);
        let follows = match present {
            _ if !(0..MAX_REVISION / 2).contains(&version) || key.is_empty() => false,
            // The versions before it may be gone.
            _ if revision <= self.store.compacted => version == 0 || (1..=revision).contains(&create_revision),
            None => (version, create_revision) == (1, revision),
            Some(present) => {
                version == 0 || (version, create_revision) == (present.version + 1, present.create_revision)
            }
        };
        if !follows {
            return Err(Inconsistent::Version(revision));
        }
        let key = Arc::from(&key[..]);
        self.store.insert(match version {
            0 => Record::deletion(key, revision),
            _ => Record { key, value, create_revision, mod_revision: revision, version, lease },
        });
        self.store.sweep(u64::MAX);
        self.newest = revision;
        Ok(())
    }

    /// Its whole time is left.
    pub fn add_lease(&mut self, lease: LeaseId, seconds: i64) -> Result<(), Inconsistent> {
        (seconds > 0 && self.store.grant(lease, seconds).is_ok()).then_some(()).ok_or(Inconsistent::Lease(lease))
    }

    /// Roles come before users. Grants on the same keys are joined.
    pub fn add_role(&mut self, name: &str, grants: Vec<Grant>) {
        Arc::make_mut(&mut self.store.auth).import_role(&name.into(), grants);
    }

    pub fn add_user(&mut self, name: &str, hash: Option<Secret<Name>>, roles: impl Iterator<Item = Name>) {
        Arc::make_mut(&mut self.store.auth).import_user(&name.into(), hash, roles.collect());
    }

    /// The store has no key for tokens: see [`Store::with_token_key`].
    pub fn finish(mut self, is_auth_enabled: bool) -> Result<Store, Inconsistent> {
        if is_auth_enabled {
            Arc::make_mut(&mut self.store.auth).enable_imported().map_err(|_| Inconsistent::NoRoot)?;
        }
        self.store.set_compacted(self.store.compacted);
        Ok(self.store)
    }
}
