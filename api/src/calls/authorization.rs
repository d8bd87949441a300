//! Judges calls by this member's own copy of the users and roles.
//!
//! That copy may lag. A denial is therefore final only once the member has caught up. A permission is final for a
//! serializable read, and is confirmed for all else: a write is judged again in the log, and a read after it has read.

use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, TryStreamExt};
use kv::{Denial, Principal, Rights, Store};

use super::service::Service;
use super::streams::{self, Flow};
use crate::access::pass::Pass;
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
    fn need(self) -> impl Need {
        let needs_root = matches!(self, Self::Root | Self::RootByQuorum);
        move |rights: Rights<'_>, _: &Store| if needs_root { rights.root() } else { Ok(()) }
    }
}

/// What a call asks of its user's rights.
pub(crate) trait Need: Fn(Rights<'_>, &Store) -> Result<(), Denial> + Send + Sync {}

impl<T: Fn(Rights<'_>, &Store) -> Result<(), Denial> + Send + Sync> Need for T {}

impl Service {
    /// The verdict of the store as it is.
    fn judge(&self, pass: &Pass, need: &impl Need, shows: bool) -> Result<Principal, Error> {
        let store = self.node.store();
        if !pass.decide_expiry(&self.lifetimes) && store.auth().is_enabled() {
            return Err(Error::NoLeader);
        }
        let principal = pass.principal(store.auth())?;
        need(store.auth().rights(&principal)?, &store)?;
        if shows && !self.freshness.may_show(&store) { Err(Error::NoLeader) } else { Ok(principal) }
    }

    /// Judges something that a client has just asked for, which counts as a use of its token.
    async fn judge_fairly(&self, pass: &Pass, need: impl Need, shows: bool) -> Result<Principal, Error> {
        let verdict = match self.judge(pass, &need, shows) {
            Err(_) if !pass.is_expired() => self.judge_after_catching_up(pass, &need, shows).await,
            verdict => verdict,
        };
        if matches!(verdict, Ok(Principal::Token { .. }) | Err(Error::Denied(Denial::Forbidden))) {
            pass.renew(&self.lifetimes);
        }
        verdict.inspect_err(|&error| self.log_denial(pass, error))
    }

    /// It takes the store's lock, and does nothing for an error that is no denial.
    pub(super) fn log_denial(&self, pass: &Pass, error: Error) {
        if let Error::Denied(denial) = error {
            self.refusal_log.on_denial(pass.client, denial, || pass.user(self.node.store().auth()));
        }
    }

    async fn judge_after_catching_up(&self, pass: &Pass, need: &impl Need, shows: bool) -> Result<Principal, Error> {
        let caught_up = Box::pin(self.freshness.catch_up()).await;
        match (self.judge(pass, need, shows), caught_up) {
            // Another member may know better. Clients take the other denials as a sign to log in, which can work here.
            (Err(Error::Denied(Denial::Forbidden) | Error::NoLeader), Err(error)) => Err(error),
            (verdict, _) => verdict,
        }
    }

    /// For a call that shows something of the store.
    pub async fn authorize(&self, pass: &Pass, need: impl Need) -> Result<(), Error> {
        self.judge_fairly(pass, need, true).await.map(drop)
    }

    /// For a call that shows nothing yet. A command is judged again in the log, and this keeps out what would be denied there.
    pub(super) async fn principal_of(&self, pass: &Pass, need: impl Need) -> Result<Principal, Error> {
        self.judge_fairly(pass, need, false).await
    }

    /// Every call comes here before its request is read.
    pub async fn admit(&self, pass: &Pass, rule: Rule) -> Result<(), Error> {
        if rule == Rule::Anyone { Ok(()) } else { self.principal_of(pass, rule.need()).await.map(drop) }
    }

    /// A call that nothing else judges comes here once its request has arrived, which its client can put off.
    pub async fn confirm(&self, pass: &Pass, rule: Rule) -> Result<(), Error> {
        self.admit(pass, rule).await?;
        match rule {
            Rule::Anyone | Rule::User | Rule::LeaseHolder => return Ok(()),
            Rule::Root => _ = self.freshness.try_barrier().await,
            Rule::RootByQuorum => self.freshness.barrier().await?,
        }
        self.authorize(pass, rule.need()).await
    }

    /// Passes on each message only if the user may still see it, and ends the stream as soon as that is not so.
    pub fn while_allowed<T: Send + 'static>(
        self: &Arc<Self>,
        messages: Flow<T>,
        pass: Pass,
        need: impl Need + Clone + 'static,
    ) -> Flow<T> {
        let (service, denied) = (self.clone(), self.clone().until_denied(pass.clone(), need.clone()));
        let checked = messages.and_then(move |message| {
            let verdict = service.judge(&pass, &need, true);
            std::future::ready(verdict.map(|_| message).map_err(|error| error.in_stream().status()))
        });
        streams::until(checked.boxed(), denied.map(|error| error.in_stream().status()))
    }

    /// Resolves once a call that was admitted no longer would be.
    pub async fn until_barred(self: Arc<Self>, pass: Pass, rule: Rule) -> Error {
        if rule == Rule::Anyone {
            return std::future::pending().await;
        }
        self.until_denied(pass, rule.need()).await
    }

    /// Resolves once a change to users or roles has taken away what a call needs.
    pub async fn until_denied(self: Arc<Self>, pass: Pass, need: impl Need) -> Error {
        let mut changes = self.node.auth_changes();
        loop {
            if let Err(error) = self.judge(&pass, &need, false) {
                self.log_denial(&pass, error);
                return error;
            }
            changes.changed().await.expect("the node keeps the sender alive");
        }
    }
}
