//! The KV.RangeStream call, which returns a range in pages that are all read at the same revision.
//!
//! A page is read only when the client has taken the previous one, so a slow client keeps no old state in memory. In
//! return, the stream fails if its revision is compacted before the last page.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use kv::{Order, Query, Revision, Selection, SortBy, Store};

use super::lazy_responses;
use super::scans::ScanLength;
use super::service::Service;
use super::streams::MessageStream;
use super::translate::{self, require};
use crate::encoding::{Field, LazyResponse};
use crate::errors::Error;
use crate::limits;
use crate::proto::{RangeRequest, RangeStreamResponse, ResponseHeader};

/// The position of a stream between two pages.
struct Cursor {
    /// The query for the keys that have not been sent yet.
    query: Query,
    /// The store's revision when the first page was read, and the number of keys in the whole range. Both are sent only
    /// with the last page.
    totals: Option<(Revision, u64)>,
}

impl Cursor {
    /// Reads one page. Returns it with the cursor for the next page, or with `None` if it is the last.
    fn next_page(self, store: &Store, header: Option<ResponseHeader>) -> Result<(LazyResponse, Option<Self>), Error> {
        let revision = self.query.revision.unwrap_or(store.revision());
        let mut query = Query { revision: Some(revision), ..self.query };
        let totals = match self.totals {
            Some(totals) => totals,
            None => (store.revision(), store.select(&Query { count_only: true, ..query.clone() })?.count),
        };
        let (records, more) =
            if query.count_only { Default::default() } else { store.page(&query, limits::PAGE_BYTES)? };
        query.limit = query.limit.map(|limit| limit - records.len());
        let next_key =
            records.last().filter(|_| more && query.limit != Some(0)).map(|last| [&last.key[..], &[0]].concat());
        let keys_only = query.keys_only;
        let (header, page) = match next_key {
            Some(_) => (None, Selection { records, count: 0, more: false, keys_only }),
            None => {
                let header = header.map(|header| ResponseHeader { revision: totals.0, ..header });
                (header, Selection { records, count: totals.1, more, keys_only })
            }
        };
        let page = lazy_responses::selection(header, page, revision);
        let next = next_key.map(|key| {
            query.keys.start = key.into();
            Self { query, totals: Some(totals) }
        });
        Ok((LazyResponse::from(RangeStreamResponse::default()).with_message(Field(1, "range_response"), page), next))
    }
}

impl Service {
    pub fn range_stream(self: &Arc<Self>, request: RangeRequest) -> MessageStream<LazyResponse> {
        let (service, refuser) = (self.clone(), self.clone());
        let pages = async move {
            let linearizable = !request.serializable;
            let query = translate::query(request)?;
            let is_in_key_order = query.sort_by == SortBy::Key && query.order != Some(Order::Descending);
            require(is_in_key_order && !query.is_filtered(), Error::NotStreamable)?;
            if linearizable {
                service.node.read_barrier().await?;
            }
            Ok::<_, Error>(service.pages(Cursor { query, totals: None }))
        };
        stream::once(pages).try_flatten().map_err(move |error| refuser.refuse(error)).boxed()
    }

    /// Streams the pages from `first` on. Each page is read on a blocking thread, through the queue for short reads.
    fn pages(self: Arc<Self>, first: Cursor) -> impl stream::Stream<Item = Result<LazyResponse, Error>> {
        stream::try_unfold(Some(first), move |cursor| {
            let (header, budget) = (self.header(0), self.response_budget.clone());
            let page = cursor.map(|cursor| {
                self.scans.run(ScanLength::Short, Some(budget.clone()), move |store| {
                    let (page, next) = cursor.next_page(store, header)?;
                    Ok((page.charged_to(&budget), next))
                })
            });
            async move {
                let Some(page) = page else { return Ok(None) };
                page.await.map(Some)
            }
        })
    }
}
