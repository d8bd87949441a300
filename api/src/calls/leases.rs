//! The Lease calls, and the task that proposes the leader's ticks.
//!
//! Grants, keep-alives and ticks go on while a long write is being applied: each is answered once it is committed, if
//! its outcome is certain by then. See [`kv::Forecast`].

use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use actors::Committed;
use futures_util::{StreamExt, stream};
use kv::{Access, Author, Command, Detail, LeaseId, Prediction, Revision, Rights, Store, Ticker};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::Status;

use super::outlines::header_at;
use super::renewals::Renewed;
use super::scans::Length;
use super::service::Service;
use super::streams::Flow;
use super::translate::require;
use crate::access::pass::Pass;
use crate::encoding::{Field, Outline};
use crate::errors::Error;
use crate::limits;
use crate::proto::{
    LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveRequest, LeaseKeepAliveResponse, LeaseLeasesRequest,
    LeaseLeasesResponse, LeaseRevokeRequest, LeaseRevokeResponse, LeaseStatus, LeaseTimeToLiveRequest,
    LeaseTimeToLiveResponse,
};

/// If a committed command on leases is not applied within this time, it is answered from its prediction.
const APPLY_PATIENCE: Duration = Duration::from_millis(20);

type KeptAlive = Vec<Result<LeaseKeepAliveResponse, Status>>;

impl Service {
    pub async fn lease_grant(&self, pass: &Pass, request: LeaseGrantRequest) -> Result<LeaseGrantResponse, Status> {
        self.timed("LeaseGrant", async {
            require(request.ttl <= limits::LEASE_SECONDS, Error::LeaseTooLong)?;
            let ttl = request.ttl.max((1.5 * self.node.election_timeout().as_secs_f64()).ceil() as i64);
            let id = if request.id == 0 { rand::random_range(1..=LeaseId::MAX) } else { request.id };
            require(!self.is_full(), Error::NoSpace)?;
            let command = &Command::Grant { lease: id, seconds: ttl };
            let send = |author| async move {
                let committed = self.node.commit(command, &author).await?;
                let is_certain = committed.prediction == Prediction::Granted;
                Ok(match outcome(committed, is_certain).await? {
                    Some(outcome) => outcome.result.map(|_| outcome.revision)?,
                    None => self.revision(),
                })
            };
            let revision = self.propose(pass, command, send).await?;
            Ok(LeaseGrantResponse { header: self.header(revision), id, ttl, error: String::new() })
        })
        .await
    }

    pub async fn lease_revoke(&self, pass: &Pass, request: LeaseRevokeRequest) -> Result<LeaseRevokeResponse, Status> {
        let (revision, _) = self.timed("LeaseRevoke", self.write(pass, Ok(Command::Revoke(request.id)))).await?;
        Ok(LeaseRevokeResponse { header: self.header(revision) })
    }

    pub async fn lease_time_to_live(&self, pass: &Pass, request: LeaseTimeToLiveRequest) -> Result<Outline, Status> {
        self.timed("LeaseTimeToLive", async {
            self.node.read_barrier().await?;
            let (LeaseTimeToLiveRequest { id, keys: want_keys }, header) = (request, self.header(0));
            let pass = pass.clone();
            let look = move |store: &Store| {
                let rights = pass.rights(store.auth())?;
                if want_keys {
                    rights.lease(Access::Read, store, id)?;
                }
                let left = store.time_to_live(id);
                let (ttl, granted_ttl) =
                    left.map_or((-1, 0), |left| (left.remaining.as_secs() as i64, left.granted_seconds));
                let head = LeaseTimeToLiveResponse {
                    header: header_at(header, store),
                    id,
                    ttl,
                    granted_ttl,
                    keys: Vec::new(),
                };
                let keys: Vec<_> = if want_keys { store.leased_keys(id).collect() } else { Vec::new() };
                let bytes = keys.iter().map(|key| key.len()).sum();
                Ok(Outline::from(head).with_list(Field(5, "keys"), (keys, bytes), |key| Outline::of_bytes(key.clone())))
            };
            if want_keys { self.scan_for_answer(Length::Long, look).await } else { look(&self.node.store()) }
        })
        .await
    }

    pub async fn lease_leases(&self, pass: &Pass, _: LeaseLeasesRequest) -> Result<Outline, Status> {
        self.timed("LeaseLeases", async {
            self.node.read_barrier().await?;
            let (header, pass) = (self.header(0), pass.clone());
            self.scan_for_answer(Length::Long, move |store| {
                let rights = pass.rights(store.auth())?;
                let leases = store.leases().filter(|&lease| rights.may_list(store, lease)).collect();
                let head = Outline::from(LeaseLeasesResponse { header: header_at(header, store), leases: Vec::new() });
                Ok(head.with_list(Field(2, "leases"), (leases, 0), |&id| LeaseStatus { id }.into()))
            })
            .await
        })
        .await
    }

    /// All the keep-alives that have arrived on a stream are one group. They are answered in their order, but for a
    /// lease whose fate only the applier can tell: that answer follows when it is known, and holds up no other.
    pub fn lease_keep_alive(
        self: &Arc<Self>,
        pass: Pass,
        requests: Flow<LeaseKeepAliveRequest>,
    ) -> Flow<LeaseKeepAliveResponse> {
        let (service, (late, mut late_answers)) = (self.clone(), mpsc::channel(limits::LATE_RENEWAL_GROUPS));
        let groups = requests.ready_chunks(limits::RENEWALS_PER_COMMAND);
        let groups = groups.then(move |group| service.clone().renew(pass.clone(), group, late.clone()));
        let mut prompt = Some(groups.buffered(limits::RENEWAL_GROUPS_PER_STREAM).boxed());
        let answers = stream::poll_fn(move |context| {
            match prompt.as_mut().map(|prompt| prompt.poll_next_unpin(context)) {
                // This drops the last sender but those of answers that are still due.
                Some(Poll::Ready(None)) => prompt = None,
                Some(Poll::Ready(answers)) => return Poll::Ready(answers),
                Some(Poll::Pending) | None => {}
            }
            late_answers.poll_recv(context)
        });
        answers.flat_map(stream::iter).boxed()
    }

    /// Returns once the group is committed. The second future gives its answers.
    async fn renew(
        self: Arc<Self>,
        pass: Pass,
        group: Vec<Result<LeaseKeepAliveRequest, Status>>,
        late: mpsc::Sender<KeptAlive>,
    ) -> impl Future<Output = KeptAlive> {
        let mut leases: Vec<LeaseId> = group.iter().map_while(|request| Some(request.as_ref().ok()?.id)).collect();
        let (unreadable, began) = (group.into_iter().find_map(Result::err), Instant::now());
        let denied = self.keep_allowed(&pass, &mut leases).await.err().map(|error| self.refuse(error.in_stream()));
        let committed = if leases.is_empty() { None } else { Some(self.renewals.commit(leases.clone()).await) };
        async move {
            let mut answers = match committed {
                None => Vec::new(),
                Some(Ok(renewed)) => self.answer_group(leases, renewed, began, late).await,
                Some(Err(error)) => vec![Err(self.refuse(error))],
            };
            answers.extend(denied.or(unreadable).map(Err));
            answers
        }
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

    async fn answer_group(
        self: Arc<Self>,
        leases: Vec<LeaseId>,
        Renewed { predicted, mut applied }: Renewed,
        began: Instant,
        late: mpsc::Sender<KeptAlive>,
    ) -> KeptAlive {
        let all = |seconds: Vec<i64>| leases.iter().copied().zip(seconds).collect();
        let place = match (timeout(APPLY_PATIENCE, &mut applied).await, late.try_reserve_owned()) {
            (Ok(applied), _) => return self.kept_alive(applied.map(|(at, seconds)| (at, all(seconds))), began),
            (Err(_), Err(_)) => return self.kept_alive(applied.await.map(|(at, seconds)| (at, all(seconds))), began),
            (Err(_), Ok(place)) => place,
        };
        let certain = leases.iter().zip(&predicted).filter_map(|(&lease, &seconds)| Some((lease, seconds?))).collect();
        let answers = self.kept_alive(Ok((self.revision(), certain)), began);
        let uncertain: Vec<_> = leases.into_iter().enumerate().filter(|&(at, _)| predicted[at].is_none()).collect();
        if !uncertain.is_empty() {
            let rest = |seconds: Vec<i64>| uncertain.into_iter().map(|(at, lease)| (lease, seconds[at])).collect();
            tokio::spawn(async move {
                place.send(self.kept_alive(applied.await.map(|(at, seconds)| (at, rest(seconds))), began));
            });
        }
        answers
    }

    fn kept_alive(&self, renewed: Result<(Revision, Vec<(LeaseId, i64)>), Error>, began: Instant) -> KeptAlive {
        let (revision, leases) = match renewed {
            Ok(renewed) => renewed,
            Err(error) => return vec![Err(self.refuse(error))],
        };
        let (header, taken) = (self.header(revision), began.elapsed().as_secs_f64());
        let latency = self.metrics.request_latency.with_label_values(&["LeaseKeepAlive"]);
        leases.iter().for_each(|_| latency.observe(taken));
        leases.into_iter().map(|(id, ttl)| Ok(LeaseKeepAliveResponse { header, id, ttl })).collect()
    }

    /// It ends when the member begins to stop, as holders can then no longer renew here, and may have no other member.
    pub async fn keep_time(self: Arc<Self>) {
        let (mut ticker, origin) = (Ticker::default(), Instant::now());
        while !self.node.is_stopping() {
            let (status, clock) = (self.node.status(), self.node.lease_clock());
            let now = origin.elapsed();
            let Some(tick) = ticker.poll(now, status.leader == Some(status.member), clock) else {
                tokio::time::sleep(ticker.pause(now)).await;
                self.node.until_leading().await;
                continue;
            };
            let counted = async {
                let committed = self.node.commit(&Command::Tick(tick), &Author::Anonymous).await?;
                let is_certain = committed.prediction == Prediction::Ticked(true);
                let has_ticked =
                    |outcome: kv::Outcome| outcome.result.is_ok_and(|applied| applied.detail == Detail::Ticked);
                Ok::<_, Error>(outcome(committed, is_certain).await?.is_none_or(has_ticked))
            };
            match counted.await {
                Ok(true) => ticker.counted(tick, now),
                _ => tokio::time::sleep(Ticker::INTERVAL / 4).await,
            }
        }
    }
}

/// `None` if applying lags, and the caller `is_certain` of the outcome anyway.
async fn outcome(committed: Committed, is_certain: bool) -> Result<Option<kv::Outcome>, Error> {
    let outcome =
        if is_certain { timeout(APPLY_PATIENCE, committed.outcome).await.ok() } else { Some(committed.outcome.await) };
    Ok(outcome.transpose()?)
}
