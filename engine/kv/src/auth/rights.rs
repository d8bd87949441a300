//! Principals, and the keys, users and roles that a principal may access. `store/authorize.rs` uses these rights to
//! check whole commands.

use super::cover::{Cover, Covers};
use super::{Access, Auth, Name, ROOT, User};
use crate::KeyRange;

/// The identity on whose behalf a command runs. The member that received the request has already verified the token's
/// signature or the client certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Principal {
    /// No identity. While a member believes auth to be disabled, it proposes every command as anonymous. Such a command
    /// is encoded without a principal, so releases that predate auth can read it.
    Anonymous,
    /// A member of the cluster, which proposed an internal command of its own. It may do everything.
    Member,
    /// A user who showed a token. `stamp` is the auth revision at which the user's password or the token key had last
    /// been set when the token was issued. The token is refused once either has been set again.
    Token { user: Name, stamp: u64 },
    /// A user who showed a client certificate. The user's name is the certificate's common name.
    Certificate(Name),
}

impl Principal {
    pub fn user(&self) -> Option<&Name> {
        match self {
            Self::Token { user, .. } | Self::Certificate(user) => Some(user),
            Self::Anonymous | Self::Member => None,
        }
    }
}

/// Why a principal may not do what it asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("the request names no user")]
    Anonymous,
    #[error("the token is not valid")]
    InvalidToken,
    #[error("the user lacks the permission for this request")]
    Forbidden,
}

pub(crate) type Verdict = Result<(), Denial>;

fn allow_if(holds: bool) -> Verdict {
    if holds { Ok(()) } else { Err(Denial::Forbidden) }
}

/// The permissions of one principal. Each method checks one kind of access, and returns a [`Denial`] if it is not
/// allowed.
#[derive(Clone, Copy)]
pub struct Rights<'a> {
    /// The user's name, record and merged grants. The field is `None` if the principal may do everything: it is root or
    /// a member, or auth is disabled.
    limits: Option<(&'a Name, &'a User, &'a Covers)>,
}

impl Auth {
    /// Returns the principal that a member attaches to its own internal commands.
    pub fn member(&self) -> Principal {
        if self.is_enabled { Principal::Member } else { Principal::Anonymous }
    }

    /// Looks up a principal's permissions. While auth is enabled, it fails for an anonymous principal, an unknown user
    /// or an outdated token.
    pub fn rights(&self, principal: &Principal) -> Result<Rights<'_>, Denial> {
        let (name, user) = match principal {
            _ if !self.is_enabled => return Ok(Rights { limits: None }),
            Principal::Member => return Ok(Rights { limits: None }),
            Principal::Anonymous => return Err(Denial::Anonymous),
            Principal::Certificate(name) => self.users.get_key_value(name).ok_or(Denial::Forbidden)?,
            Principal::Token { user, stamp } => {
                let found = self.users.get_key_value(user);
                found.filter(|(_, user)| self.stamp(user) == *stamp).ok_or(Denial::InvalidToken)?
            }
        };
        let covers = || {
            let roles: Vec<_> = user.roles.iter().filter_map(|role| self.role(role)).collect();
            Covers::of(roles.iter().copied().flatten())
        };
        Ok(Rights { limits: (!user.roles.contains(ROOT)).then(|| (name, user, user.covers.get_or_init(covers))) })
    }
}

impl Rights<'_> {
    /// Checks that the principal may do everything.
    pub fn root(self) -> Verdict {
        allow_if(self.limits.is_none())
    }

    /// Checks that the principal may look up the named user. Users other than root may look up only themselves.
    pub fn see_user(self, name: &str) -> Verdict {
        allow_if(self.limits.is_none_or(|(own, ..)| &**own == name))
    }

    /// Checks that the principal may look up the named role. Users other than root may look up only their own roles.
    pub fn see_role(self, role: &str) -> Verdict {
        allow_if(self.limits.is_none_or(|(_, user, _)| user.roles.contains(role)))
    }

    /// Checks that the principal has `access` to every key in the range.
    pub fn keys(self, access: Access, keys: &KeyRange) -> Verdict {
        self.by_covers(access, |cover| cover.holds(keys))
    }

    /// Checks that `test` holds for the user's readable keys, writable keys or both, as `access` requires. A principal
    /// that may do everything always passes.
    pub(crate) fn by_covers(self, access: Access, test: impl Fn(&Cover) -> bool) -> Verdict {
        allow_if(self.limits.is_none_or(|(.., covers)| covers.needed_for(access).all(test)))
    }
}
