//! Who asks for a command, and whether they may.

use std::collections::BTreeSet;

use super::cover::{Cover, Covers, End};
use super::{Access, Auth, Name, ROOT, User};
use crate::{Command, Delete, KeyRange, LeaseId, Operation, Put, Store, Txn};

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

type Verdict = Result<(), Denial>;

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

    /// For every key that is attached to the lease. It takes a step for each span of grants, however many keys that has.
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

    /// A lease without keys is open to whoever knows its id, so users are not told of those.
    pub fn may_list(self, store: &Store, lease: LeaseId) -> bool {
        let has_keys = store.leases.first_key_from(lease, &[]).is_some();
        self.limits.is_none() || (has_keys && self.lease(Access::Read, store, lease).is_ok())
    }

    /// For all of a txn, whichever branches it would take: the choice would tell something too.
    pub fn txn(self, store: &Store, txn: &Txn) -> Verdict {
        if self.limits.is_none() {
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

    pub fn command(self, store: &Store, command: &Command) -> Verdict {
        match command {
            // A key that others may not write would keep them from renewing or revoking their lease.
            Command::Put(put) => self.put(put).and_then(|()| self.lease(Access::Write, store, put.lease)),
            Command::Delete(delete) => self.delete(delete),
            Command::Txn(txn) => self.txn(store, txn),
            Command::Grant { .. } => Ok(()),
            Command::Revoke(lease) => self.lease(Access::Write, store, *lease),
            Command::Renew(leases) => leases.iter().try_for_each(|&lease| self.lease(Access::Write, store, lease)),
            Command::Compact(_) | Command::Sweep | Command::Tick(_) | Command::Auth(_) | Command::Alarm { .. } => {
                self.root()
            }
        }
    }

    fn put(self, put: &Put) -> Verdict {
        self.by_covers(writing(put.want_previous), |cover| cover.end_of(&put.key).is_some())
    }

    fn delete(self, delete: &Delete) -> Verdict {
        self.keys(writing(delete.want_previous), &delete.keys)
    }

    fn by_covers(self, access: Access, test: impl Fn(&Cover) -> bool) -> Verdict {
        allow_if(self.limits.is_none_or(|(.., covers)| covers.needed_for(access).all(test)))
    }
}

fn writing(want_previous: bool) -> Access {
    if want_previous { Access::ReadWrite } else { Access::Write }
}

impl Command {
    /// Whether it needs no author. No client can propose one of these: a member gathers the keep-alives of many users
    /// in one renewal, and has judged each as it came.
    pub(crate) fn is_internal(&self) -> bool {
        matches!(self, Self::Tick(_) | Self::Sweep | Self::Renew(_))
    }
}
