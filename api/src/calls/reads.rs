//! Reads of this member's own store. A read of few keys runs on the thread that serves the call, and a larger one runs
//! as a [scan](super::scans).

use kv::{Found, INLINE_SCAN_KEYS, Query, Revision, Store};

use super::scans::ScanLength;
use super::service::Service;
use crate::encoding::LazyResponse;
use crate::errors::Error;
use crate::limits;

/// Chooses the scan queue for `query`. Returns `None` if the range is small enough to read on the calling thread.
pub(super) fn scan_length(store: &Store, query: &Query) -> Option<ScanLength> {
    let is_short =
        || query.stops_within(limits::SHORT_SCAN_KEYS) || !store.spans_more_than(&query.keys, limits::SHORT_SCAN_KEYS);
    store
        .spans_more_than(&query.keys, INLINE_SCAN_KEYS)
        .then(|| if is_short() { ScanLength::Short } else { ScanLength::Long })
}

impl Service {
    /// Runs `query` on this member's store without a read barrier, and returns the store's revision with the result.
    /// The result is not charged to the response budget, so the query should return few keys.
    pub(super) async fn query(&self, query: Query) -> Result<(Revision, Found), Error> {
        let length = {
            let store = self.node.store();
            let Some(length) = scan_length(&store, &query) else { return Ok((store.revision(), store.range(&query)?)) };
            length
        };
        self.scans.run(length, None, move |store| Ok((store.revision(), store.range(&query)?))).await
    }

    /// Waits until the response budget has space, and then builds a response in a scan and charges it to that budget.
    pub(super) async fn scan_for_response(
        &self,
        length: ScanLength,
        build: impl FnOnce(&Store) -> Result<LazyResponse, Error> + Send + 'static,
    ) -> Result<LazyResponse, Error> {
        let budget = self.answers.clone();
        self.scans.run(length, Some(budget.clone()), move |store| Ok(build(store)?.charged_to(&budget))).await
    }
}
