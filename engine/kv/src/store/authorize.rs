//! Checks whether a principal may run a command, given the keys that are attached to each lease.

use std::collections::BTreeSet;

use crate::auth::{End, Verdict};
use crate::{Access, Command, Delete, LeaseId, Operation, Put, Rights, Store, Txn};

impl Rights<'_> {
    /// Checks that the principal has `access` to every key attached to the lease. The check takes one lookup for each
    /// contiguous range of keys that the user may access, however many of the lease's keys lie in that range.
    pub fn lease(self, access: Access, store: &Store, lease: LeaseId) -> Verdict {
        self.by_covers(access, |cover| {
            let mut from = &[][..];
            while let Some(key) = store.leases.first_key_from(lease, from) {
                match cover.end_of(key) {
                    None => return false,
                    Some(End::Never) => break,
                    Some(End::Before(end)) => from = end,
                }
            }
            true
        })
    }

    /// Whether a lease appears in this principal's list of leases. A user must be able to read all its keys. Leases
    /// without keys are hidden from users other than root, because anyone who knows the id of such a lease can revoke
    /// it.
    pub fn may_list(self, store: &Store, lease: LeaseId) -> bool {
        let has_keys = store.leases.first_key_from(lease, &[]).is_some();
        self.root().is_ok() || (has_keys && self.lease(Access::Read, store, lease).is_ok())
    }

    /// Checks every compare and operation of a txn, in both branches and at every depth. Checking only the branch that
    /// is taken would let a denial reveal how the compares came out.
    pub fn txn(self, store: &Store, txn: &Txn) -> Verdict {
        if self.root().is_ok() {
            return Ok(());
        }
        let (mut txns, mut leases) = (Vec::new(), BTreeSet::new());
        txn.each(&mut |txn| txns.push(txn));
        for txn in txns {
            txn.compares.iter().try_for_each(|compare| self.keys(Access::Read, &compare.keys))?;
            for operation in txn.success.iter().chain(&txn.failure) {
                match operation {
                    Operation::Range(query) => self.keys(Access::Read, &query.keys)?,
                    Operation::Put(put) => self.put(put).map(|()| _ = leases.insert(put.lease))?,
                    Operation::Delete(delete) => self.delete(delete)?,
                    Operation::Txn(_) => {}
                }
            }
        }
        leases.into_iter().try_for_each(|lease| self.lease(Access::Write, store, lease))
    }

    /// Checks that the principal may run the command.
    pub fn command(self, store: &Store, command: &Command) -> Verdict {
        match command {
            // Attaching a key needs write access to all keys of the lease. Otherwise a user could attach a key that the
            // lease's owner may not write, and so stop the owner from renewing or revoking the lease.
            Command::Put(put) => self.put(put).and_then(|()| self.lease(Access::Write, store, put.lease)),
            Command::Delete(delete) => self.delete(delete),
            Command::Txn(txn) => self.txn(store, txn),
            Command::Grant { .. } => Ok(()),
            Command::Revoke(lease) => self.lease(Access::Write, store, *lease),
            Command::Renew(leases) => leases.iter().try_for_each(|&lease| self.lease(Access::Write, store, lease)),
            Command::Compact(_)
            | Command::Sweep
            | Command::FreeReplaced { .. }
            | Command::Tick(_)
            | Command::Auth(_)
            | Command::Alarm { .. } => self.root(),
        }
    }

    fn put(self, put: &Put) -> Verdict {
        self.by_covers(writing(put.want_previous), |cover| cover.end_of(&put.key).is_some())
    }

    fn delete(self, delete: &Delete) -> Verdict {
        self.keys(writing(delete.want_previous), &delete.keys)
    }
}

/// Returns the access that a write needs. Returning the previous value also needs read access.
fn writing(want_previous: bool) -> Access {
    if want_previous { Access::ReadWrite } else { Access::Write }
}
