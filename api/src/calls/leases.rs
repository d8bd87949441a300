//! The Lease calls, and the two tasks behind them: one gathers keep-alives, and one proposes the leader's ticks.

use std::sync::Arc;
use std::time::Instant;

use futures_util::StreamExt;
use kv::{Command, Detail, LeaseId, Store, Ticker};
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use crate::calls::service::Service;
use crate::calls::streams::Flow;
use crate::calls::translate::require;
use crate::errors::Error;
use crate::limits;
use crate::proto::{
    LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveRequest, LeaseKeepAliveResponse, LeaseLeasesRequest,
    LeaseLeasesResponse, LeaseRevokeRequest, LeaseRevokeResponse, LeaseStatus, LeaseTimeToLiveRequest,
    LeaseTimeToLiveResponse,
};

pub(crate) type Renewal = (LeaseId, oneshot::Sender<Result<LeaseKeepAliveResponse, Error>>);

impl Service {
    pub async fn lease_grant(&self, request: LeaseGrantRequest) -> Result<LeaseGrantResponse, Status> {
        self.timed("LeaseGrant", async {
            require(request.ttl <= limits::LEASE_SECONDS, Error::LeaseTooLong)?;
            let ttl = request.ttl.max((1.5 * self.node.election_timeout().as_secs_f64()).ceil() as i64);
            let id = if request.id == 0 { rand::random_range(1..=LeaseId::MAX) } else { request.id };
            let (header, _) = self.write(Ok(Command::Grant { lease: id, seconds: ttl })).await?;
            Ok(LeaseGrantResponse { header, id, ttl, error: String::new() })
        })
        .await
    }

    pub async fn lease_revoke(&self, request: LeaseRevokeRequest) -> Result<LeaseRevokeResponse, Status> {
        let (header, _) = self.timed("LeaseRevoke", self.write(Ok(Command::Revoke(request.id)))).await?;
        Ok(LeaseRevokeResponse { header })
    }

    pub async fn lease_time_to_live(&self, request: LeaseTimeToLiveRequest) -> Result<LeaseTimeToLiveResponse, Status> {
        let LeaseTimeToLiveRequest { id, keys: want_keys } = request;
        let look = move |store: &Store| {
            let keys = if want_keys { store.leased_keys(id).collect() } else { Vec::new() };
            Ok((store.revision(), store.time_to_live(id), keys))
        };
        self.timed("LeaseTimeToLive", async {
            self.node.read_barrier().await?;
            let (revision, left, keys) = if want_keys { self.scan(look).await? } else { look(&self.node.store())? };
            let (ttl, granted_ttl) =
                left.map_or((-1, 0), |left| (left.remaining.as_secs() as i64, left.granted_seconds));
            Ok(LeaseTimeToLiveResponse { header: self.header(revision), id, ttl, granted_ttl, keys })
        })
        .await
    }

    pub async fn lease_leases(&self, _: LeaseLeasesRequest) -> Result<LeaseLeasesResponse, Status> {
        self.timed("LeaseLeases", async {
            self.node.read_barrier().await?;
            let list = |store: &Store| Ok((store.revision(), store.leases().map(|id| LeaseStatus { id }).collect()));
            let (revision, leases) = self.scan(list).await?;
            Ok(LeaseLeasesResponse { header: self.header(revision), leases })
        })
        .await
    }

    pub fn lease_keep_alive(self: &Arc<Self>, requests: Flow<LeaseKeepAliveRequest>) -> Flow<LeaseKeepAliveResponse> {
        let service = self.clone();
        let renewals = requests.map(move |request| {
            let service = service.clone();
            async move { service.timed("LeaseKeepAlive", service.renew(request?.id)).await }
        });
        renewals.buffered(limits::RENEWALS_PER_STREAM).boxed()
    }

    async fn renew(&self, lease: LeaseId) -> Result<LeaseKeepAliveResponse, Error> {
        let (reply, answer) = oneshot::channel();
        // Waiting for room would let a stream that is not being read hold places in the queue.
        self.renewals.try_send((lease, reply)).map_err(|_| Error::TooManyRequests)?;
        answer.await.map_err(|_| Error::Stopped)?
    }

    /// The keep-alives that arrive while one command commits share the next.
    pub async fn renew_in_batches(self: Arc<Self>, mut queue: mpsc::Receiver<Renewal>) {
        let mut batch = Vec::new();
        while queue.recv_many(&mut batch, limits::RENEWALS_PER_COMMAND).await > 0 {
            let written = self.write(Ok(Command::Renew(batch.iter().map(|(lease, _)| *lease).collect()))).await;
            for (place, (id, reply)) in batch.drain(..).enumerate() {
                let answer = written.as_ref().map_err(|error| *error).map(|(header, applied)| {
                    let Detail::Renewed(seconds) = &applied.detail else {
                        unreachable!("a renewal is answered as one")
                    };
                    LeaseKeepAliveResponse { header: *header, id, ttl: seconds[place] }
                });
                let _ = reply.send(answer);
            }
        }
    }

    pub async fn keep_time(self: Arc<Self>) {
        let (mut ticker, origin) = (Ticker::default(), Instant::now());
        loop {
            let status = self.node.status();
            let (tick, now) = {
                let store = self.node.store();
                let now = origin.elapsed();
                (ticker.poll(now, status.leader == Some(status.member), &store), now)
            };
            let Some(tick) = tick else {
                tokio::time::sleep(ticker.pause(now)).await;
                self.node.until_leading().await;
                continue;
            };
            match self.write(Ok(Command::Tick(tick))).await {
                Ok((_, applied)) if applied.detail == Detail::Ticked => ticker.counted(tick, now),
                _ => tokio::time::sleep(Ticker::INTERVAL / 4).await,
            }
        }
    }
}
