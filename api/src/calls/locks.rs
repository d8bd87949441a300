//! The Lock and Election calls.
//!
//! A lock or an election is a queue of leased keys named `NAME/LEASE`. The key that was created first holds the lock,
//! or is the leader. Client libraries that build locks from txns use the same keys, so a lock taken through such a
//! library and a lock taken through these calls exclude each other.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use kv::{Answer, Compare, KeyRange, LeaseId, Operation, Order, Query, Relation, Revision, SortBy, Target, Txn};
use tonic::Status;

use super::service::Service;
use super::streams::MessageStream;
use super::{lazy_responses, translate};
use crate::access::credential::Credential;
use crate::encoding::{Field, LazyResponse};
use crate::errors::Error;
use crate::proto::*;

/// The TTL of the lease that is granted for a client that gives none. Nothing renews that lease.
const DEFAULT_LEASE_SECONDS: i64 = 60;

/// How many times a member tries to delete the queue key of a client that stopped waiting for a lock or an election.
/// The attempts last an hour or more, because clients mostly give up during an outage, and the key's lease may outlive
/// the outage.
const WITHDRAWAL_ATTEMPTS: u32 = 3600;
const WITHDRAWAL_PAUSE: Duration = Duration::from_secs(1);

/// Returns the range of keys that form the queue of the lock or election `name`.
pub(super) fn queue_keys(name: &[u8]) -> KeyRange {
    KeyRange::prefix([name, b"/"].concat().into())
}

/// Returns a query for the oldest key of a queue if `order` is ascending, or for the newest if it is descending.
fn first_by_creation(name: &[u8], order: Order) -> Query {
    Query { sort_by: SortBy::CreateRevision, order: Some(order), limit: Some(1), ..Query::new(queue_keys(name)) }
}

/// Returns a txn that runs `operation` only if `key` matches `target`.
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

/// A guard that deletes a client's key from the queue if the client's call is dropped while it waits.
struct Withdrawal {
    service: Arc<Service>,
    /// The txn that deletes the key. It is set to `None` once the client has stopped waiting in the normal way, and the
    /// guard then does nothing.
    txn: Option<Txn>,
}

impl Drop for Withdrawal {
    fn drop(&mut self) {
        if let (Some(txn), Ok(runtime)) = (self.txn.take(), tokio::runtime::Handle::try_current()) {
            let (node, command) = (self.service.node.clone(), kv::Command::Txn(txn));
            // The txn compares the key's revision, so running it twice is harmless. If every attempt fails, the key is
            // deleted when its lease expires.
            runtime.spawn(async move {
                for _ in 0..WITHDRAWAL_ATTEMPTS {
                    // The member deletes the key with its own rights and not the user's, because the call may have been
                    // cancelled precisely because the user lost the right to that key.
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
    pub async fn lock(self: &Arc<Self>, credential: &Credential, request: LockRequest) -> Result<LockResponse, Status> {
        let campaign = CampaignRequest { name: request.name, lease: request.lease, value: Bytes::new() };
        let CampaignResponse { header, leader } = self.campaign(credential, campaign).await?;
        Ok(LockResponse { header, key: leader.unwrap_or_default().key })
    }

    pub async fn unlock(&self, credential: &Credential, request: UnlockRequest) -> Result<UnlockResponse, Status> {
        let delete = DeleteRangeRequest { key: request.key, ..Default::default() };
        let command = self.check_size(&delete).and(translate::delete(delete)).map(kv::Command::Delete);
        let (revision, _) = self.timed("DeleteRange", self.write(credential, command)).await?;
        Ok(UnlockResponse { header: self.header(revision) })
    }

    /// Adds the client's key to the queue, and waits until that key is the first.
    pub async fn campaign(
        self: &Arc<Self>,
        credential: &Credential,
        request: CampaignRequest,
    ) -> Result<CampaignResponse, Status> {
        self.check_size(&request).map_err(|error| self.refuse(error))?;
        let CampaignRequest { name, mut lease, value } = request;
        if lease == 0 {
            lease = self.lease_grant(credential, LeaseGrantRequest { ttl: DEFAULT_LEASE_SECONDS, id: 0 }).await?.id;
        }
        // The key is written on a separate task. If the client disconnects during the write, that task still finishes
        // and drops the guard that deletes the key.
        let joined = tokio::spawn(self.clone().join(credential.clone(), name, lease, value)).await;
        let (leader, mut withdrawal) = joined.unwrap_or(Err(Error::Stopped)).map_err(|error| self.refuse(error))?;
        let revision = self.wait_for_turn(&leader).await.map_err(|error| self.refuse(error))?;
        withdrawal.txn = None;
        let revision = revision.ok_or_else(|| Status::unknown("mutex: session is expired"))?;
        Ok(CampaignResponse { header: self.header(revision), leader: Some(leader) })
    }

    /// Writes the client's key into the queue of a lock or an election. Returns the key, and a guard that deletes the
    /// key if the call is cancelled.
    async fn join(
        self: Arc<Self>,
        credential: Credential,
        name: Bytes,
        lease: LeaseId,
        value: Bytes,
    ) -> Result<(LeaderKey, Withdrawal), Error> {
        let sign = if lease < 0 { "-" } else { "" };
        let key = Bytes::from([&name[..], format!("/{sign}{:x}", lease.unsigned_abs()).as_bytes()].concat());
        let put = kv::Put { key: key.clone(), value, lease, want_previous: true, ..kv::Put::default() };
        let (revision, done) =
            self.transact(&credential, Txn { success: vec![Operation::Put(put)], ..Txn::default() }).await?;
        let [Answer::Put(_, applied)] = &done.answers[..] else {
            unreachable!("a txn with one put has one put result")
        };
        let rev = applied.previous.first().map_or(revision, |previous| previous.create_revision);
        // A client may call again with the same lease, which rewrites the key. This compare then stops the earlier call
        // from deleting the key that the later call waits on.
        let mut txn = only_if(&key, Target::ModRevision(revision), deletion(&key));
        if rev != revision {
            // The key was created by an earlier call, which may have told the client that it holds the lock. If this
            // call is cancelled, it therefore deletes the key only if an older key is still ahead in the queue.
            let target = Target::CreateRevision(rev - 1);
            let leads = Compare { keys: queue_keys(&name), relation: Relation::Greater, target };
            txn = Txn { compares: vec![leads], success: Vec::new(), failure: vec![Operation::Txn(txn)] };
        }
        Ok((LeaderKey { name, key, rev, lease }, Withdrawal { service: self, txn: Some(txn) }))
    }

    /// Waits until `own` is the oldest key in its queue. Returns a revision at which that was true, or `None` if the
    /// key has been deleted.
    async fn wait_for_turn(&self, own: &LeaderKey) -> Result<Option<Revision>, Error> {
        let _subscription = self.node.feed().subscribe();
        let before = Query { create_revisions: 0..=own.rev - 1, ..first_by_creation(&own.name, Order::Descending) };
        loop {
            let (revision, mut ahead) = self.query(before.clone()).await?;
            if ahead.records.is_empty() {
                // The key seems to be first, but its lease may have expired in an entry that this member has not
                // applied yet.
                self.node.read_barrier().await?;
            }
            if self.node.store().get(&own.key).is_none_or(|stored| stored.create_revision != own.rev) {
                return Ok(None);
            }
            let Some(ahead) = ahead.records.pop() else { return Ok(Some(revision)) };
            tokio::select! {
                _ = self.hub.next_change(KeyRange::single(Bytes::copy_from_slice(&ahead.key)), revision) => {}
                _ = self.hub.next_change(KeyRange::single(own.key.clone()), revision) => {}
            }
        }
    }

    /// Replaces the value of the leader's key, provided that the key still exists.
    pub async fn proclaim(
        &self,
        credential: &Credential,
        request: ProclaimRequest,
    ) -> Result<ProclaimResponse, Status> {
        self.check_size(&request).map_err(|error| self.refuse(error))?;
        let LeaderKey { key, rev, lease, .. } = required_leader_key(request.leader)?;
        // A request that names no lease keeps the key's lease, because a key without a lease would stay the leader for
        // ever.
        let put =
            kv::Put { key: key.clone(), value: request.value, lease, keep_lease: lease == 0, ..kv::Put::default() };
        // A missing key compares as created at revision 0. A `rev` of 0 is therefore replaced by -1, which matches
        // nothing.
        let txn = only_if(&key, Target::CreateRevision(if rev == 0 { -1 } else { rev }), Operation::Put(put));
        let (revision, done) = self.timed("Proclaim", self.transact(credential, txn)).await?;
        let response = ProclaimResponse { header: self.header(revision) };
        done.succeeded.then_some(response).ok_or_else(|| Status::unknown("election: not leader"))
    }

    pub async fn resign(&self, credential: &Credential, request: ResignRequest) -> Result<ResignResponse, Status> {
        let LeaderKey { key, rev, .. } = required_leader_key(request.leader)?;
        let txn = only_if(&key, Target::CreateRevision(rev), deletion(&key));
        let (revision, _) = self.timed("Resign", self.transact(credential, txn)).await?;
        Ok(ResignResponse { header: self.header(revision) })
    }

    pub async fn leader(&self, request: LeaderRequest) -> Result<LazyResponse, Status> {
        let read = async {
            self.node.read_barrier().await?;
            self.query(first_by_creation(&request.name, Order::Ascending)).await
        };
        let (revision, mut found) = self.timed("Leader", read).await?;
        let leader = found.records.pop().ok_or_else(|| Status::unknown("election: no leader"))?;
        Ok(self.describe_leader((revision, leader)))
    }

    fn describe_leader(&self, (revision, leader): Observed) -> LazyResponse {
        let head = LazyResponse::from(LeaderResponse { header: self.header(revision), kv: None });
        head.read_at(revision).with_message(Field(2, "kv"), lazy_responses::key_value(&leader))
    }

    /// Streams the current leader of an election, and then each new leader or proclaimed value.
    pub fn observe(self: &Arc<Self>, request: LeaderRequest) -> MessageStream<LazyResponse> {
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

    /// Waits for the first leader or proclaimed value after `last_sent`. A change is skipped only if its revision has
    /// been compacted.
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
            let query = Query { revision: Some(revision), ..first_by_creation(name, Order::Ascending) };
            let leader = match self.query(query).await {
                Err(Error::Compacted) => continue,
                found => found?.1.records.pop(),
            };
            match leader {
                Some(leader) if last_sent.as_ref() != Some(&leader) => return Ok((revision, leader)),
                _ => seen = Some(revision),
            }
        }
    }
}

/// The leader's key and value, with the revision at which they were read.
type Observed = (Revision, Arc<kv::Record>);
