//! Users, roles and their grants.
//!
//! They are part of the replicated store. Each command is therefore checked against the permissions in force at its
//! position in the log, and every member reaches the same decision.

mod change;
mod cover;
mod image;
mod import;
mod rights;

use std::fmt;
use std::sync::{Arc, OnceLock};

use imbl::{OrdMap, OrdSet};
use xxhash_rust::xxh3::xxh3_64;

pub use self::change::{AuthChange, AuthRefusal};
use self::cover::Covers;
pub(crate) use self::cover::End;
pub(crate) use self::rights::Verdict;
pub use self::rights::{Denial, Principal, Rights};
use crate::KeyRange;

/// The name of the user that must exist before auth can be enabled, and of the role that may do everything.
pub const ROOT: &str = "root";

/// The name of a user or a role.
pub type Name = Arc<str>;

/// Wraps a password hash or key so that `Debug` output, and therefore the log, never shows it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Secret<T>(pub T);

impl<T> fmt::Debug for Secret<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

/// The key that signs auth tokens. The member that proposes a new key generates it at random.
pub type TokenKey = Secret<[u8; 32]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    ReadWrite,
}

impl Access {
    /// All kinds of access. The log and snapshots store an access as its position in this array, so the order must not
    /// change.
    pub(crate) const ALL: [Self; 3] = [Self::Read, Self::Write, Self::ReadWrite];
}

/// A role's permission to read or write a range of keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub keys: KeyRange,
    pub access: Access,
}

#[derive(Clone, Debug)]
pub struct User {
    /// The hash of the user's password, or `None` for a user who can authenticate only with a client certificate.
    pub hash: Option<Secret<Arc<str>>>,
    pub roles: OrdSet<Name>,
    /// The auth revision at which the user was added, or last got a new password.
    password_revision: u64,
    /// A cache of the merged grants of all the user's roles. It is computed on first use, and reset when the user or
    /// one of those roles changes.
    covers: Arc<OnceLock<Covers>>,
}

/// The replicated auth state: users, roles, the token key, and whether auth is enabled. A clone costs O(1).
#[derive(Clone, Debug, Default)]
pub struct Auth {
    is_enabled: bool,
    revision: u64,
    key: Option<TokenKey>,
    /// The auth revision at which the token key was last set.
    key_revision: u64,
    users: OrdMap<Name, User>,
    /// The grants of each role, sorted by key range.
    roles: OrdMap<Name, Arc<[Grant]>>,
    /// The wrapping sum of the hashes of all encoded users and roles.
    digest: u64,
    /// The total length of all encoded users and roles, in bytes.
    size: usize,
}

impl Auth {
    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    /// Returns the auth revision, which counts the accepted changes to users, roles and the auth settings.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Returns the key that signs tokens, and the auth revision at which it was set. That revision distinguishes the
    /// key from earlier keys of the same cluster incarnation.
    pub fn token_key(&self) -> Option<(&TokenKey, u64)> {
        self.key.as_ref().map(|key| (key, self.key_revision))
    }

    pub fn user(&self, name: &str) -> Option<&User> {
        self.users.get(name)
    }

    /// Returns the names of all users, sorted.
    pub fn user_names(&self) -> impl Iterator<Item = &Name> {
        self.users.keys()
    }

    pub fn role(&self, name: &str) -> Option<&[Grant]> {
        self.roles.get(name).map(|grants| &grants[..])
    }

    /// Returns the names of all roles, sorted.
    pub fn role_names(&self) -> impl Iterator<Item = &Name> {
        self.roles.keys()
    }

    /// Returns the user's *stamp*: the auth revision at which the user's password or the token key was last set. A
    /// token is valid only if it carries the current stamp, so a change of either invalidates the user's older tokens.
    pub fn stamp(&self, user: &User) -> u64 {
        user.password_revision.max(self.key_revision)
    }

    /// Returns the auth state's contribution to the store's hash. It is zero until auth state is first changed.
    pub(crate) fn hash(&self) -> u64 {
        if self.revision == 0 { 0 } else { self.digest.wrapping_add(xxh3_64(self.head().as_flattened())) }
    }

    /// Sets or removes the token key without changing the auth revision. Anyone who has the key can forge tokens, so
    /// backups are written without the key, and a restored cluster gets a new key.
    pub(crate) fn replace_key(&mut self, key: Option<TokenKey>) {
        self.key = key.filter(|_| self.is_enabled);
    }

    /// Adds, replaces or (with `None`) removes a user. Every change to a user must go through this function, which
    /// keeps `digest` and `size` correct.
    fn set_user(&mut self, name: &Name, user: Option<User>) {
        let after = user.as_ref().map(|user| image::of_user(name, user));
        let before = match user {
            Some(user) => self.users.insert(name.clone(), User { covers: Arc::default(), ..user }),
            None => self.users.remove(name),
        };
        self.account(before.map(|user| image::of_user(name, &user)), after);
    }

    /// Adds, replaces or (with `None`) removes a role. Every change to a role must go through this function, which
    /// keeps `digest` and `size` correct and resets the cached grants of the role's users.
    fn set_role(&mut self, name: &Name, grants: Option<Vec<Grant>>) {
        let after = grants.as_ref().map(|grants| image::of_role(name, grants));
        let before = match grants {
            Some(grants) => self.roles.insert(name.clone(), grants.into()),
            None => self.roles.remove(name),
        };
        self.account(before.map(|grants| image::of_role(name, &grants)), after);
        for (holder, user) in self.holders(name) {
            self.users.insert(holder, User { covers: Arc::default(), ..user });
        }
    }

    /// Returns copies of the users who have the role.
    fn holders(&self, role: &str) -> Vec<(Name, User)> {
        let holders = self.users.iter().filter(|(_, user)| user.roles.contains(role));
        holders.map(|(name, user)| (name.clone(), user.clone())).collect()
    }

    /// Updates `digest` and `size` after the encoding of one user or role changed from `before` to `after`.
    fn account(&mut self, before: Option<Vec<u8>>, after: Option<Vec<u8>>) {
        let [before, after] = [before, after].map(|form| form.map_or((0, 0), |form| (xxh3_64(&form), form.len())));
        self.digest = self.digest.wrapping_sub(before.0).wrapping_add(after.0);
        self.size = self.size - before.1 + after.1;
    }
}
