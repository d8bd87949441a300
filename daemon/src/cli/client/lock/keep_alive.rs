//! Keeps a lock's lease alive, and knows until when the lease is sure to last.
//!
//! Renewals go on whatever else the command is waiting for. A read of the lock's queue must wait for the member's own log,
//! which may be far behind, but a renewal needs only the leader.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::time::Duration;

use anyhow::{Error, Result, bail};
use api::client::Caller;
use tokio::time::{Instant, sleep, sleep_until};

use crate::cli::client::endpoints::{Endpoints, RETRY_DEADLINE};
use crate::cli::client::lease::{self, LeaseId};

/// The steps of a holder, as shares of the TTL from the moment at which its last good keep-alive was sent. The lease
/// cannot end before the whole of it has passed.
const RENEW_AT: f64 = 0.2;
const GIVE_UP_AT: f64 = 0.7;
const STOPPED_AT: f64 = 0.9;

/// A lease that was revoked is noticed within this time, however long its TTL is.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// A renewal on the connection of the last one has this long to itself, before the endpoints are tried beside it.
const HEAD_START: Duration = Duration::from_millis(100);

pub const PLACE_LOST: &str = "the place in the lock's queue was lost: its lease or key is gone";

pub struct Keeper<'a> {
    endpoints: &'a Endpoints,
    lease: LeaseId,
    ttl: Duration,
    /// When the grant, or the last keep-alive that succeeded, was sent.
    confirmed: Cell<Instant>,
    /// The connection and the token of that keep-alive. A member takes a keep-alive even with a token that has ended, and
    /// a new login would wait for that member's log.
    last_caller: RefCell<Option<Caller>>,
}

pub struct Loss {
    pub reason: String,
    /// The key is gone, so another may hold the lock already.
    pub is_certain: bool,
}

impl Loss {
    pub fn certain() -> Self {
        Self { reason: "the lock was lost: its lease or key is gone".to_owned(), is_certain: true }
    }

    pub fn unconfirmed(error: &Error) -> Self {
        Self { reason: format!("the lock could not be confirmed: {error:#}"), is_certain: false }
    }
}

impl<'a> Keeper<'a> {
    pub fn new(endpoints: &'a Endpoints, lease: LeaseId, ttl: Duration, asked: Instant) -> Self {
        Self { endpoints, lease, ttl, confirmed: asked.into(), last_caller: RefCell::default() }
    }

    /// By then nothing may run that relies on the lock.
    pub fn latest_stop(&self) -> Instant {
        self.after(STOPPED_AT)
    }

    fn after(&self, share: f64) -> Instant {
        self.confirmed.get() + self.ttl.mul_f64(share)
    }

    async fn until_due(&self) {
        sleep_until(self.after(RENEW_AT).min(self.confirmed.get() + LONGEST_PAUSE)).await;
    }

    /// Returns whether the lease still exists.
    async fn renew(&self, patience: Duration) -> Result<bool> {
        let call = async |caller: Caller| {
            Ok((Instant::now(), lease::renew(caller.clone(), self.lease).await?.ttl > 0, caller))
        };
        let last_caller = self.last_caller.take();
        let head_start = if last_caller.is_some() { HEAD_START.min(patience) } else { Duration::ZERO };
        let as_before = async {
            if let Some(caller) = last_caller
                && let Ok(renewed) = call(caller).await
            {
                return renewed;
            }
            pending().await
        };
        let anywhere = async {
            sleep(head_start).await;
            self.endpoints.insist(patience - head_start, &call).await
        };
        let (sent, is_alive, caller) = tokio::select! {
            renewed = as_before => renewed,
            renewed = anywhere => renewed?,
        };
        self.last_caller.replace(Some(caller));
        if is_alive {
            self.confirmed.set(sent);
        }
        Ok(is_alive)
    }

    async fn renew_while_waiting(&self) -> Result<()> {
        if !self.renew(self.ttl.max(RETRY_DEADLINE)).await? {
            bail!(PLACE_LOST);
        }
        Ok(())
    }

    /// Renews the lease until `wait` has ended, and then until enough of it is sure to be left for a holder to renew it.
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

    /// Renews the lease for as long as it can.
    pub async fn hold(&self) -> Loss {
        loop {
            self.until_due().await;
            match self.renew(self.after(GIVE_UP_AT).saturating_duration_since(Instant::now())).await {
                Ok(true) => {}
                Ok(false) => return Loss::certain(),
                Err(error) => return Loss::unconfirmed(&error),
            }
        }
    }
}
