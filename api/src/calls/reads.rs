//! Reads of this member's own store. A short read runs on the thread that serves the call, and any other runs as a scan.

use kv::{Found, INLINE_SCAN_KEYS, Query, Revision, Store};

use super::scans::ScanLength;
use super::service::Service;
use crate::encoding::Outline;
use crate::errors::Error;
use crate::limits;

/// `None` for a read that is short enough for the thread that serves it.
pub(super) fn scan_length(store: &Store, query: &Query) -> Option<ScanLength> {
    let is_short =
        || query.stops_within(limits::SHORT_SCAN_KEYS) || !store.spans_more_than(&query.keys, limits::SHORT_SCAN_KEYS);
    store
        .spans_more_than(&query.keys, INLINE_SCAN_KEYS)
        .then(|| if is_short() { ScanLength::Short } else { ScanLength::Long })
}

impl Service {
    /// Reads this member's own store, for a call that wants few keys of it.
    pub(super) async fn query(&self, query: Query) -> Result<(Revision, Found), Error> {
        let length = {
            let store = self.node.store();
            let Some(length) = scan_length(&store, &query) else { return Ok((store.revision(), store.range(&query)?)) };
            length
        };
        self.scans.run(length, None, move |store| Ok((store.revision(), store.range(&query)?))).await
    }

    /// Builds an answer on another thread, once the budget has room for it.
    pub(super) async fn scan_for_response(
        &self,
        length: ScanLength,
        build: impl FnOnce(&Store) -> Result<Outline, Error> + Send + 'static,
    ) -> Result<Outline, Error> {
        let budget = self.answers.clone();
        self.scans.run(length, Some(budget.clone()), move |store| Ok(build(store)?.charged_to(&budget))).await
    }
}
