//! A short lease with one key, which shows whether a member has kept a bystander waiting.

use std::time::Duration;

use api::client::{self, Channel};
use api::proto::{LeaseClient, LeaseGrantRequest, LeaseKeepAliveRequest, PutRequest};
use futures_util::stream;
use tokio::sync::oneshot;

use super::{Client, soon};

const RENEWAL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Lease {
    channel: Channel,
    pub id: i64,
}

impl Lease {
    pub async fn grant(channel: Channel, seconds: i64) -> Self {
        let granted = LeaseClient::new(channel.clone()).lease_grant(LeaseGrantRequest { ttl: seconds, id: 0 }).await;
        let id = granted.unwrap().into_inner().id;
        let put = PutRequest { key: id.to_string().into(), lease: id, ..Default::default() };
        client::kv(channel.clone()).put(put).await.unwrap();
        Self { channel, id }
    }

    pub async fn has_its_key(&self) -> bool {
        Client(client::kv(self.channel.clone())).get(&self.id.to_string()).await.unwrap().is_some()
    }

    pub async fn renew(&self) {
        let mut leases = LeaseClient::new(self.channel.clone());
        let mut answers = leases.lease_keep_alive(stream::iter([LeaseKeepAliveRequest { id: self.id }])).await.unwrap();
        let answer = soon("a keep-alive is answered", answers.get_mut().message()).await.unwrap().unwrap();
        assert!(answer.ttl > 0, "a lease expired while it was being renewed");
    }

    /// Renews the lease on a task of its own while `work` runs, and checks that it has lived through it.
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
