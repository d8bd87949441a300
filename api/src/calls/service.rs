//! What all calls share: the member, the limits and budgets, the way into the log, and the counting of refusals.

use std::sync::Arc;

use actors::Node;
use kv::{Applied, Command, Denial, Principal, Revision, Rights, Store};
use metrics::{Counted, Histogram, Metrics};
use prost::Message;
use protocol::Level;
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;
use tonic::Status;

use super::authorization::Freshness;
use super::renewal_queue::Renewals;
use super::scans::{Length, Scans};
use super::translate::require;
use super::watch::batches::Batches;
use super::watch::hub::Hub;
use crate::access::hashers::Hashers;
use crate::access::lifetimes::Lifetimes;
use crate::access::pass::Pass;
use crate::access::refusal_log::RefusalLog;
use crate::budget::Budget;
use crate::encoding::Outline;
use crate::errors::Error;
use crate::limits::{self, Limits, Logins};
use crate::proto::ResponseHeader;

pub(crate) struct Service {
    pub node: Node,
    pub metrics: Arc<Metrics>,
    pub limits: Limits,
    pub logins: Logins,
    pub lifetimes: Lifetimes,
    pub requests: Arc<Budget>,
    pub answers: Arc<Budget>,
    pub in_progress: Semaphore,
    pub streams: Arc<Semaphore>,
    /// Counted apart, so that watches and locks cannot keep a lease from being renewed.
    pub keep_alive_streams: Arc<Semaphore>,
    /// Counted apart, so that strangers cannot take the places of users.
    pub open_streams: Arc<Semaphore>,
    pub(super) hashers: Hashers,
    pub(super) refusal_log: RefusalLog,
    pub(super) freshness: Freshness,
    pub(super) backups: Arc<Semaphore>,
    pub(super) watches: Arc<Semaphore>,
    pub(super) hub: Arc<Hub>,
    pub(super) batches: Batches,
    pub(super) renewals: Renewals,
    pub(super) scans: Scans,
    /// Whether this member has been without a leader for longer than an election should take.
    pub(super) leaderless: watch::Sender<bool>,
    pub(super) latency: Latencies,
    pub(super) started: Instant,
}

/// Looked up once, to spare each request a lock and a hash.
pub(super) struct Latencies {
    pub put: Histogram,
    pub range: Histogram,
    pub delete_range: Histogram,
    pub status: Histogram,
}

impl Service {
    pub(super) fn new(node: Node, limits: Limits, logins: Logins, metrics: Arc<Metrics>, renewals: Renewals) -> Self {
        let of = |method: &str| metrics.request_latency.with_label_values(&[method]);
        let latency =
            Latencies { put: of("Put"), range: of("Range"), delete_range: of("DeleteRange"), status: of("Status") };
        metrics.request_refusals.with_label_values(&[Error::TooManyRequests.reason()]).reset();
        let places = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        let (answers, scans) = (Budget::new(limits.answer_bytes), Scans::new(node.clone(), limits.threads.max(2)));
        Self {
            hub: Hub::new(node.clone()),
            batches: Batches::new(answers.clone(), scans.clone(), limits.request_bytes),
            leaderless: watch::Sender::new(node.status().leader.is_none()),
            requests: Budget::new(limits.arriving_bytes),
            in_progress: Semaphore::new(limits::REQUESTS_IN_PROGRESS),
            backups: places(limits::RUNNING_BACKUPS),
            watches: places(limits.watches),
            streams: places(limits.streams),
            keep_alive_streams: places(limits.streams),
            open_streams: places(limits.streams),
            hashers: Hashers::new(limits.password_threads()),
            refusal_log: RefusalLog::default(),
            lifetimes: Lifetimes::new(node.token_clock().clone(), &logins),
            freshness: Freshness::new(&node),
            logins,
            answers,
            scans,
            node,
            metrics,
            limits,
            renewals,
            latency,
            started: Instant::now(),
        }
    }

    pub async fn until_stopping(&self) {
        self.node.until_stopping().await;
    }

    /// Times a call that is too rare to have a place in `Latencies`, until the result is dropped.
    pub fn time(&self, method: &str) -> impl Send + use<> {
        self.metrics.request_latency.with_label_values(&[method]).start_timer()
    }

    /// Counts the refusal, and words it for the client.
    pub fn refuse(&self, error: Error) -> Status {
        self.count_refusal(error.reason());
        error.status()
    }

    pub fn refuse_unknown(&self, path: &str) -> Status {
        self.count_refusal("unimplemented");
        Status::unimplemented(format!("epiraft does not serve {path}"))
    }

    pub fn count_refusal(&self, reason: &str) {
        self.metrics.request_refusals.with_label_values(&[reason]).inc();
    }

    /// Runs a call under its timer, and counts its refusal.
    pub async fn timed<T>(&self, method: &str, call: impl Future<Output = Result<T, Error>>) -> Result<T, Status> {
        let _timer = self.time(method);
        call.await.map_err(|error| self.refuse(error))
    }

    pub fn check_size(&self, request: &impl Message) -> Result<(), Error> {
        require(request.encoded_len() <= self.limits.request_bytes, Error::TooLarge)
    }

    pub fn require_level(&self, needed: Level) -> Result<(), Status> {
        self.node.require_level(needed).map_err(|refusal| Status::failed_precondition(refusal.to_string()))
    }

    pub fn is_full(&self) -> bool {
        self.node.store().size_in_use() >= self.limits.quota_bytes
    }

    /// The quota is decided here, before the log, so members with different quotas still apply the same commands.
    pub async fn write(&self, pass: &Pass, command: Result<Command, Error>) -> Result<(Revision, Applied), Error> {
        let command = &command?;
        self.propose(pass, command, |principal| async move {
            require(!(command.grows() && self.is_full()), Error::NoSpace)?;
            let outcome = self.node.write_by(command, &principal).await?;
            Ok((outcome.revision, outcome.result?))
        })
        .await
    }

    /// Has `send` put the command in the log, under the name of its user.
    pub(super) async fn propose<T, Sent: Future<Output = Result<T, Error>>>(
        &self,
        pass: &Pass,
        command: &Command,
        send: impl Fn(Principal) -> Sent,
    ) -> Result<T, Error> {
        let (mut is_first, _pending) = (true, Counted::new(&self.metrics.writes_pending));
        loop {
            let principal =
                self.principal_of(pass, |rights: Rights<'_>, store: &Store| rights.command(store, command)).await?;
            match send(principal).await {
                // Auth was turned on ahead of it in the log, so it did nothing. Now this member knows, and can name its user.
                Err(Error::Denied(Denial::Anonymous)) if std::mem::take(&mut is_first) => {}
                Err(error @ (Error::NoLeader | Error::LeaderChanged | Error::TimedOut)) => {
                    self.metrics.writes_failed.inc();
                    return Err(error);
                }
                result => return result.inspect_err(|&error| self.log_denial(pass, error)),
            }
        }
    }

    /// Builds an answer on another thread, once the budget has room for it.
    pub(super) async fn scan_for_answer(
        &self,
        length: Length,
        build: impl FnOnce(&Store) -> Result<Outline, Error> + Send + 'static,
    ) -> Result<Outline, Error> {
        let budget = self.answers.clone();
        self.scans.run(length, Some(budget.clone()), move |store| Ok(build(store)?.charged_to(&budget))).await
    }

    pub fn revision(&self) -> Revision {
        self.node.store().revision()
    }

    pub fn header(&self, revision: Revision) -> Option<ResponseHeader> {
        let status = self.node.status();
        Some(ResponseHeader {
            cluster_id: status.cluster,
            member_id: status.member.0.into(),
            revision,
            raft_term: status.term.0,
        })
    }
}
