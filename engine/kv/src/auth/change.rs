//! The commands that change users and roles, and etcd's rules for accepting or refusing each.

use std::sync::Arc;

use bytes::Bytes;

use super::{Auth, Grant, Name, ROOT, Secret, TokenKey, User};
use crate::KeyRange;

/// The most bytes that all users and roles together may take in a snapshot. This limit is separate from the store's
/// quota, so that an operator can still manage users when the store is full.
const MAX_AUTH_BYTES: usize = 64 << 20;

/// A change to the users, the roles, or whether auth is enabled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AuthChange {
    /// Enables auth, with the given key for signing tokens.
    Enable(TokenKey),
    Disable,
    /// Replaces the key that signs tokens, which invalidates every existing token.
    ReplaceKey(TokenKey),
    AddUser {
        user: Name,
        hash: Option<Secret<Arc<str>>>,
    },
    DeleteUser(Name),
    SetPassword {
        user: Name,
        hash: Secret<Arc<str>>,
    },
    GrantRole {
        user: Name,
        role: Name,
    },
    RevokeRole {
        user: Name,
        role: Name,
    },
    AddRole(Name),
    DeleteRole(Name),
    /// Adds a grant to a role. It replaces any grant that the role has on exactly the same key range.
    GrantPermission {
        role: Name,
        grant: Grant,
    },
    RevokePermission {
        role: Name,
        keys: KeyRange,
    },
}

/// Why an [`AuthChange`] was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AuthRefusal {
    #[error("auth is not enabled")]
    NotEnabled,
    #[error("there is no user root")]
    NoRootUser,
    #[error("the user root lacks the role root")]
    NoRootRole,
    #[error("the user root and its role root cannot be removed while auth is enabled; disable auth first")]
    RootNeeded,
    #[error("the user exists already")]
    UserExists,
    #[error("the user does not exist")]
    UserNotFound,
    #[error("the user was added without a password")]
    Passwordless,
    #[error("the role exists already")]
    RoleExists,
    #[error("the role does not exist")]
    RoleNotFound,
    #[error("the user does not have the role")]
    RoleNotGranted,
    #[error("the role has no grant on those keys")]
    PermissionNotGranted,
    #[error("users and roles would exceed their limit of 64 MiB; delete some users, roles or grants")]
    Full,
}

type Checked<T = ()> = Result<T, AuthRefusal>;

fn require(holds: bool, otherwise: AuthRefusal) -> Checked {
    if holds { Ok(()) } else { Err(otherwise) }
}

impl Auth {
    /// Applies a change and increments the auth revision. If the change is refused, nothing is modified.
    pub(crate) fn change(&mut self, change: &AuthChange) -> Checked {
        let mut next = Self { revision: self.revision + 1, ..self.clone() };
        next.apply_change(change)?;
        require(next.size <= MAX_AUTH_BYTES.max(self.size), AuthRefusal::Full)?;
        *self = next;
        Ok(())
    }

    fn apply_change(&mut self, change: &AuthChange) -> Checked {
        use AuthRefusal::*;

        match change {
            AuthChange::Enable(_) if self.is_enabled => {}
            AuthChange::Enable(key) => {
                require(self.user(ROOT).ok_or(NoRootUser)?.roles.contains(ROOT), NoRootRole)?;
                (self.is_enabled, self.key, self.key_revision) = (true, Some(*key), self.revision);
            }
            AuthChange::Disable => (self.is_enabled, self.key) = (false, None),
            AuthChange::ReplaceKey(key) => {
                require(self.is_enabled, NotEnabled)?;
                (self.key, self.key_revision) = (Some(*key), self.revision);
            }
            AuthChange::AddUser { user: name, hash } => {
                require(self.user(name).is_none(), UserExists)?;
                let (roles, covers) = Default::default();
                self.set_user(name, Some(User { hash: hash.clone(), roles, password_revision: self.revision, covers }));
            }
            AuthChange::DeleteUser(name) => {
                require(!(self.is_enabled && &**name == ROOT), RootNeeded)?;
                self.copy_of_user(name)?;
                self.set_user(name, None);
            }
            AuthChange::SetPassword { user: name, hash } => {
                let user = self.copy_of_user(name)?;
                require(user.hash.is_some(), Passwordless)?;
                self.set_user(name, Some(User { hash: Some(hash.clone()), password_revision: self.revision, ..user }));
            }
            AuthChange::GrantRole { user: name, role } => {
                let user = self.copy_of_user(name)?;
                require(&**role == ROOT || self.role(role).is_some(), RoleNotFound)?;
                self.set_user(name, Some(User { roles: user.roles.update(role.clone()), ..user }));
            }
            AuthChange::RevokeRole { user: name, role } => {
                require(!(self.is_enabled && &**name == ROOT && &**role == ROOT), RootNeeded)?;
                let mut user = self.copy_of_user(name)?;
                user.roles.remove(role).ok_or(RoleNotGranted)?;
                self.set_user(name, Some(user));
            }
            AuthChange::AddRole(role) => {
                require(self.role(role).is_none(), RoleExists)?;
                self.set_role(role, Some(Vec::new()));
            }
            AuthChange::DeleteRole(role) => {
                require(!(self.is_enabled && &**role == ROOT), RootNeeded)?;
                self.role(role).ok_or(RoleNotFound)?;
                for (name, user) in self.holders(role) {
                    self.set_user(&name, Some(User { roles: user.roles.without(role), ..user }));
                }
                self.set_role(role, None);
            }
            AuthChange::GrantPermission { role, grant } => {
                let (mut grants, _) = self.grants_except(role, &grant.keys)?;
                // Copy the keys. A slice would keep alive the whole network frame or log segment that held the command.
                let [start, end] = [&grant.keys.start, &grant.keys.end].map(|key| Bytes::copy_from_slice(key));
                let position = grants.partition_point(|other| (&other.keys.start, &other.keys.end) < (&start, &end));
                grants.insert(position, Grant { keys: KeyRange { start, end }, access: grant.access });
                self.set_role(role, Some(grants));
            }
            AuthChange::RevokePermission { role, keys } => {
                let (grants, had_it) = self.grants_except(role, keys)?;
                require(had_it, PermissionNotGranted)?;
                self.set_role(role, Some(grants));
            }
        }
        Ok(())
    }

    fn copy_of_user(&self, name: &str) -> Checked<User> {
        self.user(name).cloned().ok_or(AuthRefusal::UserNotFound)
    }

    /// Returns the role's grants without the grant on exactly `keys`, and whether the role had such a grant.
    fn grants_except(&self, role: &str, keys: &KeyRange) -> Checked<(Vec<Grant>, bool)> {
        let all = self.role(role).ok_or(AuthRefusal::RoleNotFound)?;
        let others: Vec<_> = all.iter().filter(|grant| grant.keys != *keys).cloned().collect();
        let had_it = others.len() < all.len();
        Ok((others, had_it))
    }
}
