//! Decides whether a client may make a call, by this member's own copy of the users and roles.
//!
//! That copy may lag behind the leader's. Before it denies a call, the member therefore tries to catch up, and checks
//! again. A call that the copy allows is checked a second time too, unless it is a serializable read: a write when its
//! log entry is applied, and a linearizable read after it has read the data.

use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, TryStreamExt};
use kv::{Denial, Principal, Rights, Store};

use super::service::Service;
use super::streams::{self, MessageStream};
use crate::access::credential::Credential;
use crate::errors::Error;

/// Who may make a call while authentication is on. Permissions on keys are checked in addition to this rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AccessRule {
    /// Any client, even one that has not logged in.
    Anyone,
    /// Any authenticated user.
    User,
    /// Any user, even one whose token has expired. This rule is for lease keep-alives: Patroni does not log in again
    /// for a keep-alive, so a refusal would make Patroni give up its leader lock.
    LeaseHolder,
    /// A user with the root role. Without a quorum, this member goes by its own copy of the roles, because operators
    /// need these calls most when the quorum is lost.
    Root,
    /// A user with the root role, confirmed after a read barrier. This rule is for changes of membership, which are not
    /// store commands and so are not checked again when they are applied.
    RootByQuorum,
}

impl AccessRule {
    fn rights_check(self) -> impl RightsCheck {
        let needs_root = matches!(self, Self::Root | Self::RootByQuorum);
        move |rights: Rights<'_>, _: &Store| if needs_root { rights.root() } else { Ok(()) }
    }
}

/// A function that checks whether a user's rights allow a call.
pub(crate) trait RightsCheck: Fn(Rights<'_>, &Store) -> Result<(), Denial> + Send + Sync {}

impl<T: Fn(Rights<'_>, &Store) -> Result<(), Denial> + Send + Sync> RightsCheck for T {}

impl Service {
    /// Checks the credential against this member's store as it is, without catching up, and returns the principal.
    ///
    /// Fails with `NoLeader` if this member cannot yet tell whether the token has expired. Set `reveals_store` if the
    /// call's response shows stored data. The check then also fails with `NoLeader` while this member's users and roles
    /// may be too old to protect that data.
    fn check_rights_now(
        &self,
        credential: &Credential,
        rights_check: &impl RightsCheck,
        reveals_store: bool,
    ) -> Result<Principal, Error> {
        let store = self.node.store();
        if !credential.decide_expiry(&self.lifetimes) && store.auth().is_enabled() {
            return Err(Error::NoLeader);
        }
        let principal = credential.principal(store.auth())?;
        rights_check(store.auth().rights(&principal)?, &store)?;
        if reveals_store && !self.freshness.may_reveal(&store) { Err(Error::NoLeader) } else { Ok(principal) }
    }

    /// Checks a request that a client has just made, and logs a denial. A failed check is repeated after a read
    /// barrier, unless the token has expired. The request counts as a use of a valid token, which extends the token's
    /// life.
    async fn check_new_request(
        &self,
        credential: &Credential,
        rights_check: impl RightsCheck,
        reveals_store: bool,
    ) -> Result<Principal, Error> {
        let result = match self.check_rights_now(credential, &rights_check, reveals_store) {
            Err(_) if !credential.is_expired() => {
                self.recheck_after_barrier(credential, &rights_check, reveals_store).await
            }
            result => result,
        };
        if matches!(result, Ok(Principal::Token { .. }) | Err(Error::Denied(Denial::Forbidden))) {
            credential.renew(&self.lifetimes);
        }
        result.inspect_err(|&error| self.log_denial(credential, error))
    }

    /// Logs `error` if it is a denial, and does nothing otherwise. This function takes the store's lock, so the caller
    /// must not hold that lock.
    pub(super) fn log_denial(&self, credential: &Credential, error: Error) {
        if let Error::Denied(denial) = error {
            self.refusal_log.on_denial(credential.client, denial, || credential.user(self.node.store().auth()));
        }
    }

    /// Tries to catch up with the leader, and then checks the credential again.
    async fn recheck_after_barrier(
        &self,
        credential: &Credential,
        rights_check: &impl RightsCheck,
        reveals_store: bool,
    ) -> Result<Principal, Error> {
        let caught_up = Box::pin(self.freshness.shared_barrier()).await;
        match (self.check_rights_now(credential, rights_check, reveals_store), caught_up) {
            // This member could not catch up, so the user may have a permission that this member has not seen yet. The
            // client gets the read barrier's error instead of a denial. The other denials (no token, or an invalid one)
            // are passed on, because they make the client log in, which can succeed at this member.
            (Err(Error::Denied(Denial::Forbidden) | Error::NoLeader), Err(error)) => Err(error),
            (result, _) => result,
        }
    }

    /// Checks the rights for a call whose response reveals the contents of the store.
    pub async fn authorize(&self, credential: &Credential, rights_check: impl RightsCheck) -> Result<(), Error> {
        self.check_new_request(credential, rights_check, true).await.map(drop)
    }

    /// Checks the rights for a step that reveals nothing from the store, and returns the principal. A command is
    /// checked again when it is applied, so for a write this check only keeps a forbidden command out of the log.
    pub(super) async fn principal_of(
        &self,
        credential: &Credential,
        rights_check: impl RightsCheck,
    ) -> Result<Principal, Error> {
        self.check_new_request(credential, rights_check, false).await
    }

    /// Checks that the client satisfies the call's access rule. The router does this for every call, before it reads
    /// the request's body.
    pub async fn admit(&self, credential: &Credential, rule: AccessRule) -> Result<(), Error> {
        if rule == AccessRule::Anyone {
            Ok(())
        } else {
            self.principal_of(credential, rule.rights_check()).await.map(drop)
        }
    }

    /// Checks the call's access rule a second time, once the request's body has arrived, because a client can delay the
    /// body until after its rights were revoked. If the rule requires root, the check follows a read barrier. Use this
    /// for calls whose rights no later step checks.
    pub async fn confirm(&self, credential: &Credential, rule: AccessRule) -> Result<(), Error> {
        self.admit(credential, rule).await?;
        match rule {
            AccessRule::Anyone | AccessRule::User | AccessRule::LeaseHolder => return Ok(()),
            AccessRule::Root => _ = self.freshness.short_barrier().await,
            AccessRule::RootByQuorum => self.freshness.barrier().await?,
        }
        self.authorize(credential, rule.rights_check()).await
    }

    /// Wraps a stream so that the user's rights are checked before each message. The stream ends with an error as soon
    /// as the user loses those rights, even while it is idle.
    pub fn while_allowed<T: Send + 'static>(
        self: &Arc<Self>,
        messages: MessageStream<T>,
        credential: Credential,
        rights_check: impl RightsCheck + Clone + 'static,
    ) -> MessageStream<T> {
        let (service, denied) = (self.clone(), self.clone().until_denied(credential.clone(), rights_check.clone()));
        let checked = messages.and_then(move |message| {
            let result = service.check_rights_now(&credential, &rights_check, true);
            std::future::ready(result.map(|_| message).map_err(|error| error.in_stream().status()))
        });
        streams::until(checked.boxed(), denied.map(|error| error.in_stream().status()))
    }

    /// Resolves with the denial once the client of an admitted call stops satisfying `rule`.
    pub async fn until_rule_fails(self: Arc<Self>, credential: Credential, rule: AccessRule) -> Error {
        if rule == AccessRule::Anyone {
            return std::future::pending().await;
        }
        self.until_denied(credential, rule.rights_check()).await
    }

    /// Resolves with the denial once `rights_check` fails. The check runs at once, and again after each change to the
    /// users or roles.
    pub async fn until_denied(self: Arc<Self>, credential: Credential, rights_check: impl RightsCheck) -> Error {
        let mut changes = self.node.auth_changes();
        loop {
            if let Err(error) = self.check_rights_now(&credential, &rights_check, false) {
                self.log_denial(&credential, error);
                return error;
            }
            changes.changed().await.expect("the node keeps the sender alive");
        }
    }
}
