//! Answers range queries from the store.

use std::ops::ControlFlow;
use std::sync::Arc;

use crate::record::Record;
use crate::{KeyRange, Query, ReadError, Refusal, Revision, Selection, Store};

impl Store {
    /// Whether reading `keys` would visit more than `budget` keys. The check itself stops as soon as it exceeds the
    /// budget.
    pub fn spans_more_than(&self, keys: &KeyRange, budget: usize) -> bool {
        self.count_visited(keys, budget).is_none()
    }

    /// Returns how many keys a read of the range would visit, or `None` if that exceeds `budget`. A read of a single
    /// key counts as zero.
    pub(crate) fn count_visited(&self, keys: &KeyRange, budget: usize) -> Option<usize> {
        let Some(bounds) = keys.bounds().filter(|_| !keys.end.is_empty()) else { return Some(0) };
        let mut visited = 0;
        let mut count = |_| {
            visited += 1;
            if visited > budget { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        self.keys.visit(bounds, None, &mut count).is_continue().then_some(visited)
    }

    /// Resolves the revision of a read, where `None` means the latest. It fails if that revision is compacted or not
    /// reached yet.
    pub(crate) fn readable_revision(&self, revision: Option<Revision>) -> Result<Revision, Refusal> {
        match revision.unwrap_or(self.revision) {
            revision if revision > self.revision => Err(Refusal::FutureRevision),
            revision if revision < self.compacted => Err(Refusal::Compacted),
            revision => Ok(revision),
        }
    }

    /// Returns the first records of a range in key order, and whether more follow.
    ///
    /// It stops at the query's limit or at about `max_bytes`, but a record larger than `max_bytes` is still returned if
    /// it is the first. It ignores the query's filters and sorting, and does not count the remaining keys.
    pub fn page(&self, query: &Query, max_bytes: u64) -> Result<(Vec<Arc<Record>>, bool), Refusal> {
        let (mut records, mut bytes, mut more) = (Vec::new(), 0, false);
        self.visit(&query.keys, self.readable_revision(query.revision)?, |record| {
            bytes += record.size() - if query.keys_only { record.value_len() as u64 } else { 0 };
            more = query.limit == Some(records.len()) || (bytes > max_bytes && !records.is_empty());
            records.extend((!more).then(|| record.clone()));
            if more { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        Ok((records, more))
    }

    /// Runs a query, and returns pointers to the matching records. Keys that tie in the sort stay in key order. Only
    /// a query that [reads values](Query::reads_values) can wait for the disk.
    pub fn select(&self, query: &Query) -> Result<Selection, ReadError> {
        let revision = self.readable_revision(query.revision)?;
        let candidates = query.candidates();
        let (mut count, mut whole) = (0, true);
        let mut records: Vec<&Arc<Record>> = Vec::new();
        self.visit(&query.keys, revision, |record| {
            if records.len() == candidates {
                whole = false;
                return ControlFlow::Break(());
            }
            count += 1;
            if query.matches_record(record) {
                records.push(record);
            }
            ControlFlow::Continue(())
        });
        if !whole {
            count = query.keys.bounds().map_or(0, |bounds| self.keys.count(bounds, revision));
        }
        query.sort(&mut records)?;
        let limit = query.limit.unwrap_or(usize::MAX);
        let more = records.len() > limit;
        let records = records.into_iter().take(limit).cloned().collect();
        Ok(Selection { records, count, more, keys_only: query.keys_only })
    }
}
