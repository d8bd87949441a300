//! A lease with one key. Tests renew a short lease to show that one client's load does not delay other clients.

use std::time::{Duration, Instant};

use api::client::{self, Channel};
use api::proto::{LeaseClient, LeaseGrantRequest, LeaseKeepAliveRequest, LeaseLeasesRequest, PutRequest};
use futures_util::stream;
use tokio::sync::oneshot;

use super::{Client, until, within_deadline};

const RENEWAL_INTERVAL: Duration = Duration::from_millis(250);
/// How long after its TTL an abandoned lease may still exist.
const LATENESS: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Lease {
    channel: Channel,
    pub id: i64,
}

impl Lease {
    /// Grants a lease, and attaches a key whose name is the lease's id.
    pub async fn grant(channel: Channel, seconds: i64) -> Self {
        let granted = LeaseClient::new(channel.clone()).lease_grant(LeaseGrantRequest { ttl: seconds, id: 0 }).await;
        let id = granted.unwrap().into_inner().id;
        let put = PutRequest { key: id.to_string().into(), lease: id, ..Default::default() };
        client::kv(channel.clone()).put(put).await.unwrap();
        Self { channel, id }
    }

    /// Refers to an existing lease through `channel`.
    pub fn with_id(channel: Channel, id: i64) -> Self {
        Self { channel, id }
    }

    pub async fn exists(&self) -> bool {
        let listed = LeaseClient::new(self.channel.clone()).lease_leases(LeaseLeasesRequest {}).await.unwrap();
        listed.get_ref().leases.iter().any(|lease| lease.id == self.id)
    }

    /// Grants a lease and never renews it. Checks that the lease ends no earlier than its TTL, and at most 3 s later.
    pub async fn assert_ends_on_time(channel: Channel, seconds: u32) {
        let (asked, ttl) = (Instant::now(), Duration::from_secs(seconds.into()));
        let granted =
            LeaseClient::new(channel.clone()).lease_grant(LeaseGrantRequest { ttl: seconds.into(), id: 0 }).await;
        let (lease, latest) = (Self { channel, id: granted.unwrap().get_ref().id }, Instant::now() + ttl + LATENESS);
        until("the lease ends", async || {
            let (looked, exists) = (Instant::now(), lease.exists().await);
            assert!(!exists || looked < latest, "a lease of {ttl:?} still exists after {:?}", looked - asked);
            !exists
        })
        .await;
        assert!(asked.elapsed() >= ttl, "a lease of {ttl:?} ended after {:?}", asked.elapsed());
    }

    pub async fn has_its_key(&self) -> bool {
        Client(client::kv(self.channel.clone())).get(&self.id.to_string()).await.unwrap().is_some()
    }

    pub async fn renew(&self) {
        assert!(self.seconds_after_renewal().await > 0, "a lease expired while it was being renewed");
    }

    pub async fn seconds_after_renewal(&self) -> i64 {
        let mut leases = LeaseClient::new(self.channel.clone());
        let mut answers = leases.lease_keep_alive(stream::iter([LeaseKeepAliveRequest { id: self.id }])).await.unwrap();
        within_deadline("a keep-alive is answered", answers.get_mut().message()).await.unwrap().unwrap().ttl
    }

    /// Renews the lease in a background task while `work` runs, and checks that the lease and its key survive.
    pub async fn outlives<T>(self, work: impl Future<Output = T>) -> T {
        let (done, mut is_done) = oneshot::channel();
        let renewing = tokio::spawn(async move {
            while tokio::time::timeout(RENEWAL_INTERVAL, &mut is_done).await.is_err() {
                self.renew().await;
            }
            self.renew().await;
            assert!(self.has_its_key().await, "a lease lost its key while it was being renewed");
        });
        let outcome = work.await;
        let _ = done.send(());
        renewing.await.unwrap();
        outcome
    }
}
