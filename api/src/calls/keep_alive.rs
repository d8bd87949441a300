//! The stream of Lease.LeaseKeepAlive.
//!
//! A keep-alive is answered once its renewal is committed, if the outcome is certain by then: see [`kv::Forecast`]. It
//! waits neither for this member's applier nor, from feature level 6 on, for this member's log.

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
use super::streams::Flow;
use crate::access::credential::Pass;
use crate::errors::Error;
use crate::limits;
use crate::proto::{LeaseKeepAliveRequest, LeaseKeepAliveResponse};

/// A lease is renewed again, up to this often, while its renewal takes so long that no second is left to promise. After
/// that its keep-alive gets no answer, because clients would read a TTL of zero as the end of the lease. A stream that has
/// had no answer at all then fails, as no other lease depends on it.
const MAX_REPEATED_RENEWALS: u32 = 2;

/// What a renewal did to some leases.
struct Renewal {
    /// The countdowns started no earlier than this.
    requested_at: Instant,
    revision: Revision,
    /// Each lease with its whole TTL, or with zero if it does not exist.
    leases: Vec<(LeaseId, i64)>,
}

/// What a stream gets for one group of keep-alives.
struct Group {
    renewal: Option<Renewal>,
    /// It ends the stream, after the answers of the renewal.
    refusal: Option<Status>,
    /// How often these leases have been renewed again for the same keep-alives.
    repeats: u32,
    /// The way back to the stream, for answers that follow out of order.
    late: mpsc::Sender<Group>,
}

/// The renewal of the leases whose fate only the applier can tell.
type Pending = BoxFuture<'static, Result<Renewal, Error>>;

impl Service {
    /// All the keep-alives that have arrived on a stream are one group. They are answered in their order, but for a
    /// lease whose fate only the applier can tell, or that must be renewed again: that answer follows when it is known,
    /// and holds up no other.
    pub fn lease_keep_alive(
        self: &Arc<Self>,
        credential: Pass,
        requests: Flow<LeaseKeepAliveRequest>,
    ) -> Flow<LeaseKeepAliveResponse> {
        let (service, (late, mut late_groups)) = (self.clone(), mpsc::channel(limits::LATE_RENEWAL_GROUPS));
        let groups = requests.ready_chunks(limits::RENEWALS_PER_COMMAND);
        let groups = groups
            .then(move |group| with_head_start(service.clone().renew_group(credential.clone(), group, late.clone())));
        let mut in_order = Some(groups.buffered(limits::RENEWAL_GROUPS_PER_STREAM).boxed());
        let groups = stream::poll_fn(move |context| {
            match in_order.as_mut().map(|in_order| in_order.poll_next_unpin(context)) {
                // This drops the last sender but those of answers that are still due.
                Some(Poll::Ready(None)) => in_order = None,
                Some(Poll::Ready(group)) => return Poll::Ready(group),
                Some(Poll::Pending) | None => {}
            }
            late_groups.poll_recv(context)
        });
        let (service, mut has_answered) = (self.clone(), false);
        groups.flat_map(move |group| stream::iter(service.answer_group(group, &mut has_answered))).boxed()
    }

    async fn renew_group(
        self: Arc<Self>,
        credential: Pass,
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
                self.answer_late(
                    permit,
                    Group { renewal: None, refusal: None, repeats: 0, late: group.late.clone() },
                    pending,
                );
                Ok(renewal)
            }
            (Ok((renewal, pending)), _) => complete(renewal, pending).await,
            (Err(error), _) => Err(error),
        };
        self.finish_group(group, renewal)
    }

    fn finish_group(&self, group: Group, renewal: Result<Renewal, Error>) -> Group {
        match renewal {
            Ok(renewal) => Group { renewal: Some(renewal), ..group },
            Err(error) => Group { refusal: Some(self.refuse(error)), ..group },
        }
    }

    fn answer_late(self: &Arc<Self>, permit: mpsc::OwnedPermit<Group>, group: Group, pending: Pending) {
        let service = self.clone();
        tokio::spawn(async move { permit.send(service.finish_group(group, pending.await)) });
    }

    /// Drops the leases that the user may not renew, and says why. The rest of its leases must not end for those.
    async fn retain_permitted(&self, credential: &Pass, leases: &mut Vec<LeaseId>) -> Result<(), Error> {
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

    /// Returns once the renewal is committed, with the leases whose fate is known, and the way to the fate of any others.
    async fn renew(&self, leases: Vec<LeaseId>) -> Result<(Renewal, Option<Pending>), Error> {
        let requested_at = Instant::now();
        let Renewed { predicted, mut applied } = self.renewals.commit(leases.clone()).await?;
        let is_certain = predicted.iter().all(Option::is_some);
        match timeout(APPLY_WAIT, &mut applied).await {
            Ok(Ok((revision, seconds))) => {
                return Ok((
                    Renewal { requested_at, revision, leases: leases.into_iter().zip(seconds).collect() },
                    None,
                ));
            }
            Ok(Err(error)) if !is_certain => return Err(error),
            _ => {}
        }
        let certain = leases.iter().zip(&predicted).filter_map(|(&lease, &seconds)| Some((lease, seconds?))).collect();
        let rest = move |(revision, seconds)| {
            let all = leases.into_iter().zip(seconds).zip(predicted);
            Renewal {
                requested_at,
                revision,
                leases: all.filter(|(_, prediction)| prediction.is_none()).map(|(lease, _)| lease).collect(),
            }
        };
        let pending = (!is_certain).then(|| applied.map_ok(rest).boxed());
        Ok((Renewal { requested_at, revision: self.revision(), leases: certain }, pending))
    }

    async fn renew_all(&self, leases: Vec<LeaseId>) -> Result<Renewal, Error> {
        let (renewal, pending) = self.renew(leases).await?;
        complete(renewal, pending).await
    }

    /// Renews one lease, and returns the seconds that it has left then.
    pub(super) async fn renew_one(&self, lease: LeaseId) -> Result<i64, Error> {
        let Renewal { requested_at, leases, .. } = self.renew_all(vec![lease]).await?;
        Ok(leases.first().map_or(0, |&(_, seconds)| ttl_left(seconds, requested_at.elapsed())))
    }

    /// It runs as the answers leave, so that their TTLs allow for every wait before that.
    fn answer_group(
        self: &Arc<Self>,
        group: Group,
        has_answered: &mut bool,
    ) -> Vec<Result<LeaseKeepAliveResponse, Status>> {
        let Group { renewal, mut refusal, repeats, late } = group;
        let (mut answers, mut used_up) = (Vec::new(), Vec::new());
        if let Some(Renewal { requested_at, revision, leases }) = renewal {
            let (header, waited) = (self.header(revision), requested_at.elapsed());
            let latency = self.metrics.request_latency.with_label_values(&["LeaseKeepAlive"]);
            for (id, seconds) in leases {
                latency.observe(waited.as_secs_f64());
                match ttl_left(seconds, waited) {
                    0 if seconds > 0 => used_up.push(id),
                    ttl => answers.push(Ok(LeaseKeepAliveResponse { header, id, ttl })),
                }
            }
        }
        *has_answered |= !answers.is_empty();
        if !used_up.is_empty() && repeats == MAX_REPEATED_RENEWALS && !*has_answered {
            refusal = refusal.or_else(|| Some(self.refuse(Error::TimedOut)));
        } else if !used_up.is_empty()
            && repeats < MAX_REPEATED_RENEWALS
            && let Ok(permit) = late.clone().try_reserve_owned()
        {
            let (service, group) = (self.clone(), Group { renewal: None, refusal: None, repeats: repeats + 1, late });
            self.answer_late(permit, group, async move { service.renew_all(used_up).await }.boxed());
        }
        answers.extend(refusal.map(Err));
        answers
    }
}

/// Waits for the fate of the leases that are pending, if any are.
async fn complete(mut renewal: Renewal, pending: Option<Pending>) -> Result<Renewal, Error> {
    if let Some(pending) = pending {
        let rest = pending.await?;
        renewal.leases.extend(rest.leases);
        renewal.revision = rest.revision;
    }
    Ok(renewal)
}
