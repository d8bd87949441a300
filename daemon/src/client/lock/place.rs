//! A place in a lock's queue: the leased key `NAME/LEASE`, as etcd's clients make it. The oldest key holds the lock.

use std::ffi::{OsStr, OsString};
use std::future::pending;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use anyhow::{Result, bail};
use api::client::{self, Caller, Code, Status};
use api::proto::compare::{CompareTarget, TargetUnion};
use api::proto::range_request::{SortOrder, SortTarget};
use api::proto::request_op::Request;
use api::proto::response_op::Response;
use api::proto::{
    Compare, KeyValue, LeaseClient, LeaseGrantResponse, LeaseRevokeRequest, PutRequest, RangeRequest, RequestOp,
    TxnRequest, TxnResponse, WatchCreateRequest,
};
use bytes::Bytes;
use kv::{KeyRange, Revision};
use tokio::time::{Instant, timeout_at};

use crate::client::endpoints::{Endpoints, RETRY_DEADLINE};
use crate::client::lease::{self, LeaseId};
use crate::client::watch;

/// The steps of a holder, as shares of the TTL from the moment at which its last good keep-alive was sent. The lease
/// cannot end before the whole of it has passed.
const RENEW_AT: f64 = 0.2;
const GIVE_UP_AT: f64 = 0.7;
const STOPPED_AT: f64 = 0.9;

/// A watch only hastens the next look at the queue, so one that breaks costs no more than this.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const LEAVING_PATIENCE: Duration = Duration::from_secs(5);

pub struct Place<'a> {
    endpoints: &'a Endpoints,
    queue: KeyRange,
    key: Bytes,
    lease: LeaseId,
    ttl: Duration,
    /// The revision that created the key. Each holder's is higher than that of the one before.
    created: Revision,
    /// When the last keep-alive that succeeded was sent, and the revision at which the key was then seen.
    confirmed: (Instant, Revision),
}

pub struct Loss {
    pub reason: String,
    /// The key is gone, so another may hold the lock already.
    pub is_certain: bool,
}

enum Standing {
    First,
    Behind(Bytes),
    Gone,
}

impl<'a> Place<'a> {
    pub fn new(endpoints: &'a Endpoints, name: &OsStr, granted: &LeaseGrantResponse) -> Self {
        let (prefix, lease) = ([name.as_bytes(), b"/"].concat(), LeaseId(granted.id));
        let key = [&prefix, lease.to_string().as_bytes()].concat().into();
        let (queue, ttl) = (KeyRange::prefix(prefix.into()), lease::lifetime(granted.ttl));
        Self { endpoints, queue, key, lease, ttl, created: 0, confirmed: (Instant::now(), 0) }
    }

    pub fn variables(&self) -> [(&'static str, OsString); 2] {
        let key = OsStr::from_bytes(&self.key).to_owned();
        [("EPIRAFT_LOCK_KEY", key), ("EPIRAFT_LOCK_REVISION", self.created.to_string().into())]
    }

    /// By then nothing may run that relies on the lock.
    pub fn latest_stop(&self) -> Instant {
        self.after(STOPPED_AT)
    }

    fn after(&self, share: f64) -> Instant {
        self.confirmed.0 + self.ttl.mul_f64(share)
    }

    pub async fn wait_for_turn(&mut self) -> Result<()> {
        let patience = self.ttl.max(RETRY_DEADLINE);
        self.created = self.endpoints.insist(patience, async |channel| self.join(channel).await).await?;
        loop {
            match self.confirm(patience).await? {
                // An answer that took so long says too little about the lease.
                Standing::First if Instant::now() >= self.after(GIVE_UP_AT / 2.0) => {}
                Standing::First => return Ok(()),
                Standing::Behind(ahead) => self.pause(ahead).await,
                Standing::Gone => bail!("the place in the lock's queue was lost: its lease or key is gone"),
            }
        }
    }

    /// Keeps the lock for as long as it can.
    pub async fn hold(&mut self) -> Loss {
        loop {
            self.pause(self.key.clone()).await;
            let (reason, is_certain) =
                match self.confirm(self.after(GIVE_UP_AT).saturating_duration_since(Instant::now())).await {
                    Ok(Standing::First) => continue,
                    Ok(_) => ("the lock was lost: its lease or key is gone".to_owned(), true),
                    Err(error) => (format!("the lock could not be confirmed: {error:#}"), false),
                };
            return Loss { reason, is_certain };
        }
    }

    /// Revokes the lease, which deletes the key.
    pub async fn leave(self) -> Result<()> {
        let request = LeaseRevokeRequest { id: self.lease.0 };
        let revoke = async |channel| match LeaseClient::new(channel).lease_revoke(request).await {
            Err(status) if status.code() != Code::NotFound => Err(status),
            _ => Ok(()),
        };
        self.endpoints.insist(self.ttl.min(LEAVING_PATIENCE), revoke).await
    }

    /// Writes the key, and gives the revision that created it. A repeat changes nothing.
    async fn join(&self, channel: Caller) -> Result<Revision, Status> {
        let put = PutRequest { key: self.key.clone(), lease: self.lease.0, ..Default::default() };
        let get = operation(Request::RequestRange(RangeRequest { key: self.key.clone(), ..Default::default() }));
        let success = vec![operation(Request::RequestPut(put)), get.clone()];
        let txn = TxnRequest { compare: self.was_created_at(0), success, failure: vec![get] };
        let answer = client::kv(channel).txn(txn).await?.into_inner();
        let own = found(&answer).ok_or_else(|| Status::internal("the lock's key is missing from the answer"))?;
        Ok(own.create_revision)
    }

    /// Renews the lease, and looks at the queue.
    async fn confirm(&mut self, patience: Duration) -> Result<Standing> {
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
        let look = TxnRequest { compare: self.was_created_at(self.created), success, failure: Vec::new() };
        let call = async |channel: Caller| {
            let sent = Instant::now();
            let is_alive = lease::renew(channel.clone(), self.lease).await?.ttl > 0;
            Ok((sent, is_alive, client::kv(channel).txn(look.clone()).await?.into_inner()))
        };
        let (sent, is_alive, answer) = self.endpoints.insist(patience, call).await?;
        if !is_alive || !answer.succeeded {
            return Ok(Standing::Gone);
        }
        self.confirmed = (sent, answer.header.unwrap_or_default().revision);
        Ok(found(&answer).map_or(Standing::First, |ahead| Standing::Behind(ahead.key.clone())))
    }

    /// Waits until the lease is due for renewal, or `key` changes.
    async fn pause(&self, key: Bytes) {
        let request = WatchCreateRequest { key, start_revision: self.confirmed.1 + 1, ..Default::default() };
        let change = async {
            let open = async |channel| watch::open(channel, request.clone()).await;
            if let Ok(mut answers) = self.endpoints.ask_one(self.endpoints.favourite(), &open).await {
                while let Ok(Some(answer)) = answers.message().await {
                    if !answer.events.is_empty() {
                        return;
                    }
                }
            }
            pending().await
        };
        let _ = timeout_at(self.after(RENEW_AT).min(Instant::now() + LONGEST_PAUSE), change).await;
    }

    fn was_created_at(&self, revision: Revision) -> Vec<Compare> {
        let (target, target_union) = (CompareTarget::Create.into(), Some(TargetUnion::CreateRevision(revision)));
        vec![Compare { key: self.key.clone(), target, target_union, ..Default::default() }]
    }
}

fn operation(request: Request) -> RequestOp {
    RequestOp { request: Some(request) }
}

/// What the read at the end of a txn found.
fn found(answer: &TxnResponse) -> Option<&KeyValue> {
    match answer.responses.last()?.response.as_ref()? {
        Response::ResponseRange(range) => range.kvs.first(),
        _ => None,
    }
}
