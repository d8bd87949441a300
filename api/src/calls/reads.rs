//! Reads of this member's own store. A read of few keys runs on the thread that serves the call. A larger read runs on
//! a blocking thread, and is called a [scan](super::scans).

use kv::{INLINE_SCAN_KEYS, Query, Revision, Selection, Store};

use super::scans::ScanLength;
use super::service::Service;
use crate::encoding::LazyResponse;
use crate::errors::Error;
use crate::limits;

/// Chooses whether `query` waits in the queue for short reads or for long reads before it runs on a blocking thread.
/// Returns `None` if the query is quick enough for the calling thread.
pub(super) fn scan_length(store: &Store, query: &Query) -> Option<ScanLength> {
    let is_short =
        || query.stops_within(limits::SHORT_SCAN_KEYS) || !store.spans_more_than(&query.keys, limits::SHORT_SCAN_KEYS);
    if query.reads_values() {
        return Some(ScanLength::Long);
    }
    store
        .spans_more_than(&query.keys, INLINE_SCAN_KEYS)
        .then(|| if is_short() { ScanLength::Short } else { ScanLength::Long })
}

impl Service {
    /// Runs `query` on this member's store without a read barrier, and returns the store's revision with the result.
    /// The result does not count against the memory budget for responses, so the query should return few keys.
    pub(super) async fn query(&self, query: Query) -> Result<(Revision, Selection), Error> {
        let length = {
            let store = self.node.store();
            let Some(length) = scan_length(&store, &query) else {
                return Ok((store.revision(), store.select(&query)?));
            };
            length
        };
        self.scans.run(length, None, move |store| Ok((store.revision(), store.select(&query)?))).await
    }

    /// Waits until the memory budget for responses has space, and then runs `build` on a blocking thread with a copy of
    /// the store. The response that `build` returns counts against that budget.
    pub(super) async fn scan_for_response(
        &self,
        length: ScanLength,
        build: impl FnOnce(&Store) -> Result<LazyResponse, Error> + Send + 'static,
    ) -> Result<LazyResponse, Error> {
        let budget = self.response_budget.clone();
        self.scans.run(length, Some(budget.clone()), move |store| Ok(build(store)?.charged_to(&budget))).await
    }
}
