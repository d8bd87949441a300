//! Clients that race a user's writes with changes to that user's password, role and grants. Whether each write was
//! allowed is checked against a simple model of the auth changes before it in the log.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use kv::{
    Access, Auth, AuthChange, Command, Grant, KeyRange, Name, Outcome, Principal, ROOT, Refusal, Secret, TokenKey,
};
use protocol::{Level, MemberId, RequestId};
use rand::RngExt;

use super::clients::{LEASE_SECONDS, LEASES};
use crate::checker::{Checked, require};
use crate::{Cluster, Request};

/// The name of the only ordinary user, which is also the name of its role.
const USER: &str = "user";
const KEYS: u8 = 3;

/// The user's password and the cluster's token key at the time when a token was issued. Neither value is ever used
/// twice, so the token is valid exactly while both are current.
type TokenBasis = (Secret<Name>, TokenKey);

/// A simple model of the committed auth state, which predicts whether each of the user's puts must be allowed.
#[derive(Default)]
pub struct AuthModel {
    key: Option<TokenKey>,
    password: Option<Secret<Name>>,
    has_role: bool,
    granted: BTreeSet<Bytes>,
    /// The user's token, from its last login.
    token: Option<(u64, TokenBasis)>,
    /// The user's puts, with the token that each was sent with.
    puts: BTreeMap<RequestId, Option<TokenBasis>>,
    /// Whether each committed put was allowed.
    verdicts: BTreeMap<RequestId, bool>,
    /// The number of puts whose outcome differed from what the receiving member would have decided.
    pub overruled: u64,
    /// For each open put, whether the receiving member would have allowed it.
    predicted: BTreeMap<RequestId, bool>,
}

impl AuthModel {
    /// Updates the model with a command when it is first committed, and checks the outcome if the command is a put by
    /// the user.
    pub fn on_committed(&mut self, request_id: RequestId, command: &Command, outcome: &Outcome) -> Checked {
        if let (Command::Put(put), Some(token_basis)) = (command, self.puts.remove(&request_id)) {
            let is_known = token_basis.is_some() && token_basis == self.password.clone().zip(self.key);
            let is_due = self.key.is_none() || (is_known && self.has_role && self.granted.contains(&put.key));
            let is_allowed = !matches!(outcome.result, Err(Refusal::Denied(_)));
            require!(
                is_allowed == is_due,
                "put {} has the result {:?}, which contradicts the grants committed before it",
                request_id.0,
                outcome.result
            );
            self.verdicts.insert(request_id, is_allowed);
            self.overruled += u64::from(self.predicted.remove(&request_id) != Some(is_allowed));
        }
        let (Command::Auth(change), Ok(_)) = (command, &outcome.result) else { return Ok(()) };
        match change.clone() {
            AuthChange::Enable(key) => _ = self.key.get_or_insert(key),
            AuthChange::ReplaceKey(key) => self.key = Some(key),
            AuthChange::Disable => self.key = None,
            AuthChange::AddUser { user, hash } if &*user == USER => self.password = hash,
            AuthChange::SetPassword { hash, .. } => self.password = Some(hash),
            AuthChange::DeleteUser(_) => (self.password, self.has_role) = (None, false),
            AuthChange::GrantRole { user, .. } if &*user == USER => self.has_role = true,
            AuthChange::RevokeRole { .. } => self.has_role = false,
            AuthChange::GrantPermission { grant, .. } => _ = self.granted.insert(grant.keys.start),
            AuthChange::RevokePermission { keys, .. } => _ = self.granted.remove(&keys.start),
            _ => {}
        }
        Ok(())
    }
}

impl Cluster {
    /// The users and roles as the member knows them. Returns `None` if the member is down, or does not yet know that
    /// the feature level allows auth.
    fn auth_at(&self, member: MemberId) -> Option<Auth> {
        let process = self.process(member).filter(|process| process.committed.level() >= Level::AUTH)?;
        Some(process.store.auth().clone())
    }

    /// Sends a command as root, who is identified by a certificate while auth is on.
    pub(crate) fn as_root(&mut self, member: MemberId, command: &Command) -> Request {
        let is_enabled = self.auth_at(member).is_some_and(|auth| auth.is_enabled());
        self.command_by(
            member,
            command,
            &if is_enabled { Principal::Certificate(ROOT.into()) } else { Principal::Anonymous },
        )
    }

    fn new_password(&mut self) -> Secret<Name> {
        Secret(self.random.random::<u64>().to_string().into())
    }

    /// Requests whatever this member's state still lacks of the full setup: root and the user exist and have their
    /// roles, and auth is on.
    pub fn set_up_auth(&mut self, member: MemberId) -> Vec<Request> {
        let Some(auth) = self.auth_at(member) else { return Vec::new() };
        let mut changes = Vec::from_iter(auth.role(USER).is_none().then(|| AuthChange::AddRole(USER.into())));
        for name in [ROOT, USER] {
            if auth.user(name).is_none() {
                changes.push(AuthChange::AddUser { user: name.into(), hash: Some(self.new_password()) });
            }
            if auth.user(name).is_none_or(|user| user.roles.is_empty()) {
                changes.push(AuthChange::GrantRole { user: name.into(), role: name.into() });
            }
        }
        changes.extend((!auth.is_enabled()).then(|| AuthChange::Enable(Secret(self.random.random()))));
        changes.into_iter().map(|change| self.as_root(member, &Command::Auth(change))).collect()
    }

    /// Gives the user's role the right to write a key, or takes it away.
    pub fn set_grant(&mut self, member: MemberId, key: Bytes, is_granted: bool) -> Request {
        let (role, keys) = (USER.into(), KeyRange::single(key));
        let change = match is_granted {
            true => AuthChange::GrantPermission { role, grant: Grant { keys, access: Access::Write } },
            false => AuthChange::RevokePermission { role, keys },
        };
        self.as_root(member, &Command::Auth(change))
    }

    pub fn log_in(&mut self, member: MemberId) {
        let token = self.auth_at(member).and_then(|auth| {
            let user = auth.user(USER)?;
            Some((auth.stamp(user), (user.hash.clone()?, *auth.token_key()?.0)))
        });
        self.workload.auth_model.token = token.or(self.workload.auth_model.token.take());
    }

    /// The principal that the member derives from the user's token. The member accepts only a token that was signed
    /// with the token key in its own state.
    fn user_at(&self, member: MemberId) -> (Principal, Option<TokenBasis>) {
        let key = self.auth_at(member).and_then(|auth| auth.token_key().map(|(key, _)| *key));
        match self.workload.auth_model.token.clone().filter(|(_, token_basis)| Some(token_basis.1) == key) {
            Some((stamp, token_basis)) => (Principal::Token { user: USER.into(), stamp }, Some(token_basis)),
            None => (Principal::Anonymous, None),
        }
    }

    /// Sends a put as the user. The put is proposed even if the member would deny it, so that the order of the log
    /// alone decides.
    pub fn put_as_user(&mut self, member: MemberId, key: Bytes) -> Request {
        let ((principal, token_basis), keys) = (self.user_at(member), KeyRange::single(key.clone()));
        let allows = |auth: Auth| auth.rights(&principal).and_then(|rights| rights.keys(Access::Write, &keys)).is_ok();
        let predicted = self.auth_at(member).is_none_or(allows);
        let request = self.command_by(member, &Command::put(key, "by the user".into()), &principal);
        self.workload.auth_model.puts.insert(request.request_id(), token_basis);
        self.workload.auth_model.predicted.insert(request.request_id(), predicted);
        request
    }

    /// Whether the user's put was allowed, once it is committed.
    pub fn verdict(&self, put: Request) -> Option<bool> {
        self.workload.auth_model.verdicts.get(&put.request_id()).copied()
    }

    /// Sends the member a random request by the user, or a random change to the user's rights.
    pub(crate) fn act_on_users(&mut self, member: MemberId) {
        if self.auth_at(member).is_none() {
            return;
        }
        let (key, user) = (Bytes::from(format!("key{}", self.random.random_range(0..KEYS))), Name::from(USER));
        let lease = self.random.random_range(1..=LEASES);
        let (password, token_key, principal) =
            (self.new_password(), Secret(self.random.random()), self.user_at(member).0);
        match self.random.random_range(0..60) {
            draw @ 0..5 => {
                let changes = [
                    AuthChange::Disable,
                    AuthChange::ReplaceKey(token_key),
                    AuthChange::DeleteUser(user.clone()),
                    AuthChange::SetPassword { user: user.clone(), hash: password },
                    AuthChange::RevokeRole { role: user.clone(), user },
                ];
                self.as_root(member, &Command::Auth(changes[draw].clone()));
            }
            5..13 => _ = self.set_up_auth(member),
            draw @ 13..27 => _ = self.set_grant(member, key, draw < 22),
            27..35 => self.log_in(member),
            35..38 => _ = self.command_by(member, &Command::Revoke(lease), &principal),
            38..41 => _ = self.command_by(member, &Command::Grant { lease, seconds: LEASE_SECONDS }, &principal),
            _ => _ = self.put_as_user(member, key),
        }
    }
}
