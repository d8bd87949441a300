//! Read barriers for the calls.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use actors::Node;
use kv::Store;
use tokio::sync::{Mutex, Notify, Semaphore};

use crate::errors::Error;
use crate::limits;

/// Brings this member up to date for clients that may be strangers. They share one read barrier at a time, so that
/// they take nothing from the limits of users.
pub(super) struct Freshness {
    node: Node,
    /// Whether the store may be shown by its own users and roles: see [`Node::began_with_current_auth`]. A barrier makes it so.
    is_auth_current: AtomicBool,
    auth_became_current: Notify,
    waiters: Semaphore,
    started: AtomicU64,
    /// The number and the result of the last barrier.
    last: Mutex<(u64, Result<(), Error>)>,
}

impl Freshness {
    pub fn new(node: &Node) -> Self {
        let (is_auth_current, waiters) =
            (node.began_with_current_auth().into(), Semaphore::new(limits::CALLS_CATCHING_UP));
        Self {
            node: node.clone(),
            is_auth_current,
            auth_became_current: Notify::new(),
            waiters,
            started: 0.into(),
            last: Mutex::new((0, Ok(()))),
        }
    }

    pub async fn barrier(&self) -> Result<(), Error> {
        self.node.read_barrier().await?;
        if !self.is_auth_current.swap(true, Release) {
            self.auth_became_current.notify_waiters();
        }
        if !self.node.token_clock().is_known() {
            Box::pin(self.node.find_token_clock()).await;
        }
        Ok(())
    }

    /// A read barrier that gives up soon.
    pub async fn short_barrier(&self) -> Result<(), Error> {
        self.node.status().leader.ok_or(Error::NoLeader)?;
        tokio::time::timeout(limits::SHORT_BARRIER_DEADLINE, self.barrier()).await.unwrap_or(Err(Error::TimedOut))
    }

    /// As [`Self::short_barrier`], shared with all who wait.
    pub async fn shared_barrier(&self) -> Result<(), Error> {
        let Self { waiters, started, last, .. } = self;
        let (_permit, earlier) = (waiters.try_acquire().or(Err(Error::TooManyRequests))?, started.load(Acquire));
        let mut last = last.lock().await;
        if last.0 <= earlier {
            *last = (started.fetch_add(1, Release) + 1, self.short_barrier().await);
        }
        last.1
    }

    /// Catches up if it can. Without a quorum a settled member goes by what it knows, and any other knows too little.
    /// The inner result says whether it has caught up.
    pub async fn shared_barrier_if_possible(&self) -> Result<Result<(), Error>, Error> {
        let caught_up = self.shared_barrier().await;
        if self.is_auth_current.load(Acquire) { Ok(caught_up) } else { caught_up.map(Ok) }
    }

    /// Runs until the member is settled, so that it can later serve without a quorum.
    pub async fn make_auth_current(&self) {
        while !self.is_auth_current.load(Relaxed) {
            self.node.until_leader(|leader| leader.is_some()).await;
            if self.short_barrier().await.is_err() {
                tokio::time::sleep(self.node.election_timeout() / 4).await;
            }
        }
    }

    /// Whether what the store holds may be shown to those whom its own users and roles allow.
    pub fn may_reveal(&self, store: &Store) -> bool {
        self.is_auth_current.load(Acquire) || store.is_blank()
    }

    /// It takes as long as the member needs to catch up.
    pub async fn until_may_reveal(&self) {
        let auth_became_current = self.auth_became_current.notified();
        if !self.may_reveal(&self.node.store()) {
            auth_became_current.await;
        }
    }
}
