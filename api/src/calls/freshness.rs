//! Read barriers that bring this member's users and roles up to date before it checks a client's rights. A read barrier
//! waits until the member has applied every entry that was committed when the barrier began.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use actors::Node;
use kv::Store;
use tokio::sync::{Mutex, Notify, Semaphore};

use crate::errors::Error;
use crate::limits;

/// Runs read barriers, and tracks whether this member's users and roles are recent enough to protect its data.
pub(super) struct Freshness {
    node: Node,
    /// Whether this member's users and roles are recent enough to decide who may read its store. The flag can be false
    /// after a start: see [`Node::began_with_current_auth`]. The first successful read barrier sets it permanently.
    is_auth_current: AtomicBool,
    auth_became_current: Notify,
    /// Limits how many calls wait in [`Self::shared_barrier`].
    waiters: Semaphore,
    /// How many read barriers [`Self::shared_barrier`] has started.
    started: AtomicU64,
    /// The sequence number and the result of the last read barrier that [`Self::shared_barrier`] ran. The lock is held
    /// while such a barrier runs.
    last: Mutex<(u64, Result<(), Error>)>,
}

impl Freshness {
    pub fn new(node: &Node) -> Self {
        Self {
            node: node.clone(),
            is_auth_current: node.began_with_current_auth().into(),
            auth_became_current: Notify::new(),
            waiters: Semaphore::new(limits::CALLS_CATCHING_UP),
            started: 0.into(),
            last: Mutex::new((0, Ok(()))),
        }
    }

    /// Waits for a read barrier. If this member does not know the time on the cluster-wide clock by which tokens
    /// expire, it then tries to learn that time.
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

    /// Waits for a read barrier, but fails at once if there is no leader, and times out after `SHORT_BARRIER_DEADLINE`.
    pub async fn short_barrier(&self) -> Result<(), Error> {
        self.node.status().leader.ok_or(Error::NoLeader)?;
        tokio::time::timeout(limits::SHORT_BARRIER_DEADLINE, self.barrier()).await.unwrap_or(Err(Error::TimedOut))
    }

    /// Like [`Self::short_barrier`], but only one read barrier runs at a time, and all waiting calls share its result.
    /// Use this for clients that may be unauthenticated, so that a flood of their calls cannot use up the request
    /// limits of real users.
    pub async fn shared_barrier(&self) -> Result<(), Error> {
        let Self { waiters, started, last, .. } = self;
        let (_permit, earlier) = (waiters.try_acquire().or(Err(Error::TooManyRequests))?, started.load(Acquire));
        let mut last = last.lock().await;
        // A barrier that started before this call may have missed a write, so only a later barrier's result is reused.
        if last.0 <= earlier {
            *last = (started.fetch_add(1, Release) + 1, self.short_barrier().await);
        }
        last.1
    }

    /// Tries a read barrier, for a call that can also be served without a quorum.
    ///
    /// Returns `Err` if the barrier failed and this member's users and roles may be too old to use, so the call must
    /// fail. Otherwise returns `Ok` with the barrier's own result, and the call can go on either way.
    pub async fn shared_barrier_if_possible(&self) -> Result<Result<(), Error>, Error> {
        let caught_up = self.shared_barrier().await;
        if self.is_auth_current.load(Acquire) { Ok(caught_up) } else { caught_up.map(Ok) }
    }

    /// Retries read barriers until this member's users and roles are known to be current. It runs at startup, so that
    /// the member can still serve reads if it later loses its quorum.
    pub async fn make_auth_current(&self) {
        while !self.is_auth_current.load(Relaxed) {
            self.node.until_leader(|leader| leader.is_some()).await;
            if self.short_barrier().await.is_err() {
                tokio::time::sleep(self.node.election_timeout() / 4).await;
            }
        }
    }

    /// Whether the users and roles in `store` are recent enough to decide which clients may read it. This is always
    /// true for a store that has never held a key or a user, because such a store has nothing to protect.
    pub fn may_reveal(&self, store: &Store) -> bool {
        self.is_auth_current.load(Acquire) || store.is_blank()
    }

    /// Waits until this member's users and roles are recent enough to decide which clients may read its store. The wait
    /// has no timeout.
    pub async fn until_may_reveal(&self) {
        let auth_became_current = self.auth_became_current.notified();
        if !self.may_reveal(&self.node.store()) {
            auth_became_current.await;
        }
    }
}
