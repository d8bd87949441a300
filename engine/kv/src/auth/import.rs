//! Adds complete users and roles, as read from an etcd snapshot, without going through the log.

use imbl::OrdSet;

use super::{Access, Auth, AuthChange, AuthRefusal, Grant, Name, Secret, User};

impl Auth {
    /// Adds a role. Grants on the same key range are merged into one.
    pub(crate) fn import_role(&mut self, name: &Name, mut grants: Vec<Grant>) {
        grants.sort_by(|one, other| (&one.keys.start, &one.keys.end).cmp(&(&other.keys.start, &other.keys.end)));
        grants.dedup_by(|next, kept| {
            if next.keys == kept.keys && next.access != kept.access {
                kept.access = Access::ReadWrite;
            }
            next.keys == kept.keys
        });
        self.revision += 1;
        self.set_role(name, Some(grants));
    }

    pub(crate) fn import_user(&mut self, name: &Name, hash: Option<Secret<Name>>, roles: OrdSet<Name>) {
        self.revision += 1;
        self.set_user(name, Some(User { hash, roles, password_revision: self.revision, covers: Default::default() }));
    }

    /// Enables auth but leaves the token key unset, as in a backup. The restored cluster gets a key of its own.
    pub(crate) fn enable_imported(&mut self) -> Result<(), AuthRefusal> {
        self.change(&AuthChange::Enable(Secret([0; 32])))?;
        self.replace_key(None);
        Ok(())
    }
}
