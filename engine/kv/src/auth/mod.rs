//! Users, roles and their grants. They are part of the store, so a command is judged by those in force at its place in
//! the log, and every member comes to the same verdict.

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

/// The name of the user without whom auth cannot be on, and of the role that may do everything.
pub const ROOT: &str = "root";

/// That of a user or a role.
pub type Name = Arc<str>;

/// A value that no log line shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Secret<T>(pub T);

impl<T> fmt::Debug for Secret<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

/// It signs tokens. The member that proposes one draws it.
pub type TokenKey = Secret<[u8; 32]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    ReadWrite,
}

impl Access {
    /// An access is stored as its place here.
    pub(crate) const ALL: [Self; 3] = [Self::Read, Self::Write, Self::ReadWrite];
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub keys: KeyRange,
    pub access: Access,
}

#[derive(Clone, Debug)]
pub struct User {
    /// `None` for a user that is known only by a certificate.
    pub hash: Option<Secret<Arc<str>>>,
    pub roles: OrdSet<Name>,
    /// The auth revision at which the user was added, or last got a new password.
    password_revision: u64,
    /// The union of its roles' grants. It is worked out when first needed, and replaced when they change.
    covers: Arc<OnceLock<Covers>>,
}

/// A clone costs O(1).
#[derive(Clone, Debug, Default)]
pub struct Auth {
    is_enabled: bool,
    revision: u64,
    key: Option<TokenKey>,
    /// The revision at which `key` was last set.
    key_revision: u64,
    users: OrdMap<Name, User>,
    /// The grants are in the order of their keys.
    roles: OrdMap<Name, Arc<[Grant]>>,
    /// The wrapping sum of the hashes of the users' and roles' stored forms, and the sum of their lengths.
    digest: u64,
    size: usize,
}

impl Auth {
    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    /// Counts the changes to users, roles and the rest of this state.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The key, and a number that tells it from the earlier keys of this history.
    pub fn token_key(&self) -> Option<(&TokenKey, u64)> {
        self.key.as_ref().map(|key| (key, self.key_revision))
    }

    pub fn user(&self, name: &str) -> Option<&User> {
        self.users.get(name)
    }

    /// In order.
    pub fn user_names(&self) -> impl Iterator<Item = &Name> {
        self.users.keys()
    }

    pub fn role(&self, name: &str) -> Option<&[Grant]> {
        self.roles.get(name).map(|grants| &grants[..])
    }

    /// In order.
    pub fn role_names(&self) -> impl Iterator<Item = &Name> {
        self.roles.keys()
    }

    /// What a token of this user must carry. It changes with the password and with the key, which ends older tokens.
    pub fn stamp(&self, user: &User) -> u64 {
        user.password_revision.max(self.key_revision)
    }

    /// Zero until the first change.
    pub(crate) fn hash(&self) -> u64 {
        if self.revision == 0 { 0 } else { self.digest.wrapping_add(xxh3_64(self.head().as_flattened())) }
    }

    /// Whoever has the key can make tokens, so a backup goes without it, and a restored cluster gets its own.
    pub(crate) fn replace_key(&mut self, key: Option<TokenKey>) {
        self.key = key.filter(|_| self.is_enabled);
    }

    /// Every change to a user passes through here.
    fn set_user(&mut self, name: &Name, user: Option<User>) {
        let after = user.as_ref().map(|user| image::of_user(name, user));
        let before = match user {
            Some(user) => self.users.insert(name.clone(), User { covers: Arc::default(), ..user }),
            None => self.users.remove(name),
        };
        self.account(before.map(|user| image::of_user(name, &user)), after);
    }

    /// Every change to a role passes through here.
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

    fn holders(&self, role: &str) -> Vec<(Name, User)> {
        let holders = self.users.iter().filter(|(_, user)| user.roles.contains(role));
        holders.map(|(name, user)| (name.clone(), user.clone())).collect()
    }

    fn account(&mut self, before: Option<Vec<u8>>, after: Option<Vec<u8>>) {
        let [before, after] = [before, after].map(|form| form.map_or((0, 0), |form| (xxh3_64(&form), form.len())));
        self.digest = self.digest.wrapping_sub(before.0).wrapping_add(after.0);
        self.size = self.size - before.1 + after.1;
    }
}
