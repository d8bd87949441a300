//! The encoding of users and roles in a snapshot.
//!
//! A fixed-size header, which includes the counts of roles and users, is followed by the roles and then the users. Each
//! role or user is prefixed with its length, and uses the same [field encodings](crate::fields) as a command.

use std::io::{self, Write};

use bytes::Bytes;

use super::{Access, Auth, Grant, Name, Secret, User};
use crate::fields::{Decoded, Input, Output};
use crate::stream::{self, require, write_field};

const USER: u8 = 1;
const ROLE: u8 = 2;

/// Encodes one user. The same bytes go into snapshots and into the state's hash.
pub(super) fn of_user(name: &str, user: &User) -> Vec<u8> {
    let mut output = Output(vec![USER]);
    output.text(name).hash(user.hash.as_ref()).numbers([user.password_revision as i64]).length(user.roles.len());
    user.roles.iter().for_each(|role| _ = output.text(role));
    output.0
}

/// Encodes one role. The same bytes go into snapshots and into the state's hash.
pub(super) fn of_role(name: &str, grants: &[Grant]) -> Vec<u8> {
    let mut output = Output(vec![ROLE]);
    output.text(name).length(grants.len());
    grants.iter().for_each(|grant| _ = output.grant(grant));
    output.0
}

impl Output {
    pub(crate) fn grant(&mut self, grant: &Grant) -> &mut Self {
        self.keys(&grant.keys).choice(&Access::ALL, grant.access)
    }

    /// Writes a password hash. A user without a password gets an empty string.
    pub(crate) fn hash(&mut self, hash: Option<&Secret<Name>>) -> &mut Self {
        self.text(hash.map_or("", |hash| &hash.0))
    }
}

impl Input {
    pub(crate) fn grant(&mut self) -> Decoded<Grant> {
        Ok(Grant { keys: self.keys()?, access: self.choice(&Access::ALL)? })
    }

    pub(crate) fn hash(&mut self) -> Decoded<Option<Secret<Name>>> {
        Ok(Some(self.text()?).filter(|hash| !hash.is_empty()).map(Secret))
    }
}

impl Auth {
    /// Encodes the fixed-size header of the auth state: flags, the auth revision, the revision at which the token key
    /// was set, the counts of roles and of users, and the 32 bytes of the token key.
    pub(super) fn head(&self) -> [[u8; 8]; 9] {
        let key = self.key.map_or([0; 32], |key| key.0);
        let flags = u64::from(self.is_enabled) | u64::from(self.key.is_some()) << 1;
        let numbers = [flags, self.revision, self.key_revision, self.roles.len() as u64, self.users.len() as u64];
        std::array::from_fn(|at| numbers.get(at).map_or_else(|| key.as_chunks().0[at - 5], |it| it.to_le_bytes()))
    }

    pub(crate) fn save(&self, output: &mut dyn Write) -> io::Result<()> {
        output.write_all(self.head().as_flattened())?;
        let roles = self.roles.iter().map(|(name, grants)| of_role(name, grants));
        let users = self.users.iter().map(|(name, user)| of_user(name, user));
        roles.chain(users).try_for_each(|item| write_field(output, &item))
    }

    pub(crate) fn load(input: &mut stream::Input<'_>) -> io::Result<Self> {
        let mut number = || input.number(0).map(i64::unsigned_abs);
        let [flags, revision, key_revision, roles, users] = [number()?, number()?, number()?, number()?, number()?];
        let key = Some(Secret(input.array()?)).filter(|_| flags & 2 != 0);
        require(
            flags < 4 && revision > 0 && key_revision <= revision,
            "the auth state has unknown flags or invalid revisions",
        )?;
        let mut auth = Self { is_enabled: flags & 1 != 0, revision, key, key_revision, ..Self::default() };
        for (kind, count) in [(ROLE, roles), (USER, users)] {
            for _ in 0..count {
                let mut item = Input(Bytes::copy_from_slice(input.field()?));
                let is_whole = item.byte() == Ok(kind) && auth.load_item(kind, &mut item).is_ok() && item.0.is_empty();
                require(is_whole, "a user or a role cannot be read")?;
            }
        }
        require(
            [auth.roles.len(), auth.users.len()] == [roles as usize, users as usize],
            "a user or a role appears twice",
        )?;
        Ok(auth)
    }

    fn load_item(&mut self, kind: u8, item: &mut Input) -> Decoded<()> {
        let name = item.text()?;
        if kind == ROLE {
            self.set_role(&name, Some(item.list(Input::grant)?));
        } else {
            let (hash, password_revision, roles) = (item.hash()?, item.number()? as u64, item.list(Input::text)?);
            let user = User { hash, password_revision, roles: roles.into(), covers: Default::default() };
            self.set_user(&name, Some(user));
        }
        Ok(())
    }
}
