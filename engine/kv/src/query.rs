//! Reading a range of keys: at a revision, filtered, sorted and limited.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;

use crate::history::Record;
use crate::{KeyRange, KeyValue, Revision};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub keys: KeyRange,
    /// `None` reads the latest revision.
    pub revision: Option<Revision>,
    pub limit: Option<usize>,
    pub sort_by: SortBy,
    /// `None` ascends.
    pub order: Option<Order>,
    pub keys_only: bool,
    pub count_only: bool,
    pub mod_revisions: RangeInclusive<Revision>,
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

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Found {
    pub key_values: Vec<KeyValue>,
    /// The keys in the whole range, whatever the limit and the filters.
    pub count: u64,
    /// Whether the limit left keys out.
    pub more: bool,
}

/// What a query finds, as pointers to the store's own records: eight bytes a key, whatever its size.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub records: Vec<Arc<Record>>,
    /// As in [`Found`].
    pub count: u64,
    pub more: bool,
}

const ANY_REVISION: RangeInclusive<Revision> = Revision::MIN..=Revision::MAX;

impl Query {
    /// The whole range as it stands now, in key order.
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

    /// How many admitted keys, taken in key order, decide the answer.
    pub(crate) fn candidates(&self) -> usize {
        let stop_early = match (self.sort_by, self.order) {
            (SortBy::Key, None | Some(Order::Ascending)) => true,
            // Given a sort target but no order, etcd cuts first and sorts afterwards. Clients get the same answer here.
            (_, None) => !self.is_filtered(),
            _ => false,
        };
        match self.limit {
            _ if self.count_only => 0,
            Some(limit) if stop_early => limit.saturating_add(1),
            _ => usize::MAX,
        }
    }

    /// Whether the read stops after `keys` keys at most, however wide its range is.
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
