//! Judges calls by this member's own copy of the users and roles.
//!
//! That copy may lag. A denial is therefore final only once the member has caught up. A permission is final for a
//! serializable read, and is confirmed for all else: a write is judged again in the log, and a read after it has read.

use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, TryStreamExt};
use kv::{Denial, Principal, Rights, Store};

use super::service::Service;
use super::streams::{self, Flow};
use crate::access::credential::Pass;
use crate::errors::Error;

/// Who may make a call at all. What it may do to which keys is checked on top of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rule {
    Anyone,
    User,
    /// A user, even with a token that has expired. Patroni does not log in again for a keep-alive, and would give up
    /// its leadership.
    LeaseHolder,
    /// Without a quorum, root is whom this member knows as such. These calls are needed most then.
    Root,
    /// The call changes the cluster, but is no command that the store could judge.
    RootByQuorum,
}

impl Rule {
    fn rights_check(self) -> impl RightsCheck {
        let needs_root = matches!(self, Self::Root | Self::RootByQuorum);
        move |rights: Rights<'_>, _: &Store| if needs_root { rights.root() } else { Ok(()) }
    }
}

/// What a call asks of its user's rights.
pub(crate) trait RightsCheck: Fn(Rights<'_>, &Store) -> Result<(), Denial> + Send + Sync {}

impl<T: Fn(Rights<'_>, &Store) -> Result<(), Denial> + Send + Sync> RightsCheck for T {}

impl Service {
    /// The verdict of the store as it is.
    fn check_rights_now(
        &self,
        credential: &Pass,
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

    /// Judges something that a client has just asked for, which counts as a use of its token.
    async fn check_new_request(
        &self,
        credential: &Pass,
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

    /// It takes the store's lock, and does nothing for an error that is no denial.
    pub(super) fn log_denial(&self, credential: &Pass, error: Error) {
        if let Error::Denied(denial) = error {
            self.refusal_log.on_denial(credential.client, denial, || credential.user(self.node.store().auth()));
        }
    }

    async fn recheck_after_barrier(
        &self,
        credential: &Pass,
        rights_check: &impl RightsCheck,
        reveals_store: bool,
    ) -> Result<Principal, Error> {
        let caught_up = Box::pin(self.freshness.shared_barrier()).await;
        match (self.check_rights_now(credential, rights_check, reveals_store), caught_up) {
            // Another member may know better. Clients take the other denials as a sign to log in, which can work here.
            (Err(Error::Denied(Denial::Forbidden) | Error::NoLeader), Err(error)) => Err(error),
            (result, _) => result,
        }
    }

    /// For a call that shows something of the store.
    pub async fn authorize(&self, credential: &Pass, rights_check: impl RightsCheck) -> Result<(), Error> {
        self.check_new_request(credential, rights_check, true).await.map(drop)
    }

    /// For a call that shows nothing yet. A command is judged again in the log, and this keeps out what would be denied there.
    pub(super) async fn principal_of(
        &self,
        credential: &Pass,
        rights_check: impl RightsCheck,
    ) -> Result<Principal, Error> {
        self.check_new_request(credential, rights_check, false).await
    }

    /// Every call comes here before its request is read.
    pub async fn admit(&self, credential: &Pass, rule: Rule) -> Result<(), Error> {
        if rule == Rule::Anyone { Ok(()) } else { self.principal_of(credential, rule.rights_check()).await.map(drop) }
    }

    /// A call that nothing else judges comes here once its request has arrived, which its client can put off.
    pub async fn confirm(&self, credential: &Pass, rule: Rule) -> Result<(), Error> {
        self.admit(credential, rule).await?;
        match rule {
            Rule::Anyone | Rule::User | Rule::LeaseHolder => return Ok(()),
            Rule::Root => _ = self.freshness.short_barrier().await,
            Rule::RootByQuorum => self.freshness.barrier().await?,
        }
        self.authorize(credential, rule.rights_check()).await
    }

    /// Passes on each message only if the user may still see it, and ends the stream as soon as that is not so.
    pub fn while_allowed<T: Send + 'static>(
        self: &Arc<Self>,
        messages: Flow<T>,
        credential: Pass,
        rights_check: impl RightsCheck + Clone + 'static,
    ) -> Flow<T> {
        let (service, denied) = (self.clone(), self.clone().until_denied(credential.clone(), rights_check.clone()));
        let checked = messages.and_then(move |message| {
            let result = service.check_rights_now(&credential, &rights_check, true);
            std::future::ready(result.map(|_| message).map_err(|error| error.in_stream().status()))
        });
        streams::until(checked.boxed(), denied.map(|error| error.in_stream().status()))
    }

    /// Resolves once a call that was admitted no longer would be.
    pub async fn until_barred(self: Arc<Self>, credential: Pass, rule: Rule) -> Error {
        if rule == Rule::Anyone {
            return std::future::pending().await;
        }
        self.until_denied(credential, rule.rights_check()).await
    }

    /// Resolves once a change to users or roles has taken away what a call needs.
    pub async fn until_denied(self: Arc<Self>, credential: Pass, rights_check: impl RightsCheck) -> Error {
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
