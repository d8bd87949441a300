//! A lock's queue of waiters. Each waiter writes the leased key `NAME/LEASE`, as etcd's clients do, and the key with
//! the lowest create revision holds the lock.

use std::ffi::{OsStr, OsString};
use std::future::pending;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use anyhow::{Result, bail};
use api::client::{self, Code, Status, TokenChannel};
use api::proto::compare::{CompareTarget, TargetUnion};
use api::proto::range_request::{SortOrder, SortTarget};
use api::proto::request_op::Request;
use api::proto::response_op::Response;
use api::proto::{
    Compare, KeyValue, LeaseClient, LeaseRevokeRequest, PutRequest, RangeRequest, RequestOp, TxnRequest, TxnResponse,
    WatchCreateRequest,
};
use bytes::Bytes;
use kv::{KeyRange, Revision};
use tokio::time::timeout;

use super::keep_alive::{Loss, QUEUE_ENTRY_LOST};
use crate::cli::client::endpoints::{Endpoints, RETRY_DEADLINE};
use crate::cli::client::lease::LeaseId;
use crate::cli::client::watch;

/// The longest time between two reads of the queue. A watch normally triggers the next read sooner, so a broken watch
/// delays the lock by at most this long.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// How long to keep trying to release the lock, before leaving its lease to expire.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// This client's entry in a lock's queue.
pub struct QueueEntry<'a> {
    endpoints: &'a Endpoints,
    queue: KeyRange,
    key: Bytes,
    lease: LeaseId,
    ttl: Duration,
    /// The revision that created the key. It is higher for each successive holder, so it can serve as a fencing token.
    created: Revision,
    /// The store's revision at the last read that found the key. The next watch starts after this revision.
    seen: Revision,
}

/// Where this client's key is in the queue.
enum QueuePosition {
    /// The key is the oldest, so this client holds the lock.
    First,
    /// This client waits for the given key, which is directly ahead of its own.
    Behind(Bytes),
    /// The key has been deleted.
    Gone,
}

impl<'a> QueueEntry<'a> {
    pub fn new(endpoints: &'a Endpoints, name: &OsStr, lease: LeaseId, ttl: Duration) -> Self {
        let prefix = [name.as_bytes(), b"/"].concat();
        let key = [&prefix, lease.to_string().as_bytes()].concat().into();
        Self { endpoints, queue: KeyRange::prefix(prefix.into()), key, lease, ttl, created: 0, seen: 0 }
    }

    /// Returns the environment variables for the command that runs under the lock.
    pub fn variables(&self) -> [(&'static str, OsString); 2] {
        let key = OsStr::from_bytes(&self.key).to_owned();
        [("EPIRAFT_LOCK_KEY", key), ("EPIRAFT_LOCK_REVISION", self.created.to_string().into())]
    }

    fn time_limit(&self) -> Duration {
        self.ttl.max(RETRY_DEADLINE)
    }

    /// Joins the queue, and waits until this client holds the lock.
    pub async fn wait_for_turn(&mut self) -> Result<()> {
        self.created =
            self.endpoints.send_with_retries(self.time_limit(), async |channel| self.join(channel).await).await?;
        loop {
            match self.read_position().await? {
                QueuePosition::First => return Ok(()),
                QueuePosition::Behind(ahead) => self.wait_for_change(ahead).await,
                QueuePosition::Gone => bail!(QUEUE_ENTRY_LOST),
            }
        }
    }

    /// Waits while this client holds the lock. Returns once its key is found to be deleted, or the queue cannot be
    /// read.
    ///
    /// A read of the queue may be slow because the member lags. This client keeps the lock meanwhile, as long as its
    /// lease is renewed. So if someone deletes the key by hand, this client may notice that late.
    pub async fn until_lost(&mut self) -> Loss {
        loop {
            self.wait_for_change(self.key.clone()).await;
            match self.read_position().await {
                Ok(QueuePosition::First) => {}
                Ok(_) => return Loss::Certain,
                Err(error) => return Loss::Unconfirmed(error),
            }
        }
    }

    /// Revokes the lease, which deletes the key.
    pub async fn leave(self) -> Result<()> {
        let request = LeaseRevokeRequest { id: self.lease.0 };
        let revoke = async |channel| match LeaseClient::new(channel).lease_revoke(request).await {
            Err(status) if status.code() != Code::NotFound => Err(status),
            _ => Ok(()),
        };
        self.endpoints.send_with_retries(self.ttl.min(RELEASE_TIMEOUT), revoke).await
    }

    /// Writes the key unless it exists, and returns the revision that created it. It is safe to retry.
    async fn join(&self, channel: TokenChannel) -> Result<Revision, Status> {
        let put = PutRequest { key: self.key.clone(), lease: self.lease.0, ..Default::default() };
        let get = operation(Request::RequestRange(RangeRequest { key: self.key.clone(), ..Default::default() }));
        let success = vec![operation(Request::RequestPut(put)), get.clone()];
        let txn = TxnRequest { compare: self.was_created_at(0), success, failure: vec![get] };
        let response = client::kv(channel).txn(txn).await?.into_inner();
        let own = found(&response).ok_or_else(|| Status::internal("the lock's key is missing from the answer"))?;
        Ok(own.create_revision)
    }

    /// Finds this client's position in the queue, with a linearizable read.
    async fn read_position(&mut self) -> Result<QueuePosition> {
        let ahead = RangeRequest {
            key: self.queue.start.clone(),
            range_end: self.queue.end.clone(),
            max_create_revision: self.created - 1,
            sort_target: SortTarget::Create.into(),
            sort_order: SortOrder::Descend.into(),
            limit: 1,
            keys_only: true,
            ..Default::default()
        };
        let success = vec![operation(Request::RequestRange(ahead))];
        let request = TxnRequest { compare: self.was_created_at(self.created), success, failure: Vec::new() };
        let call = async |channel| client::kv(channel).txn(request.clone()).await;
        let response = self.endpoints.send_with_retries(self.time_limit(), call).await?.into_inner();
        if !response.succeeded {
            return Ok(QueuePosition::Gone);
        }
        self.seen = response.header.unwrap_or_default().revision;
        Ok(found(&response).map_or(QueuePosition::First, |ahead| QueuePosition::Behind(ahead.key.clone())))
    }

    /// Waits until `key` changes, or until the next periodic read of the queue is due.
    async fn wait_for_change(&self, key: Bytes) {
        let request = WatchCreateRequest { key, start_revision: self.seen + 1, ..Default::default() };
        let change = async {
            let open = async |channel| watch::open(channel, request.clone()).await;
            if let Ok(mut responses) = self.endpoints.send_to(self.endpoints.preferred(), &open).await {
                while let Ok(Some(response)) = responses.message().await {
                    if !response.events.is_empty() {
                        return;
                    }
                }
            }
            pending().await
        };
        let _ = timeout(LONGEST_PAUSE.min(self.ttl / 5), change).await;
    }

    fn was_created_at(&self, revision: Revision) -> Vec<Compare> {
        let (target, target_union) = (CompareTarget::Create.into(), Some(TargetUnion::CreateRevision(revision)));
        vec![Compare { key: self.key.clone(), target, target_union, ..Default::default() }]
    }
}

fn operation(request: Request) -> RequestOp {
    RequestOp { request: Some(request) }
}

/// Returns the first key that the txn's last operation read, if that operation was a range.
fn found(response: &TxnResponse) -> Option<&KeyValue> {
    match response.responses.last()?.response.as_ref()? {
        Response::ResponseRange(range) => range.kvs.first(),
        _ => None,
    }
}
