//! The Lock and Election calls. Both are a queue of leased keys `NAME/LEASE`, led by the one that was created first.
//! Clients that build their locks from txns use the same keys, so the two kinds exclude each other.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use kv::{Answer, Compare, KeyRange, LeaseId, Operation, Order, Query, Relation, Revision, SortBy, Target, Txn};
use tonic::Status;

use super::service::Service;
use super::streams::Flow;
use super::{lazy_responses, translate};
use crate::access::credential::Pass;
use crate::encoding::{Field, Outline};
use crate::errors::Error;
use crate::proto::{
    CampaignRequest, CampaignResponse, DeleteRangeRequest, LeaderKey, LeaderRequest, LeaderResponse, LeaseGrantRequest,
    LockRequest, LockResponse, ProclaimRequest, ProclaimResponse, ResignRequest, ResignResponse, UnlockRequest,
    UnlockResponse,
};

/// For a caller that brings no lease. Nobody renews it.
const DEFAULT_LEASE_SECONDS: i64 = 60;

/// A caller is most likely to give up while the cluster is in trouble, and its lease may live on.
const WITHDRAWAL_ATTEMPTS: u32 = 3600;
const WITHDRAWAL_PAUSE: Duration = Duration::from_secs(1);

pub(super) fn queue_keys(name: &[u8]) -> KeyRange {
    KeyRange::prefix([name, b"/"].concat().into())
}

fn first_by_creation(name: &[u8], order: Order) -> Query {
    Query { sort_by: SortBy::CreateRevision, order: Some(order), limit: Some(1), ..Query::new(queue_keys(name)) }
}

fn only_if(key: &Bytes, target: Target, operation: Operation) -> Txn {
    let compare = Compare { keys: KeyRange::single(key.clone()), relation: Relation::Equal, target };
    Txn { compares: vec![compare], success: vec![operation], failure: Vec::new() }
}

fn deletion(key: &Bytes) -> Operation {
    Operation::Delete(kv::Delete { keys: KeyRange::single(key.clone()), want_previous: false })
}

fn required_leader_key(leader: Option<LeaderKey>) -> Result<LeaderKey, Status> {
    leader.filter(|leader| !leader.key.is_empty()).ok_or_else(|| Status::unknown(r#""leader" field must be provided"#))
}

/// Takes a caller that has given up out of the queue.
struct Withdrawal {
    service: Arc<Service>,
    txn: Option<Txn>,
}

impl Drop for Withdrawal {
    fn drop(&mut self) {
        if let (Some(txn), Ok(runtime)) = (self.txn.take(), tokio::runtime::Handle::try_current()) {
            let (node, command) = (self.service.node.clone(), kv::Command::Txn(txn));
            // Its compare makes a repeat harmless. If every attempt fails, the key goes with its lease.
            runtime.spawn(async move {
                for _ in 0..WITHDRAWAL_ATTEMPTS {
                    // The caller may have given up because it lost its rights.
                    let principal = node.store().auth().member();
                    if node.write_by(&command, &principal).await.is_ok_and(|outcome| outcome.result.is_ok()) {
                        break;
                    }
                    tokio::time::sleep(WITHDRAWAL_PAUSE).await;
                }
            });
        }
    }
}

impl Service {
    pub async fn lock(self: &Arc<Self>, credential: &Pass, request: LockRequest) -> Result<LockResponse, Status> {
        let campaign = CampaignRequest { name: request.name, lease: request.lease, value: Bytes::new() };
        let CampaignResponse { header, leader } = self.campaign(credential, campaign).await?;
        Ok(LockResponse { header, key: leader.unwrap_or_default().key })
    }

    pub async fn unlock(&self, credential: &Pass, request: UnlockRequest) -> Result<UnlockResponse, Status> {
        let delete = DeleteRangeRequest { key: request.key, ..Default::default() };
        let command = self.check_size(&delete).and(translate::delete(delete)).map(kv::Command::Delete);
        let (revision, _) = self.timed("DeleteRange", self.write(credential, command)).await?;
        Ok(UnlockResponse { header: self.header(revision) })
    }

    pub async fn campaign(
        self: &Arc<Self>,
        credential: &Pass,
        request: CampaignRequest,
    ) -> Result<CampaignResponse, Status> {
        self.check_size(&request).map_err(|error| self.refuse(error))?;
        let CampaignRequest { name, mut lease, value } = request;
        if lease == 0 {
            lease = self.lease_grant(credential, LeaseGrantRequest { ttl: DEFAULT_LEASE_SECONDS, id: 0 }).await?.id;
        }
        // On its own task, so that a caller that hangs up while its key is being written is withdrawn too.
        let joined = tokio::spawn(self.clone().join(credential.clone(), name, lease, value))
            .await
            .unwrap_or(Err(Error::Stopped));
        let (leader, mut withdrawal) = joined.map_err(|error| self.refuse(error))?;
        let revision = self.wait_for_turn(&leader).await.map_err(|error| self.refuse(error))?;
        withdrawal.txn = None;
        let revision = revision.ok_or_else(|| Status::unknown("mutex: session is expired"))?;
        Ok(CampaignResponse { header: self.header(revision), leader: Some(leader) })
    }

    async fn join(
        self: Arc<Self>,
        credential: Pass,
        name: Bytes,
        lease: LeaseId,
        value: Bytes,
    ) -> Result<(LeaderKey, Withdrawal), Error> {
        let sign = if lease < 0 { "-" } else { "" };
        let key = Bytes::from([&name[..], format!("/{sign}{:x}", lease.unsigned_abs()).as_bytes()].concat());
        let put = kv::Put { key: key.clone(), value, lease, want_previous: true, ..kv::Put::default() };
        let (revision, done) =
            self.transact(&credential, Txn { success: vec![Operation::Put(put)], ..Txn::default() }).await?;
        let [Answer::Put(_, applied)] = &done.answers[..] else { unreachable!("a put is answered as one") };
        let rev = applied.previous.first().map_or(revision, |previous| previous.create_revision);
        // A client may call again with the same lease. The earlier call then withdraws nothing, as the key has changed.
        let mut txn = only_if(&key, Target::ModRevision(revision), deletion(&key));
        if rev != revision {
            // The earlier call may have been told that it leads, so this one withdraws only a key that still waits.
            let leads = Compare {
                keys: queue_keys(&name),
                relation: Relation::Greater,
                target: Target::CreateRevision(rev - 1),
            };
            txn = Txn { compares: vec![leads], success: Vec::new(), failure: vec![Operation::Txn(txn)] };
        }
        Ok((LeaderKey { name, key, rev, lease }, Withdrawal { service: self, txn: Some(txn) }))
    }

    /// Returns a revision at which the key led, or `None` if it is gone.
    async fn wait_for_turn(&self, own: &LeaderKey) -> Result<Option<Revision>, Error> {
        let _subscription = self.node.feed().subscribe();
        let before = Query { create_revisions: 0..=own.rev - 1, ..first_by_creation(&own.name, Order::Descending) };
        loop {
            let (revision, mut ahead) = self.query(before.clone()).await?;
            if ahead.key_values.is_empty() {
                // This member may not have heard yet that the key's lease has ended.
                self.node.read_barrier().await?;
            }
            if self.node.store().get(&own.key).is_none_or(|stored| stored.create_revision != own.rev) {
                return Ok(None);
            }
            let Some(ahead) = ahead.key_values.pop() else { return Ok(Some(revision)) };
            tokio::select! {
                _ = self.hub.next_change(KeyRange::single(ahead.key), revision) => {}
                _ = self.hub.next_change(KeyRange::single(own.key.clone()), revision) => {}
            }
        }
    }

    pub async fn proclaim(&self, credential: &Pass, request: ProclaimRequest) -> Result<ProclaimResponse, Status> {
        self.check_size(&request).map_err(|error| self.refuse(error))?;
        let LeaderKey { key, rev, lease, .. } = required_leader_key(request.leader)?;
        // A key that lost its lease would lead for ever.
        let put =
            kv::Put { key: key.clone(), value: request.value, lease, keep_lease: lease == 0, ..kv::Put::default() };
        // No key was created at revision zero, though a missing one compares so.
        let txn = only_if(&key, Target::CreateRevision(if rev == 0 { -1 } else { rev }), Operation::Put(put));
        let (revision, done) = self.timed("Proclaim", self.transact(credential, txn)).await?;
        let response = ProclaimResponse { header: self.header(revision) };
        done.succeeded.then_some(response).ok_or_else(|| Status::unknown("election: not leader"))
    }

    pub async fn resign(&self, credential: &Pass, request: ResignRequest) -> Result<ResignResponse, Status> {
        let LeaderKey { key, rev, .. } = required_leader_key(request.leader)?;
        let txn = only_if(&key, Target::CreateRevision(rev), deletion(&key));
        let (revision, _) = self.timed("Resign", self.transact(credential, txn)).await?;
        Ok(ResignResponse { header: self.header(revision) })
    }

    pub async fn leader(&self, request: LeaderRequest) -> Result<Outline, Status> {
        let read = async {
            self.node.read_barrier().await?;
            self.query(first_by_creation(&request.name, Order::Ascending)).await
        };
        let (revision, mut found) = self.timed("Leader", read).await?;
        let leader = found.key_values.pop().ok_or_else(|| Status::unknown("election: no leader"))?;
        Ok(self.describe_leader((revision, leader)))
    }

    fn describe_leader(&self, (revision, leader): Observed) -> Outline {
        let head = Outline::from(LeaderResponse { header: self.header(revision), kv: None });
        head.read_at(revision).with_message(Field(2, "kv"), lazy_responses::key_value(leader))
    }

    pub fn observe(self: &Arc<Self>, request: LeaderRequest) -> Flow<Outline> {
        let start = (self.clone(), request.name, None, self.node.feed().subscribe());
        let leaders = stream::try_unfold(start, |(service, name, last_sent, subscription)| async move {
            let (revision, leader) =
                service.next_leader(&name, last_sent).await.map_err(|error| service.refuse(error))?;
            let last_sent = Some((revision, leader.clone()));
            let response = service.describe_leader((revision, leader));
            Ok(Some((response, (service, name, last_sent, subscription))))
        });
        leaders.boxed()
    }

    /// The first leader or proclamation after the one that was `last_sent`. It skips only those that are compacted.
    async fn next_leader(&self, name: &[u8], last_sent: Option<Observed>) -> Result<Observed, Error> {
        let (mut seen, last_sent) = last_sent.unzip();
        if seen.is_none() {
            self.freshness.barrier().await?;
        }
        loop {
            let revision = match seen {
                Some(seen) => self.hub.next_change(queue_keys(name), seen).await,
                None => self.revision(),
            };
            let leader =
                match self.query(Query { revision: Some(revision), ..first_by_creation(name, Order::Ascending) }).await
                {
                    Err(Error::Compacted) => continue,
                    found => found?.1.key_values.pop(),
                };
            match leader {
                Some(leader) if last_sent.as_ref() != Some(&leader) => return Ok((revision, leader)),
                _ => seen = Some(revision),
            }
        }
    }
}

type Observed = (Revision, kv::KeyValue);
