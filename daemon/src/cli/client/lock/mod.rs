//! `epiraft lock`: runs a command while holding a lock. If the lock cannot be renewed, the command is stopped before
//! the lease expires and another client can acquire it.

mod job;
mod keep_alive;
mod queue;
mod signals;

use std::ffi::OsString;
use std::time::Duration;

use anyhow::{Error, Result};
use tokio::time::Instant;

use self::job::Job;
pub use self::job::{LOCK_CHILD, LockChild};
use self::keep_alive::{LeaseKeeper, Loss};
use self::queue::QueueEntry;
use self::signals::Signals;
use super::endpoints::Endpoints;
use super::lease::{self, LeaseId};

/// The exit code when the lock was lost while the command ran (`EX_TEMPFAIL` in sysexits.h).
const LOST: u8 = 75;
/// The longest time from SIGTERM to SIGKILL when the lock's key has been deleted. It is short because another client
/// may hold the lock already.
const GRACE_WHEN_GONE: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
pub struct Lock {
    /// The lock's name; its keys are under NAME/
    name: OsString,
    /// The command and its arguments; its environment gets EPIRAFT_LOCK_KEY and EPIRAFT_LOCK_REVISION
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
    /// How long the lock stays held after its holder has died, in seconds or as in 5m
    #[arg(long, default_value = "10", value_parser = lease::seconds)]
    ttl: i64,
    #[command(flatten)]
    endpoints: Endpoints,
}

/// An error that makes the process exit with this code and print nothing more.
#[derive(Debug, thiserror::Error)]
#[error("exit code {0}")]
pub struct Exit(pub u8);

impl Exit {
    /// Returns the exit code that a shell reports for a process killed by signal `number`, which is 128 + `number`.
    fn by_signal(number: i32) -> Self {
        Self(128 | number as u8)
    }
}

impl Lock {
    pub async fn run(self) -> Result<()> {
        let grant_sent_at = Instant::now();
        let granted = lease::grant(&self.endpoints, self.ttl).await?;
        // Use the larger of the requested TTL and the one in the response. The response has the remaining time, which
        // may be slightly less than was requested, or more if the member enforces a minimum.
        let (lease, ttl) = (LeaseId(granted.id), lease::lifetime(granted.ttl.max(self.ttl)));
        let keeper = LeaseKeeper::new(&self.endpoints, lease, ttl, grant_sent_at);
        let mut signals = Signals::catch()?;
        let mut entry = QueueEntry::new(&self.endpoints, &self.name, lease, ttl);
        let outcome = tokio::select! {
            turn = keeper.renew_during(entry.wait_for_turn()) => match turn {
                Ok(()) => self.supervise(&keeper, &mut entry, &mut signals).await,
                Err(error) => Err(error),
            },
            signal = signals.next() => Ok(Exit::by_signal(signal.as_raw())),
        };
        if let Err(error) = entry.leave().await {
            eprintln!("epiraft: cannot release the lock, so it is left to expire: {error:#}");
        }
        Err(outcome.map_or_else(|error| error, Error::from))
    }

    /// Runs the command until it exits, or stops it if the lock is lost first.
    async fn supervise(
        &self,
        keeper: &LeaseKeeper<'_>,
        entry: &mut QueueEntry<'_>,
        signals: &mut Signals,
    ) -> Result<Exit> {
        let mut job = Job::start(&self.command, entry.variables())?;
        let loss = tokio::select! {
            biased;
            loss = keeper.hold() => loss,
            loss = entry.until_lost() => loss,
            exit = job.run(signals) => return Ok(exit),
        };
        let grace = if matches!(loss, Loss::Certain) { GRACE_WHEN_GONE } else { Duration::MAX };
        job.stop(keeper.latest_stop().saturating_duration_since(Instant::now()).min(grace)).await;
        // Print only after the command has stopped, because a write to standard error can block.
        eprintln!("epiraft: stopped the command, because {loss}");
        Ok(Exit(LOST))
    }
}
