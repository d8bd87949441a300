//! The stream of Lease.LeaseKeepAlive.
//!
//! A keep-alive is answered once its renewal is committed, if the outcome is certain by then: see [`kv::Forecast`]. It
//! waits neither for this member's applier nor, from feature level 6 on, for this member's log.

use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryFutureExt, stream};
use kv::{Access, LeaseId, Revision, Rights, Store};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::Status;

use super::leases::{APPLY_PATIENCE, seconds_left};
use super::renewals::{Renewed, with_head_start};
use super::service::Service;
use super::streams::Flow;
use crate::access::pass::Pass;
use crate::errors::Error;
use crate::limits;
use crate::proto::{LeaseKeepAliveRequest, LeaseKeepAliveResponse};

/// A lease is renewed again, up to this often, while its renewal takes so long that no second is left to promise.
const FURTHER_RENEWALS: u32 = 2;

/// What a renewal did to some leases.
pub(super) struct Renewal {
    /// The countdowns started no earlier than this.
    pub asked: Instant,
    pub revision: Revision,
    /// Each lease with its whole TTL, or with zero if it does not exist.
    pub leases: Vec<(LeaseId, i64)>,
}

/// What a stream gets for one group of keep-alives: their renewal, and then the refusal that ends the stream, if any.
type Group = (Option<Renewal>, Option<Status>);

/// The renewal of the leases whose fate only the applier can tell.
type Pending = BoxFuture<'static, Result<Renewal, Error>>;

impl Service {
    /// All the keep-alives that have arrived on a stream are one group. They are answered in their order, but for a
    /// lease whose fate only the applier can tell: that answer follows when it is known, and holds up no other.
    pub fn lease_keep_alive(
        self: &Arc<Self>,
        pass: Pass,
        requests: Flow<LeaseKeepAliveRequest>,
    ) -> Flow<LeaseKeepAliveResponse> {
        let (service, (late, mut late_groups)) = (self.clone(), mpsc::channel(limits::LATE_RENEWAL_GROUPS));
        let groups = requests.ready_chunks(limits::RENEWALS_PER_COMMAND);
        let groups =
            groups.then(move |group| with_head_start(service.clone().renew_group(pass.clone(), group, late.clone())));
        let mut prompt = Some(groups.buffered(limits::RENEWAL_GROUPS_PER_STREAM).boxed());
        let groups = stream::poll_fn(move |context| {
            match prompt.as_mut().map(|prompt| prompt.poll_next_unpin(context)) {
                // This drops the last sender but those of answers that are still due.
                Some(Poll::Ready(None)) => prompt = None,
                Some(Poll::Ready(group)) => return Poll::Ready(group),
                Some(Poll::Pending) | None => {}
            }
            late_groups.poll_recv(context)
        });
        let service = self.clone();
        groups.then(move |group| service.clone().answer_group(group)).flat_map(stream::iter).boxed()
    }

    async fn renew_group(
        self: Arc<Self>,
        pass: Pass,
        requests: Vec<Result<LeaseKeepAliveRequest, Status>>,
        late: mpsc::Sender<Group>,
    ) -> Group {
        let mut leases: Vec<LeaseId> = requests.iter().map_while(|request| Some(request.as_ref().ok()?.id)).collect();
        let denied = self.keep_allowed(&pass, &mut leases).await.err().map(|error| self.refuse(error.in_stream()));
        let refusal = denied.or(requests.into_iter().find_map(Result::err));
        if leases.is_empty() {
            return (None, refusal);
        }
        let renewal = match (self.renew(leases).await, late.try_reserve_owned()) {
            (Ok((renewal, Some(pending))), Ok(place)) => {
                let service = self.clone();
                tokio::spawn(async move { place.send(service.group_of(pending.await, None)) });
                Ok(renewal)
            }
            (Ok((renewal, pending)), _) => complete(renewal, pending).await,
            (Err(error), _) => Err(error),
        };
        self.group_of(renewal, refusal)
    }

    fn group_of(&self, renewal: Result<Renewal, Error>, refusal: Option<Status>) -> Group {
        renewal.map_or_else(|error| (None, Some(self.refuse(error))), |renewal| (Some(renewal), refusal))
    }

    /// Drops the leases that the user may not renew, and says why. The rest of its leases must not end for those.
    async fn keep_allowed(&self, pass: &Pass, leases: &mut Vec<LeaseId>) -> Result<(), Error> {
        let allows = |rights: Rights<'_>, store: &Store, lease| rights.lease(Access::Write, store, lease);
        let all = |rights: Rights<'_>, store: &Store| leases.iter().try_for_each(|&lease| allows(rights, store, lease));
        let verdict = self.author_of(pass, all).await.map(drop);
        if verdict.is_err() {
            let store = self.node.store();
            let rights = pass.rights(store.auth());
            leases.retain(|&lease| rights.and_then(|rights| allows(rights, &store, lease)).is_ok());
        }
        verdict
    }

    /// Returns once the renewal is committed, with the leases whose fate is known, and the way to the fate of any others.
    async fn renew(&self, leases: Vec<LeaseId>) -> Result<(Renewal, Option<Pending>), Error> {
        let asked = Instant::now();
        let Renewed { predicted, mut applied } = self.renewals.commit(leases.clone()).await?;
        let is_certain = predicted.iter().all(Option::is_some);
        match timeout(APPLY_PATIENCE, &mut applied).await {
            Ok(Ok((revision, seconds))) => {
                return Ok((Renewal { asked, revision, leases: leases.into_iter().zip(seconds).collect() }, None));
            }
            Ok(Err(error)) if !is_certain => return Err(error),
            _ => {}
        }
        let certain = leases.iter().zip(&predicted).filter_map(|(&lease, &seconds)| Some((lease, seconds?))).collect();
        let rest = move |(revision, seconds)| {
            let all = leases.into_iter().zip(seconds).zip(predicted);
            Renewal {
                asked,
                revision,
                leases: all.filter(|(_, told)| told.is_none()).map(|(lease, _)| lease).collect(),
            }
        };
        let pending = (!is_certain).then(|| applied.map_ok(rest).boxed());
        Ok((Renewal { asked, revision: self.revision(), leases: certain }, pending))
    }

    /// Replaces each whole TTL by the seconds that are left of it now. Clients read zero as the end of a lease, so if a
    /// lease lives and has under a second left, the group is first renewed again.
    pub(super) async fn with_seconds_left(&self, mut renewal: Renewal) -> Result<Renewal, Error> {
        for renewed_again in 0..=FURTHER_RENEWALS {
            let waited = renewal.asked.elapsed();
            let left = |seconds: i64| seconds_left(Duration::from_secs(seconds.max(0).unsigned_abs()), waited);
            if renewal.leases.iter().all(|&(_, seconds)| seconds <= 0 || left(seconds) > 0) {
                renewal.leases.iter_mut().for_each(|(_, seconds)| *seconds = left(*seconds));
                return Ok(renewal);
            }
            if renewed_again < FURTHER_RENEWALS {
                let (again, pending) = self.renew(renewal.leases.iter().map(|&(lease, _)| lease).collect()).await?;
                renewal = complete(again, pending).await?;
            }
        }
        Err(Error::TimedOut)
    }

    async fn answer_group(self: Arc<Self>, (renewal, refusal): Group) -> Vec<Result<LeaseKeepAliveResponse, Status>> {
        let mut answers = Vec::new();
        if let Some(renewal) = renewal {
            let asked = renewal.asked;
            let Renewal { revision, leases, .. } = match self.with_seconds_left(renewal).await {
                Ok(renewal) => renewal,
                Err(error) => return vec![Err(self.refuse(error))],
            };
            let (header, taken) = (self.header(revision), asked.elapsed().as_secs_f64());
            let latency = self.metrics.request_latency.with_label_values(&["LeaseKeepAlive"]);
            leases.iter().for_each(|_| latency.observe(taken));
            answers.extend(leases.into_iter().map(|(id, ttl)| Ok(LeaseKeepAliveResponse { header, id, ttl })));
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
