//! The KV calls Put, DeleteRange, Range and Compact. Txn and RangeStream have files of their own.

use kv::{Command, Query, Store};
use tonic::Status;

use super::reads::scan_length;
use super::service::Service;
use super::{lazy_responses, translate};
use crate::access::credential::Credential;
use crate::encoding::LazyResponse;
use crate::errors::Error;
use crate::proto::{CompactionRequest, CompactionResponse, DeleteRangeRequest, PutRequest, RangeRequest};

impl Service {
    pub async fn put(&self, credential: &Credential, request: PutRequest) -> Result<LazyResponse, Status> {
        let _timer = self.latency.put.start_timer();
        let command = self.check_size(&request).and(translate::put(request)).map(Command::Put);
        let (revision, applied) = self.write(credential, command).await.map_err(|error| self.refuse(error))?;
        Ok(lazy_responses::put(self.header(revision), applied, revision))
    }

    pub async fn delete_range(
        &self,
        credential: &Credential,
        request: DeleteRangeRequest,
    ) -> Result<LazyResponse, Status> {
        let _timer = self.latency.delete_range.start_timer();
        let command = self.check_size(&request).and(translate::delete(request)).map(Command::Delete);
        let (revision, applied) = self.write(credential, command).await.map_err(|error| self.refuse(error))?;
        let (header, keys) = (self.header(revision), applied.previous.len());
        let response = self.build_write_response(keys, move || Ok(lazy_responses::delete(header, applied, revision)));
        response.await.map_err(|error| self.refuse(error))
    }

    pub async fn range(&self, request: RangeRequest) -> Result<LazyResponse, Status> {
        let _timer = self.latency.range.start_timer();
        self.read(request).await.map_err(|error| self.refuse(error))
    }

    /// Runs a Range request, after a read barrier unless the request is serializable.
    async fn read(&self, request: RangeRequest) -> Result<LazyResponse, Error> {
        let linearizable = !request.serializable;
        let query = translate::query(request)?;
        if linearizable {
            self.node.read_barrier().await?;
        }
        let header = self.header(0);
        let build = move |store: &Store, query: &Query| {
            let header = lazy_responses::header_at(header, store);
            Ok(lazy_responses::selection(header, store.select(query)?, query.revision.unwrap_or(store.revision())))
        };
        let length = {
            let store = self.node.store();
            let Some(length) = scan_length(&store, &query) else { return build(&store, &query) };
            length
        };
        self.scan_for_response(length, move |store| build(store, &query)).await
    }

    /// Compacts the history. With `physical`, the call also waits until the compacted records have been freed.
    pub async fn compact(
        &self,
        credential: &Credential,
        request: CompactionRequest,
    ) -> Result<CompactionResponse, Status> {
        let _timer = self.time("Compact");
        let CompactionRequest { revision, physical } = request;
        let (revision, _) =
            self.write(credential, Ok(Command::Compact(revision))).await.map_err(|error| self.refuse(error))?;
        // Propose `Sweep` commands through the log until the compacted records are freed. If one fails, report a
        // timeout: the compaction itself is already committed, and any other error would suggest that it was not.
        while physical && self.node.store().is_sweeping() {
            self.write(credential, Ok(Command::Sweep)).await.map_err(|_| self.refuse(Error::TimedOut))?;
        }
        Ok(CompactionResponse { header: self.header(revision) })
    }
}
