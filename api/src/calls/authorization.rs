//! Judges calls by this member's own copy of the users and roles.
//!
//! That copy may lag. A denial is therefore final only once the member has caught up. A permission is final for a
//! serializable read, and is confirmed for all else: a write is judged again in the log, and a read after it has read.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use actors::Node;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use kv::{Denial, Principal, Rights, Store};
use tokio::sync::{Mutex, Notify, Semaphore};

use super::service::Service;
use super::streams::{self, Flow};
use crate::access::pass::Pass;
use crate::errors::Error;
use crate::limits;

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

/// Brings this member up to date for clients that may be strangers. They share one read barrier at a time, so that
/// they take nothing from the limits of users.
pub(super) struct Freshness {
    /// Whether the store may be shown by its own users and roles: see [`Node::began_with_current_auth`]. A barrier makes it so.
    is_settled: AtomicBool,
    settled: Notify,
    places: Semaphore,
    begun: AtomicU64,
    /// The number and the result of the last barrier.
    last: Mutex<(u64, Result<(), Error>)>,
}

impl Freshness {
    pub fn new(node: &Node) -> Self {
        let (is_settled, places) = (node.began_with_current_auth().into(), Semaphore::new(limits::CALLS_CATCHING_UP));
        Self { is_settled, settled: Notify::new(), places, begun: 0.into(), last: Mutex::new((0, Ok(()))) }
    }
}

impl Service {
    pub(super) async fn barrier(&self) -> Result<(), Error> {
        self.node.read_barrier().await?;
        if !self.freshness.is_settled.swap(true, Release) {
            self.freshness.settled.notify_waiters();
        }
        if !self.node.token_clock().is_known() {
            Box::pin(self.node.find_token_clock()).await;
        }
        Ok(())
    }

    /// A read barrier that gives up soon.
    pub(super) async fn try_barrier(&self) -> Result<(), Error> {
        self.node.status().leader.ok_or(Error::NoLeader)?;
        tokio::time::timeout(limits::SHORT_BARRIER_DEADLINE, self.barrier()).await.unwrap_or(Err(Error::TimedOut))
    }

    /// As [`Self::try_barrier`], shared with all who wait.
    pub(super) async fn catch_up(&self) -> Result<(), Error> {
        let Freshness { places, begun, last, .. } = &self.freshness;
        let (_place, earlier) = (places.try_acquire().or(Err(Error::TooManyRequests))?, begun.load(Acquire));
        let mut last = last.lock().await;
        if last.0 <= earlier {
            *last = (begun.fetch_add(1, Release) + 1, self.try_barrier().await);
        }
        last.1
    }

    /// Catches up if it can. Without a quorum a settled member goes by what it knows, and any other knows too little.
    /// The inner result says whether it has caught up.
    pub(super) async fn catch_up_if_possible(&self) -> Result<Result<(), Error>, Error> {
        let caught_up = self.catch_up().await;
        if self.freshness.is_settled.load(Acquire) { Ok(caught_up) } else { caught_up.map(Ok) }
    }

    /// Runs until the member is settled, so that it can later serve without a quorum.
    pub(super) async fn settle(self: Arc<Self>) {
        while !self.freshness.is_settled.load(Relaxed) {
            self.node.until_leader(|leader| leader.is_some()).await;
            if self.try_barrier().await.is_err() {
                tokio::time::sleep(self.node.election_timeout() / 4).await;
            }
        }
    }

    /// Whether what the store holds may be shown to those whom its own users and roles allow.
    pub(super) fn may_show(&self, store: &Store) -> bool {
        self.freshness.is_settled.load(Acquire) || store.is_blank()
    }

    /// It takes as long as the member needs to catch up.
    pub(super) async fn until_showing(&self) {
        let settled = self.freshness.settled.notified();
        if !self.may_show(&self.node.store()) {
            settled.await;
        }
    }

    /// The verdict of the store as it is.
    fn judge(&self, pass: &Pass, need: &impl Need, shows: bool) -> Result<Principal, Error> {
        let store = self.node.store();
        if !pass.decide_expiry(&self.lifetimes) && store.auth().is_enabled() {
            return Err(Error::NoLeader);
        }
        let principal = pass.principal(store.auth())?;
        need(store.auth().rights(&principal)?, &store)?;
        if shows && !self.may_show(&store) { Err(Error::NoLeader) } else { Ok(principal) }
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
        let caught_up = Box::pin(self.catch_up()).await;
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
            Rule::Root => _ = self.try_barrier().await,
            Rule::RootByQuorum => self.barrier().await?,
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
