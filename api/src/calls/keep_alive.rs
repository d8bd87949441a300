//! The Lease.LeaseKeepAlive stream.
//!
//! A keep-alive is answered as soon as its renewal is committed, if [`kv::Forecast`] can predict the renewal's outcome.
//! The response then does not wait for this member to apply the log entry. From feature level 6 on, it does not wait
//! for the entry to reach this member's log either.

use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryFutureExt, stream};
use kv::{Access, LeaseId, Revision, Rights, Store};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::Status;

use super::leases::{APPLY_WAIT, ttl_left};
use super::renewal_queue::{Renewed, with_head_start};
use super::service::Service;
use super::streams::MessageStream;
use crate::access::credential::Credential;
use crate::errors::Error;
use crate::limits;
use crate::proto::{LeaseKeepAliveRequest, LeaseKeepAliveResponse};

/// How many more times a lease is renewed if its renewal took so long that the remaining TTL rounds to zero.
///
/// After the last attempt the keep-alive gets no response, because a client would take a TTL of zero to mean that the
/// lease has expired. A stream that has never had a response fails with a timeout instead, because closing it harms no
/// other lease.
const MAX_REPEATED_RENEWALS: u32 = 2;

/// The result of renewing some leases.
struct Renewal {
    /// When this member asked for the renewal. The new TTLs started to run no earlier than this.
    requested_at: Instant,
    revision: Revision,
    /// Each lease with its full TTL in seconds, or with zero if the lease does not exist.
    leases: Vec<(LeaseId, i64)>,
}

/// The result of renewing a group of keep-alives that arrived together, on its way back to their stream.
struct Group {
    renewal: Option<Renewal>,
    /// An error that ends the stream, after the responses for `renewal` have been sent.
    refusal: Option<Status>,
    /// How many times the renewal has been repeated for these keep-alives.
    repeats: u32,
    /// The channel on which the stream receives the results that are sent late, out of request order.
    late: mpsc::Sender<Group>,
}

/// A future for the renewal of those leases whose outcome could not be predicted at commit. It resolves when this
/// member has applied the log entry.
type Pending = BoxFuture<'static, Result<Renewal, Error>>;

impl Service {
    /// Serves a stream of keep-alives. The keep-alives that have arrived together are renewed as one group.
    ///
    /// Responses keep the order of the requests, with two exceptions: a lease whose renewal cannot be predicted, and a
    /// lease whose renewal must be repeated. Those responses follow when they are ready, and delay no others.
    pub fn lease_keep_alive(
        self: &Arc<Self>,
        credential: Credential,
        requests: MessageStream<LeaseKeepAliveRequest>,
    ) -> MessageStream<LeaseKeepAliveResponse> {
        let (service, (late, mut late_groups)) = (self.clone(), mpsc::channel(limits::LATE_RENEWAL_GROUPS));
        let groups = requests.ready_chunks(limits::RENEWALS_PER_COMMAND);
        let groups = groups
            .then(move |group| with_head_start(service.clone().renew_group(credential.clone(), group, late.clone())));
        let mut in_order = Some(groups.buffered(limits::RENEWAL_GROUPS_PER_STREAM).boxed());
        let groups = stream::poll_fn(move |context| {
            match in_order.as_mut().map(|in_order| in_order.poll_next_unpin(context)) {
                // The client has sent its last keep-alive. Dropping `in_order` drops the sender of `late_groups`, so
                // the stream ends once the responses that fell behind the others have been delivered.
                Some(Poll::Ready(None)) => in_order = None,
                Some(Poll::Ready(group)) => return Poll::Ready(group),
                Some(Poll::Pending) | None => {}
            }
            late_groups.poll_recv(context)
        });
        let (service, mut has_answered) = (self.clone(), false);
        groups.flat_map(move |group| stream::iter(service.answer_group(group, &mut has_answered))).boxed()
    }

    /// Renews the leases in `requests` that the user may renew. A lease whose outcome is not known at commit is
    /// answered later, through the channel `late`. If that channel is full, the responses for all of `requests` wait
    /// for that lease.
    async fn renew_group(
        self: Arc<Self>,
        credential: Credential,
        requests: Vec<Result<LeaseKeepAliveRequest, Status>>,
        late: mpsc::Sender<Group>,
    ) -> Group {
        let mut leases: Vec<LeaseId> = requests.iter().map_while(|request| Some(request.as_ref().ok()?.id)).collect();
        let denied =
            self.retain_permitted(&credential, &mut leases).await.err().map(|error| self.refuse(error.in_stream()));
        let refusal = denied.or(requests.into_iter().find_map(Result::err));
        let group = Group { renewal: None, refusal, repeats: 0, late };
        if leases.is_empty() {
            return group;
        }
        let renewal = match (self.renew(leases).await, group.late.clone().try_reserve_owned()) {
            (Ok((renewal, Some(pending))), Ok(permit)) => {
                let rest = Group { renewal: None, refusal: None, repeats: 0, late: group.late.clone() };
                self.answer_late(permit, rest, pending);
                Ok(renewal)
            }
            (Ok((renewal, pending)), _) => complete(renewal, pending).await,
            (Err(error), _) => Err(error),
        };
        self.finish_group(group, renewal)
    }

    /// Stores the result of a renewal in its group.
    fn finish_group(&self, group: Group, renewal: Result<Renewal, Error>) -> Group {
        match renewal {
            Ok(renewal) => Group { renewal: Some(renewal), ..group },
            Err(error) => Group { refusal: Some(self.refuse(error)), ..group },
        }
    }

    /// Spawns a task that waits for the renewal `pending`, and then sends its result to the stream, out of request
    /// order.
    fn answer_late(self: &Arc<Self>, permit: mpsc::OwnedPermit<Group>, group: Group, pending: Pending) {
        let service = self.clone();
        tokio::spawn(async move { permit.send(service.finish_group(group, pending.await)) });
    }

    /// Removes from `leases` those that the user may not renew, and returns the denial if there is one. The other
    /// leases are still renewed, so that they do not expire because of a forbidden one.
    async fn retain_permitted(&self, credential: &Credential, leases: &mut Vec<LeaseId>) -> Result<(), Error> {
        let allows = |rights: Rights<'_>, store: &Store, lease| rights.lease(Access::Write, store, lease);
        let all = |rights: Rights<'_>, store: &Store| leases.iter().try_for_each(|&lease| allows(rights, store, lease));
        let result = self.principal_of(credential, all).await.map(drop);
        if result.is_err() {
            let store = self.node.store();
            let rights = credential.rights(store.auth());
            leases.retain(|&lease| rights.and_then(|rights| allows(rights, &store, lease)).is_ok());
        }
        result
    }

    /// Commits a renewal, and waits up to `APPLY_WAIT` for this member to apply it. Returns the leases whose outcome is
    /// known by then, and a future for the others if there are any.
    async fn renew(&self, leases: Vec<LeaseId>) -> Result<(Renewal, Option<Pending>), Error> {
        let requested_at = Instant::now();
        let Renewed { predicted, mut applied } = self.renewals.commit(leases.clone()).await?;
        let is_certain = predicted.iter().all(Option::is_some);
        match timeout(APPLY_WAIT, &mut applied).await {
            Ok(Ok((revision, seconds))) => {
                let leases = leases.into_iter().zip(seconds).collect();
                return Ok((Renewal { requested_at, revision, leases }, None));
            }
            Ok(Err(error)) if !is_certain => return Err(error),
            _ => {}
        }
        let certain = leases.iter().zip(&predicted).filter_map(|(&lease, &seconds)| Some((lease, seconds?))).collect();
        let rest = move |(revision, seconds)| {
            let all = leases.into_iter().zip(seconds).zip(predicted);
            let leases = all.filter(|(_, prediction)| prediction.is_none()).map(|(lease, _)| lease).collect();
            Renewal { requested_at, revision, leases }
        };
        let pending = (!is_certain).then(|| applied.map_ok(rest).boxed());
        Ok((Renewal { requested_at, revision: self.revision(), leases: certain }, pending))
    }

    /// Renews the leases, and waits until the outcome is known for all of them.
    async fn renew_all(&self, leases: Vec<LeaseId>) -> Result<Renewal, Error> {
        let (renewal, pending) = self.renew(leases).await?;
        complete(renewal, pending).await
    }

    /// Renews one lease, and returns its remaining TTL in seconds.
    pub(super) async fn renew_one(&self, lease: LeaseId) -> Result<i64, Error> {
        let Renewal { requested_at, leases, .. } = self.renew_all(vec![lease]).await?;
        Ok(leases.first().map_or(0, |&(_, seconds)| ttl_left(seconds, requested_at.elapsed())))
    }

    /// Turns the result of a renewal into responses, and renews again any lease whose TTL ran out while the renewal was
    /// in progress. This function runs just before the responses are sent, so that the reported TTLs account for all
    /// earlier delays.
    fn answer_group(
        self: &Arc<Self>,
        group: Group,
        has_answered: &mut bool,
    ) -> Vec<Result<LeaseKeepAliveResponse, Status>> {
        let Group { renewal, mut refusal, repeats, late } = group;
        let (mut responses, mut used_up) = (Vec::new(), Vec::new());
        if let Some(Renewal { requested_at, revision, leases }) = renewal {
            let (header, waited) = (self.header(revision), requested_at.elapsed());
            let latency = self.metrics.request_latency.with_label_values(&["LeaseKeepAlive"]);
            for (id, seconds) in leases {
                latency.observe(waited.as_secs_f64());
                match ttl_left(seconds, waited) {
                    0 if seconds > 0 => used_up.push(id),
                    ttl => responses.push(Ok(LeaseKeepAliveResponse { header, id, ttl })),
                }
            }
        }
        *has_answered |= !responses.is_empty();
        if !used_up.is_empty() && repeats == MAX_REPEATED_RENEWALS && !*has_answered {
            refusal = refusal.or_else(|| Some(self.refuse(Error::TimedOut)));
        } else if !used_up.is_empty()
            && repeats < MAX_REPEATED_RENEWALS
            && let Ok(permit) = late.clone().try_reserve_owned()
        {
            let (service, group) = (self.clone(), Group { renewal: None, refusal: None, repeats: repeats + 1, late });
            self.answer_late(permit, group, async move { service.renew_all(used_up).await }.boxed());
        }
        responses.extend(refusal.map(Err));
        responses
    }
}

/// Waits for the `pending` leases, if there are any, and adds them to `renewal`.
async fn complete(mut renewal: Renewal, pending: Option<Pending>) -> Result<Renewal, Error> {
    if let Some(pending) = pending {
        let rest = pending.await?;
        renewal.leases.extend(rest.leases);
        renewal.revision = rest.revision;
    }
    Ok(renewal)
}
