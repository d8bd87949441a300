//! Users and roles that come whole from another system.

use imbl::OrdSet;

use super::{Access, Auth, AuthChange, AuthRefusal, Grant, Name, Secret, User};

impl Auth {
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

    /// It leaves no key, as in a backup.
    pub(crate) fn enable_imported(&mut self) -> Result<(), AuthRefusal> {
        self.change(&AuthChange::Enable(Secret([0; 32])))?;
        self.replace_key(None);
        Ok(())
    }
}
