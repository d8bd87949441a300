//! What each call does, whether it came as gRPC or as JSON.

use std::sync::Arc;

use actors::Node;
use kv::{Applied, Command, Found, Query, Revision};
use metrics::{Histogram, Metrics};
use protocol::Role;
use tokio::sync::Semaphore;
use tonic::Status;

use crate::errors::Error;
use crate::proto::{
    CompactionRequest, CompactionResponse, DeleteRangeRequest, DeleteRangeResponse, PutRequest, PutResponse,
    RangeRequest, RangeResponse, ResponseHeader, StatusResponse,
};
use crate::{API_VERSION, limits, requests};

pub(crate) struct Service {
    pub node: Node,
    pub metrics: Arc<Metrics>,
    pub backups: Arc<Semaphore>,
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
    pub fn new(node: Node, metrics: Arc<Metrics>) -> Self {
        let of = |method: &str| metrics.request_latency.with_label_values(&[method]);
        let latency =
            Latencies { put: of("Put"), range: of("Range"), delete_range: of("DeleteRange"), status: of("Status") };
        let backups = Arc::new(Semaphore::new(limits::RUNNING_BACKUPS));
        Self { node, metrics, backups, scans: Arc::new(Semaphore::new(limits::RUNNING_SCANS)), latency }
    }

    pub async fn put(&self, request: PutRequest) -> Result<PutResponse, Status> {
        let _timer = self.latency.put.start_timer();
        let (header, mut applied) = self.write(requests::put(request)).await.map_err(|error| self.refuse(error))?;
        Ok(PutResponse { header, prev_kv: applied.previous.pop().map(Into::into) })
    }

    pub async fn delete_range(&self, request: DeleteRangeRequest) -> Result<DeleteRangeResponse, Status> {
        let _timer = self.latency.delete_range.start_timer();
        let (header, applied) = self.write(requests::delete(request)).await.map_err(|error| self.refuse(error))?;
        let prev_kvs = applied.previous.into_iter().map(Into::into).collect();
        Ok(DeleteRangeResponse { header, deleted: applied.changed as i64, prev_kvs })
    }

    pub async fn range(&self, request: RangeRequest) -> Result<RangeResponse, Status> {
        let _timer = self.latency.range.start_timer();
        let (revision, found) = self.read(request).await.map_err(|error| self.refuse(error))?;
        Ok(RangeResponse {
            header: self.header(revision),
            kvs: found.key_values.into_iter().map(Into::into).collect(),
            more: found.more,
            count: found.count as i64,
        })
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

    pub fn status(&self) -> StatusResponse {
        let _timer = self.latency.status.start_timer();
        let status = self.node.status();
        let (revision, size) = {
            let store = self.node.store();
            (store.revision(), store.size() as i64)
        };
        let leaderless = status.leader.is_none().then(|| Error::NoLeader.status().message().to_owned());
        StatusResponse {
            header: self.header(revision),
            version: API_VERSION.to_owned(),
            db_size: size,
            db_size_in_use: size,
            leader: status.leader.map_or(0, |leader| leader.0.into()),
            raft_index: status.commit.0,
            raft_term: status.term.0,
            raft_applied_index: status.applied.0,
            errors: leaderless.into_iter().collect(),
            is_learner: self.node.members().member(status.member).is_some_and(|own| own.role != Role::Voter),
            replication_mode: status.mode.name().to_owned(),
        }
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

    async fn write(&self, command: Result<Command, Error>) -> Result<(Option<ResponseHeader>, Applied), Error> {
        let outcome = self.node.write(&command?).await?;
        Ok((self.header(outcome.revision), outcome.result?))
    }

    async fn read(&self, request: RangeRequest) -> Result<(Revision, Found), Error> {
        let linearizable = !request.serializable;
        let query = requests::query(request)?;
        if linearizable {
            self.node.read_barrier().await?;
        }
        {
            let store = self.node.store();
            if !store.spans_more_than(&query.keys, limits::INLINE_SCAN_KEYS) {
                return Ok((store.revision(), store.range(&query)?));
            }
        }
        self.scan(query).await
    }

    async fn scan(&self, query: Query) -> Result<(Revision, Found), Error> {
        // The permit goes with the work, which runs on even if the client hangs up.
        let permit = self.scans.clone().acquire_owned().await.map_err(|_| Error::Stopped)?;
        let store = self.node.store().clone();
        let scan = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            Ok((store.revision(), store.range(&query)?))
        });
        scan.await.map_err(|_| Error::Stopped)?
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
