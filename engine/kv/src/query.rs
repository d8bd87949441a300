//! Range queries and their results: which keys to read, at which revision, and how to filter, sort and limit them.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;

use crate::history::Record;
use crate::{KeyRange, KeyValue, Revision};

/// A read of a range of keys, with the options of etcd's `RangeRequest`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub keys: KeyRange,
    /// The revision to read at. `None` means the latest.
    pub revision: Option<Revision>,
    pub limit: Option<usize>,
    pub sort_by: SortBy,
    /// The sort order. `None` sorts in ascending order.
    pub order: Option<Order>,
    pub keys_only: bool,
    pub count_only: bool,
    /// A filter: only keys whose mod revision lies in this range are returned.
    pub mod_revisions: RangeInclusive<Revision>,
    /// A filter: only keys whose create revision lies in this range are returned.
    pub create_revisions: RangeInclusive<Revision>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SortBy {
    Key,
    Version,
    CreateRevision,
    ModRevision,
    Value,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Ascending,
    Descending,
}

/// The result of a query.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Found {
    pub key_values: Vec<KeyValue>,
    /// How many keys the whole range has, ignoring the query's limit and filters.
    pub count: u64,
    /// Whether the limit left keys out.
    pub more: bool,
}

/// The result of a query, as pointers to the store's records. Unlike [`Found`] it copies nothing, so it takes eight
/// bytes for each key, whatever the sizes of keys and values.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub records: Vec<Arc<Record>>,
    /// How many keys the whole range has, ignoring the query's limit and filters.
    pub count: u64,
    /// Whether the limit left keys out.
    pub more: bool,
}

const ANY_REVISION: RangeInclusive<Revision> = Revision::MIN..=Revision::MAX;

impl Query {
    /// Returns a query for the whole range at the latest revision, in key order.
    pub fn new(keys: KeyRange) -> Self {
        Self {
            keys,
            revision: None,
            limit: None,
            sort_by: SortBy::Key,
            order: None,
            keys_only: false,
            count_only: false,
            mod_revisions: ANY_REVISION,
            create_revisions: ANY_REVISION,
        }
    }

    pub fn is_filtered(&self) -> bool {
        self.mod_revisions != ANY_REVISION || self.create_revisions != ANY_REVISION
    }

    pub(crate) fn matches_record(&self, record: &Record) -> bool {
        self.mod_revisions.contains(&record.mod_revision) && self.create_revisions.contains(&record.create_revision)
    }

    /// Returns how many matching keys a read must collect, in key order, before it can stop. Keys that fail the query's
    /// filters do not count.
    pub(crate) fn candidates(&self) -> usize {
        let stop_early = match (self.sort_by, self.order) {
            (SortBy::Key, None | Some(Order::Ascending)) => true,
            // Given a sort target but no order, etcd applies the limit first and sorts afterwards. Do the same, so that
            // clients get the same answer.
            (_, None) => !self.is_filtered(),
            _ => false,
        };
        match self.limit {
            _ if self.count_only => 0,
            Some(limit) if stop_early => limit.saturating_add(1),
            _ => usize::MAX,
        }
    }

    /// Whether reading the query is sure to visit at most `keys` keys, however wide its range is.
    pub fn stops_within(&self, keys: usize) -> bool {
        self.candidates() <= keys && !self.is_filtered()
    }

    pub(crate) fn compare(&self, left: &Record, right: &Record) -> Ordering {
        let ascending = match self.sort_by {
            SortBy::Key => left.key.cmp(&right.key),
            SortBy::Version => left.version.cmp(&right.version),
            SortBy::CreateRevision => left.create_revision.cmp(&right.create_revision),
            SortBy::ModRevision => left.mod_revision.cmp(&right.mod_revision),
            SortBy::Value => left.value.cmp(&right.value),
        };
        if self.order == Some(Order::Descending) { ascending.reverse() } else { ascending }
    }

    pub(crate) fn to_response(&self, record: &Record) -> KeyValue {
        let whole = record.to_key_value();
        if self.keys_only { KeyValue { value: Bytes::new(), ..whole } } else { whole }
    }
}
