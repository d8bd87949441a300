//! Who asks for a command, and whether they may.

use super::cover::{Cover, Covers};
use super::{Access, Auth, Name, ROOT, User};
use crate::KeyRange;

/// Whom a command is from. The member that took the request has checked the token's signature, or the certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Principal {
    /// Every command is, while its member knows auth to be off. It then has the form that older releases read.
    Anonymous,
    /// A member, for a chore of its own.
    Member,
    /// A token is good while it has the user's [stamp](Auth::stamp).
    Token { user: Name, stamp: u64 },
    /// By its common name.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("the request names no user")]
    Anonymous,
    #[error("the token is not valid")]
    InvalidToken,
    #[error("the user may not do that")]
    Forbidden,
}

pub(crate) type Verdict = Result<(), Denial>;

fn allow_if(holds: bool) -> Verdict {
    if holds { Ok(()) } else { Err(Denial::Forbidden) }
}

/// What an author may do.
#[derive(Clone, Copy)]
pub struct Rights<'a> {
    /// `None` stands for everything.
    limits: Option<(&'a Name, &'a User, &'a Covers)>,
}

impl Auth {
    /// The author for a member's own commands.
    pub fn member(&self) -> Principal {
        if self.is_enabled { Principal::Member } else { Principal::Anonymous }
    }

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
    pub fn root(self) -> Verdict {
        allow_if(self.limits.is_none())
    }

    /// Users may see their own roles.
    pub fn see_user(self, name: &str) -> Verdict {
        allow_if(self.limits.is_none_or(|(own, ..)| &**own == name))
    }

    /// Users may see the grants of their own roles.
    pub fn see_role(self, role: &str) -> Verdict {
        allow_if(self.limits.is_none_or(|(_, user, _)| user.roles.contains(role)))
    }

    pub fn keys(self, access: Access, keys: &KeyRange) -> Verdict {
        self.by_covers(access, |cover| cover.holds(keys))
    }

    pub(crate) fn by_covers(self, access: Access, test: impl Fn(&Cover) -> bool) -> Verdict {
        allow_if(self.limits.is_none_or(|(.., covers)| covers.needed_for(access).all(test)))
    }
}
