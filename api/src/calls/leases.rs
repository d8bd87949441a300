//! The Lease calls other than [keep-alives](super::keep_alive).
//!
//! A grant does not have to wait while a long write is being applied. It is answered once it is committed, provided
//! that [`kv::Forecast`] can predict its outcome.
//!
//! A response must not overstate how long a lease has left, so each TTL is reduced by the time that the call took.

use std::time::{Duration, Instant};

use actors::Committed;
use kv::{Access, Command, LeaseId, Prediction, Store};
use tokio::time::timeout;
use tonic::Status;

use super::lazy_responses::header_at;
use super::scans::ScanLength;
use super::service::Service;
use super::translate::require;
use crate::access::credential::Credential;
use crate::encoding::{Field, LazyResponse};
use crate::errors::Error;
use crate::limits;
use crate::proto::*;

/// How long a committed lease grant or renewal waits for this member to apply it. After that time, the client gets the
/// outcome that [`kv::Forecast`] predicted, if there is a prediction.
pub(super) const APPLY_WAIT: Duration = Duration::from_millis(20);

/// Returns `time` minus `waited`, rounded to the nearest second. A fast call therefore reports the full TTL, as etcd
/// does.
fn seconds_left(time: Duration, waited: Duration) -> i64 {
    time.saturating_sub(waited).saturating_add(Duration::from_millis(500)).as_secs() as i64
}

/// Returns how many seconds remain of a TTL of `seconds` after `waited`.
pub(super) fn ttl_left(seconds: i64, waited: Duration) -> i64 {
    seconds_left(Duration::from_secs(seconds.max(0).unsigned_abs()), waited)
}

impl Service {
    /// Grants a lease. A TTL below 1.5 election timeouts is raised to that minimum. If the grant takes so long that its
    /// whole TTL has passed, the lease is renewed once before the call returns.
    pub async fn lease_grant(
        &self,
        credential: &Credential,
        request: LeaseGrantRequest,
    ) -> Result<LeaseGrantResponse, Status> {
        self.timed("LeaseGrant", async {
            require(request.ttl <= limits::LEASE_SECONDS, Error::LeaseTooLong)?;
            let ttl = request.ttl.max((1.5 * self.node.election_timeout().as_secs_f64()).ceil() as i64);
            let id = if request.id == 0 { rand::random_range(1..=LeaseId::MAX) } else { request.id };
            self.require_room()?;
            let (command, requested_at) = (&Command::Grant { lease: id, seconds: ttl }, Instant::now());
            let send = |principal| async move {
                let committed = self.node.commit(command, &principal).await?;
                let is_certain = committed.prediction == Prediction::Granted;
                Ok(match outcome(committed, is_certain).await? {
                    Some(outcome) => outcome.result.map(|_| outcome.revision)?,
                    None => self.revision(),
                })
            };
            let revision = self.propose(credential, command, send).await?;
            let ttl = match ttl_left(ttl, requested_at.elapsed()) {
                0 => self.renew_one(id).await?,
                left => left,
            };
            require(ttl > 0, Error::TimedOut)?;
            Ok(LeaseGrantResponse { header: self.header(revision), id, ttl, error: String::new() })
        })
        .await
    }

    pub async fn lease_revoke(
        &self,
        credential: &Credential,
        request: LeaseRevokeRequest,
    ) -> Result<LeaseRevokeResponse, Status> {
        let (revision, _) = self.timed("LeaseRevoke", self.write(credential, Ok(Command::Revoke(request.id)))).await?;
        Ok(LeaseRevokeResponse { header: self.header(revision) })
    }

    /// Waits until the store has applied every tick that the leader proposed before this call. A tick is a log entry
    /// that advances the clock by which leases expire. Returns early if a read barrier shows that the lease does not
    /// exist.
    ///
    /// A read barrier alone covers only committed ticks. When commits are slow, the tick that expires the lease may be
    /// in the log but not yet committed. So this function first commits an empty renewal, which follows all such ticks
    /// in the log.
    async fn catch_up_with_ticks(&self, lease: LeaseId) -> Result<(), Error> {
        let exists = || self.node.store().time_to_live(lease).is_some();
        if !exists() {
            self.node.read_barrier().await?;
            if !exists() {
                return Ok(());
            }
        }
        self.renewals.commit(Vec::new()).await?;
        Ok(self.node.read_barrier().await?)
    }

    pub async fn lease_time_to_live(
        &self,
        credential: &Credential,
        request: LeaseTimeToLiveRequest,
    ) -> Result<LazyResponse, Status> {
        self.timed("LeaseTimeToLive", async {
            let requested_at = Instant::now();
            self.catch_up_with_ticks(request.id).await?;
            let (LeaseTimeToLiveRequest { id, keys: want_keys }, header) = (request, self.header(0));
            let credential = credential.clone();
            let look = move |store: &Store| {
                let rights = credential.rights(store.auth())?;
                if want_keys {
                    rights.lease(Access::Read, store, id)?;
                }
                // The TTL never exceeds the whole seconds that the store reports, because etcd rounds down too.
                let seconds = |left: Duration| seconds_left(left, requested_at.elapsed()).min(left.as_secs() as i64);
                let (ttl, granted_ttl) =
                    store.time_to_live(id).map_or((-1, 0), |left| (seconds(left.remaining), left.granted_seconds));
                let header = header_at(header, store);
                let head = LeaseTimeToLiveResponse { header, id, ttl, granted_ttl, keys: Vec::new() };
                let keys: Vec<_> = if want_keys { store.leased_keys(id).collect() } else { Vec::new() };
                let bytes = keys.iter().map(|key| key.len()).sum();
                Ok(LazyResponse::from(head).with_list(
                    Field(5, "keys"),
                    (keys, bytes),
                    |key| LazyResponse::of_bytes(key.clone()),
                    <[_]>::len,
                ))
            };
            if want_keys { self.scan_for_response(ScanLength::Long, look).await } else { look(&self.node.store()) }
        })
        .await
    }

    pub async fn lease_leases(&self, credential: &Credential, _: LeaseLeasesRequest) -> Result<LazyResponse, Status> {
        self.timed("LeaseLeases", async {
            self.node.read_barrier().await?;
            let (header, credential) = (self.header(0), credential.clone());
            self.scan_for_response(ScanLength::Long, move |store| {
                let rights = credential.rights(store.auth())?;
                let leases = store.leases().filter(|&lease| rights.may_list(store, lease)).collect();
                let head =
                    LazyResponse::from(LeaseLeasesResponse { header: header_at(header, store), leases: Vec::new() });
                Ok(head.with_list(Field(2, "leases"), (leases, 0), |&id| LeaseStatus { id }.into(), <[_]>::len))
            })
            .await
        })
        .await
    }
}

/// Waits for the outcome of a committed command. If `is_certain` is set, the caller already has a reliable prediction
/// of the outcome, so the wait gives up after [`APPLY_WAIT`] and returns `None`.
async fn outcome(committed: Committed, is_certain: bool) -> Result<Option<kv::Outcome>, Error> {
    let outcome =
        if is_certain { timeout(APPLY_WAIT, committed.outcome).await.ok() } else { Some(committed.outcome.await) };
    Ok(outcome.transpose()?)
}
