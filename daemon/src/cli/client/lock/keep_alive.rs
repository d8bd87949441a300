//! Renews a lock's lease, and tracks the time until which the lease is sure to last.
//!
//! Renewals run concurrently with reads of the lock's queue, and never wait for them. A read waits until the member has
//! caught up with the log, which may take long, whereas a renewal needs only the leader.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::time::Duration;

use anyhow::{Error, Result, ensure};
use api::client::TokenChannel;
use tokio::time::{Instant, sleep, sleep_until};

use crate::cli::client::endpoints::{Endpoints, RETRY_DEADLINE};
use crate::cli::client::lease::{self, LeaseId};

/// When to renew the lease. This constant and the next two are fractions of the TTL, counted from when the last
/// successful keep-alive was sent. The lease cannot expire until a full TTL after that moment.
const RENEW_AT: f64 = 0.2;
/// The fraction of the TTL after which, with no successful renewal, `lock` gives up and sends SIGTERM to the command.
const GIVE_UP_AT: f64 = 0.7;
/// The fraction of the TTL after which, with no successful renewal, `lock` sends SIGKILL to whatever is left of the
/// command.
const STOPPED_AT: f64 = 0.9;

/// The longest time between renewals, so that a revoked lease is noticed soon even if its TTL is long.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// How long a renewal uses only the connection of the previous renewal, before it also tries the other endpoints.
const HEAD_START: Duration = Duration::from_millis(100);

pub const QUEUE_ENTRY_LOST: &str =
    "the place in the lock's queue was lost while waiting: its lease or key is gone; run the command again";

/// Renews one lease.
pub struct LeaseKeeper<'a> {
    endpoints: &'a Endpoints,
    lease: LeaseId,
    ttl: Duration,
    /// When the grant, or the last keep-alive that succeeded, was sent.
    confirmed: Cell<Instant>,
    /// The connection and token of the last successful keep-alive. They are reused because a member accepts a
    /// keep-alive even with an expired token, whereas a new login would wait until that member has caught up with the
    /// log.
    last_channel: RefCell<Option<TokenChannel>>,
}

/// Why the holder can no longer rely on the lock.
#[derive(Debug, thiserror::Error)]
pub enum Loss {
    /// The lock's key is known to be deleted, so another client may hold the lock already.
    #[error("the lock was lost: its lease or key is gone")]
    Certain,
    #[error("the lock could not be confirmed: {0:#}")]
    Unconfirmed(Error),
}

impl<'a> LeaseKeeper<'a> {
    pub fn new(endpoints: &'a Endpoints, lease: LeaseId, ttl: Duration, grant_sent_at: Instant) -> Self {
        Self { endpoints, lease, ttl, confirmed: grant_sent_at.into(), last_channel: RefCell::default() }
    }

    /// Returns the time by which the command must have stopped if no further renewal succeeds.
    pub fn latest_stop(&self) -> Instant {
        self.after(STOPPED_AT)
    }

    fn after(&self, share: f64) -> Instant {
        self.confirmed.get() + self.ttl.mul_f64(share)
    }

    async fn until_due(&self) {
        sleep_until(self.after(RENEW_AT).min(self.confirmed.get() + LONGEST_PAUSE)).await;
    }

    /// Renews the lease once, trying for at most `time_limit`. Returns whether the lease still exists.
    async fn renew(&self, time_limit: Duration) -> Result<bool> {
        let call = async |channel: TokenChannel| {
            Ok((Instant::now(), lease::renew(channel.clone(), self.lease).await?.ttl > 0, channel))
        };
        let last_channel = self.last_channel.take();
        let head_start = if last_channel.is_some() { HEAD_START.min(time_limit) } else { Duration::ZERO };
        let as_before = async {
            if let Some(channel) = last_channel
                && let Ok(renewed) = call(channel).await
            {
                return renewed;
            }
            pending().await
        };
        let anywhere = async {
            sleep(head_start).await;
            self.endpoints.send_with_retries(time_limit - head_start, &call).await
        };
        let (sent, is_alive, channel) = tokio::select! {
            renewed = as_before => renewed,
            renewed = anywhere => renewed?,
        };
        self.last_channel.replace(Some(channel));
        if is_alive {
            self.confirmed.set(sent);
        }
        Ok(is_alive)
    }

    async fn renew_while_waiting(&self) -> Result<()> {
        ensure!(self.renew(self.ttl.max(RETRY_DEADLINE)).await?, QUEUE_ENTRY_LOST);
        Ok(())
    }

    /// Keeps renewing the lease until `wait`, the wait for the lock, has finished. If much of the TTL has passed since
    /// the last renewal by then, this renews again before returning, so that the command does not start on a lease that
    /// is about to expire.
    pub async fn renew_during(&self, wait: impl Future<Output = Result<()>>) -> Result<()> {
        let renewing = async {
            loop {
                self.until_due().await;
                self.renew_while_waiting().await?;
            }
        };
        tokio::select! {
            waited = wait => waited?,
            failed = renewing => return failed,
        }
        while Instant::now() >= self.after(GIVE_UP_AT / 2.0) {
            self.renew_while_waiting().await?;
        }
        Ok(())
    }

    /// Keeps renewing the lease while the lock is held. Returns when the lease is gone, or a renewal has not succeeded
    /// in time.
    pub async fn hold(&self) -> Loss {
        loop {
            self.until_due().await;
            match self.renew(self.after(GIVE_UP_AT).saturating_duration_since(Instant::now())).await {
                Ok(true) => {}
                Ok(false) => return Loss::Certain,
                Err(error) => return Loss::Unconfirmed(error),
            }
        }
    }
}
