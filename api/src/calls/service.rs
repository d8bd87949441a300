//! What each call does, whether it came as gRPC or as JSON.

use std::sync::Arc;

use actors::Node;
use kv::{Applied, Command, Found, INLINE_SCAN_KEYS, Operation, Query, Revision};
use metrics::{Histogram, Metrics};
use prost::Message;
use protocol::Role;
use tokio::sync::{Semaphore, mpsc, watch};
use tonic::Status;

use crate::API_VERSION;
use crate::calls::leases::Renewal;
use crate::calls::translate;
use crate::calls::translate::require;
use crate::calls::watch::Hub;
use crate::errors::Error;
use crate::limits::{self, Limits};
use crate::proto::{
    CompactionRequest, CompactionResponse, DeleteRangeRequest, DeleteRangeResponse, PutRequest, PutResponse,
    RangeRequest, RangeResponse, ResponseHeader, StatusRequest, StatusResponse,
};

pub(crate) struct Service {
    pub node: Node,
    pub metrics: Arc<Metrics>,
    pub backups: Arc<Semaphore>,
    pub limits: Limits,
    pub hub: Arc<Hub>,
    pub watches: Arc<Semaphore>,
    pub streams: Arc<Semaphore>,
    pub renewals: mpsc::Sender<Renewal>,
    /// Whether this member has been without a leader for longer than an election should take.
    pub leaderless: watch::Sender<bool>,
    scans: Arc<Semaphore>,
    latency: Latencies,
}

/// Looked up once, to spare each request a lock and a hash.
struct Latencies {
    put: Histogram,
    range: Histogram,
    delete_range: Histogram,
    status: Histogram,
}

impl Service {
    pub fn new(node: Node, limits: Limits, metrics: Arc<Metrics>) -> (Self, mpsc::Receiver<Renewal>) {
        let of = |method: &str| metrics.request_latency.with_label_values(&[method]);
        let latency =
            Latencies { put: of("Put"), range: of("Range"), delete_range: of("DeleteRange"), status: of("Status") };
        let places = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        let (renewals, queued) = mpsc::channel(limits::QUEUED_RENEWALS);
        let service = Self {
            hub: Hub::new(node.clone()),
            leaderless: watch::Sender::new(node.status().leader.is_none()),
            backups: places(limits::RUNNING_BACKUPS),
            scans: places(limits::RUNNING_SCANS),
            watches: places(limits.watches),
            streams: places(limits.streams),
            node,
            metrics,
            limits,
            renewals,
            latency,
        };
        (service, queued)
    }

    pub async fn put(&self, request: PutRequest) -> Result<PutResponse, Status> {
        let _timer = self.latency.put.start_timer();
        let command = self.check_size(&request).and(translate::put(request)).map(Command::Put);
        let (header, applied) = self.write(command).await.map_err(|error| self.refuse(error))?;
        Ok(PutResponse::new(header, applied))
    }

    pub async fn delete_range(&self, request: DeleteRangeRequest) -> Result<DeleteRangeResponse, Status> {
        let _timer = self.latency.delete_range.start_timer();
        let command = self.check_size(&request).and(translate::delete(request)).map(Command::Delete);
        let (header, applied) = self.write(command).await.map_err(|error| self.refuse(error))?;
        Ok(DeleteRangeResponse::new(header, applied))
    }

    pub async fn range(&self, request: RangeRequest) -> Result<RangeResponse, Status> {
        let _timer = self.latency.range.start_timer();
        let (revision, found) = self.read(request).await.map_err(|error| self.refuse(error))?;
        Ok(RangeResponse::new(self.header(revision), found))
    }

    pub async fn compact(&self, request: CompactionRequest) -> Result<CompactionResponse, Status> {
        let _timer = self.time("Compact");
        let CompactionRequest { revision, physical } = request;
        let (header, _) = self.write(Ok(Command::Compact(revision))).await.map_err(|error| self.refuse(error))?;
        // The compaction has happened, so a refusal to hurry it must not pass for a refusal of the request.
        while physical && self.node.store().is_sweeping() {
            self.write(Ok(Command::Sweep)).await.map_err(|_| self.refuse(Error::TimedOut))?;
        }
        Ok(CompactionResponse { header })
    }

    pub async fn status(&self, _: StatusRequest) -> Result<StatusResponse, Status> {
        let _timer = self.latency.status.start_timer();
        let status = self.node.status();
        let (revision, size, in_use) = {
            let store = self.node.store();
            (store.revision(), store.size() as i64, store.size_in_use() as i64)
        };
        let leaderless = status.leader.is_none().then(|| Error::NoLeader.status().message().to_owned());
        let full = self.is_full().then(|| format!("memberID:{} alarm:NOSPACE ", status.member.0));
        Ok(StatusResponse {
            header: self.header(revision),
            version: API_VERSION.to_owned(),
            db_size: size,
            db_size_in_use: in_use,
            leader: status.leader.map_or(0, |leader| leader.0.into()),
            raft_index: status.commit.0,
            raft_term: status.term.0,
            raft_applied_index: status.applied.0,
            errors: leaderless.into_iter().chain(full).collect(),
            is_learner: self.node.members().member(status.member).is_some_and(|own| own.role != Role::Voter),
            replication_mode: status.mode.name().to_owned(),
        })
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

    pub fn is_full(&self) -> bool {
        self.node.store().size_in_use() >= self.limits.quota_bytes
    }

    /// The quota is decided here, before the log, so members with different quotas still apply the same commands.
    pub async fn write(&self, command: Result<Command, Error>) -> Result<(Option<ResponseHeader>, Applied), Error> {
        let command = command?;
        let grows = match &command {
            Command::Txn(txn) => txn.any(&|operation| matches!(operation, Operation::Put(_))),
            command => matches!(command, Command::Put(_) | Command::Grant { .. }),
        };
        require(!(grows && self.is_full()), Error::NoSpace)?;
        let outcome = self.node.write(&command).await?;
        Ok((self.header(outcome.revision), outcome.result?))
    }

    async fn read(&self, request: RangeRequest) -> Result<(Revision, Found), Error> {
        let linearizable = !request.serializable;
        let query = translate::query(request)?;
        if linearizable {
            self.node.read_barrier().await?;
        }
        self.query(query).await
    }

    /// Reads this member's own store.
    pub async fn query(&self, query: Query) -> Result<(Revision, Found), Error> {
        {
            let store = self.node.store();
            if !store.spans_more_than(&query.keys, INLINE_SCAN_KEYS) {
                return Ok((store.revision(), store.range(&query)?));
            }
        }
        self.scan(move |store| Ok((store.revision(), store.range(&query)?))).await
    }

    /// Does long work on another thread, with the store as it stands.
    pub async fn scan<T: Send + 'static>(
        &self,
        work: impl FnOnce(&kv::Store) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        // The permit goes with the work, which runs on even if the client hangs up.
        let permit = self.scans.clone().acquire_owned().await.map_err(|_| Error::Stopped)?;
        let store = self.node.store().clone();
        let scan = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work(&store)
        });
        scan.await.map_err(|_| Error::Stopped)?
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

impl PutResponse {
    pub(crate) fn new(header: Option<ResponseHeader>, mut applied: Applied) -> Self {
        Self { header, prev_kv: applied.previous.pop().map(Into::into) }
    }
}

impl DeleteRangeResponse {
    pub(crate) fn new(header: Option<ResponseHeader>, applied: Applied) -> Self {
        Self {
            header,
            deleted: applied.changed as i64,
            prev_kvs: applied.previous.into_iter().map(Into::into).collect(),
        }
    }
}

impl RangeResponse {
    pub(crate) fn new(header: Option<ResponseHeader>, found: Found) -> Self {
        let kvs = found.key_values.into_iter().map(Into::into).collect();
        Self { header, kvs, more: found.more, count: found.count as i64 }
    }
}
