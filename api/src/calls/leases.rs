//! The Lease calls, but for [keep-alives](super::keep_alive).
//!
//! A grant goes on while a long write is being applied: it is answered once it is committed, if its outcome is certain by
//! then. See [`kv::Forecast`]. No answer overstates the time that is left, so each TTL is reduced by the time that its call took.

use std::time::{Duration, Instant};

use actors::Committed;
use kv::{Access, Command, LeaseId, Prediction, Store};
use tokio::time::timeout;
use tonic::Status;

use super::lazy_responses::header_at;
use super::scans::ScanLength;
use super::service::Service;
use super::translate::require;
use crate::access::credential::Pass;
use crate::encoding::{Field, Outline};
use crate::errors::Error;
use crate::limits;
use crate::proto::{
    LeaseGrantRequest, LeaseGrantResponse, LeaseLeasesRequest, LeaseLeasesResponse, LeaseRevokeRequest,
    LeaseRevokeResponse, LeaseStatus, LeaseTimeToLiveRequest, LeaseTimeToLiveResponse,
};

/// If a committed command on leases is not applied within this time, it is answered from its prediction.
pub(super) const APPLY_WAIT: Duration = Duration::from_millis(20);

/// What remains of `time` after `waited`, to the nearest second. A prompt call therefore answers the whole TTL, as in etcd.
fn seconds_left(time: Duration, waited: Duration) -> i64 {
    time.saturating_sub(waited).saturating_add(Duration::from_millis(500)).as_secs() as i64
}

/// What remains of a whole TTL after `waited`.
pub(super) fn ttl_left(seconds: i64, waited: Duration) -> i64 {
    seconds_left(Duration::from_secs(seconds.max(0).unsigned_abs()), waited)
}

impl Service {
    pub async fn lease_grant(
        &self,
        credential: &Pass,
        request: LeaseGrantRequest,
    ) -> Result<LeaseGrantResponse, Status> {
        self.timed("LeaseGrant", async {
            require(request.ttl <= limits::LEASE_SECONDS, Error::LeaseTooLong)?;
            let ttl = request.ttl.max((1.5 * self.node.election_timeout().as_secs_f64()).ceil() as i64);
            let id = if request.id == 0 { rand::random_range(1..=LeaseId::MAX) } else { request.id };
            require(!self.is_full(), Error::NoSpace)?;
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
        credential: &Pass,
        request: LeaseRevokeRequest,
    ) -> Result<LeaseRevokeResponse, Status> {
        let (revision, _) = self.timed("LeaseRevoke", self.write(credential, Ok(Command::Revoke(request.id)))).await?;
        Ok(LeaseRevokeResponse { header: self.header(revision) })
    }

    /// Returns once the store holds every tick that the leader had made before the call, or shows that the lease is gone.
    ///
    /// A read barrier alone covers only the committed ticks, and with slow commits the tick that ends the lease may be in the
    /// log already. A renewal of no lease follows all of those into the log.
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
        credential: &Pass,
        request: LeaseTimeToLiveRequest,
    ) -> Result<Outline, Status> {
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
                // As in etcd, a part of a second that is left does not count.
                let seconds = |left: Duration| seconds_left(left, requested_at.elapsed()).min(left.as_secs() as i64);
                let (ttl, granted_ttl) =
                    store.time_to_live(id).map_or((-1, 0), |left| (seconds(left.remaining), left.granted_seconds));
                let head = LeaseTimeToLiveResponse {
                    header: header_at(header, store),
                    id,
                    ttl,
                    granted_ttl,
                    keys: Vec::new(),
                };
                let keys: Vec<_> = if want_keys { store.leased_keys(id).collect() } else { Vec::new() };
                let bytes = keys.iter().map(|key| key.len()).sum();
                Ok(Outline::from(head).with_list(Field(5, "keys"), (keys, bytes), |key| Outline::of_bytes(key.clone())))
            };
            if want_keys { self.scan_for_response(ScanLength::Long, look).await } else { look(&self.node.store()) }
        })
        .await
    }

    pub async fn lease_leases(&self, credential: &Pass, _: LeaseLeasesRequest) -> Result<Outline, Status> {
        self.timed("LeaseLeases", async {
            self.node.read_barrier().await?;
            let (header, credential) = (self.header(0), credential.clone());
            self.scan_for_response(ScanLength::Long, move |store| {
                let rights = credential.rights(store.auth())?;
                let leases = store.leases().filter(|&lease| rights.may_list(store, lease)).collect();
                let head = Outline::from(LeaseLeasesResponse { header: header_at(header, store), leases: Vec::new() });
                Ok(head.with_list(Field(2, "leases"), (leases, 0), |&id| LeaseStatus { id }.into()))
            })
            .await
        })
        .await
    }
}

/// `None` if applying lags, and the caller `is_certain` of the outcome anyway.
async fn outcome(committed: Committed, is_certain: bool) -> Result<Option<kv::Outcome>, Error> {
    let outcome =
        if is_certain { timeout(APPLY_WAIT, committed.outcome).await.ok() } else { Some(committed.outcome.await) };
    Ok(outcome.transpose()?)
}
