//! Reading a range of keys: at a revision, filtered, sorted and limited.

use std::cmp::Ordering;
use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;

use bytes::Bytes;

use crate::history::Record;
use crate::{KeyRange, KeyValue, Refusal, Revision, Store};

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

    fn admits(&self, record: &Record) -> bool {
        self.mod_revisions.contains(&record.mod_revision) && self.create_revisions.contains(&record.create_revision)
    }

    /// How many admitted keys, taken in key order, decide the answer.
    fn candidates(&self) -> usize {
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

    fn compare(&self, left: &Record, right: &Record) -> Ordering {
        let ascending = match self.sort_by {
            SortBy::Key => left.key.cmp(&right.key),
            SortBy::Version => left.version.cmp(&right.version),
            SortBy::CreateRevision => left.create_revision.cmp(&right.create_revision),
            SortBy::ModRevision => left.mod_revision.cmp(&right.mod_revision),
            SortBy::Value => left.value.cmp(&right.value),
        };
        if self.order == Some(Order::Descending) { ascending.reverse() } else { ascending }
    }

    fn present(&self, record: &Record) -> KeyValue {
        let whole = record.to_key_value();
        if self.keys_only { KeyValue { value: Bytes::new(), ..whole } } else { whole }
    }
}

impl Store {
    /// Whether reading `keys` would visit more than `budget` keys. Finding out visits no more than that.
    pub fn spans_more_than(&self, keys: &KeyRange, budget: usize) -> bool {
        self.span(keys, budget).is_none()
    }

    /// How many keys a read of a range visits, unless that is over the budget. A single key counts as none.
    pub(crate) fn span(&self, keys: &KeyRange, budget: usize) -> Option<usize> {
        let Some(bounds) = keys.bounds().filter(|_| !keys.end.is_empty()) else { return Some(0) };
        let mut visited = 0;
        let mut count = |_| {
            visited += 1;
            if visited > budget { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        self.keys.visit(bounds, None, &mut count).is_continue().then_some(visited)
    }

    /// The revision meant, if it can be read. `None` is the latest.
    pub(crate) fn readable(&self, revision: Option<Revision>) -> Result<Revision, Refusal> {
        match revision.unwrap_or(self.revision) {
            revision if revision > self.revision => Err(Refusal::FutureRevision),
            revision if revision < self.compacted => Err(Refusal::Compacted),
            revision => Ok(revision),
        }
    }

    pub fn range(&self, query: &Query) -> Result<Found, Refusal> {
        let Selection { records, count, more } = self.select(query)?;
        Ok(Found { key_values: records.iter().map(|record| query.present(record)).collect(), count, more })
    }

    /// The first keys of a range in key order, up to the query's limit and about `most_bytes`, but at least one; and
    /// whether more follow. It does not count the rest, and heeds neither filters nor sorting.
    pub fn page(&self, query: &Query, most_bytes: u64) -> Result<(Vec<Arc<Record>>, bool), Refusal> {
        let (mut records, mut bytes, mut more) = (Vec::new(), 0, false);
        self.visit(&query.keys, self.readable(query.revision)?, |record| {
            bytes += record.size() - if query.keys_only { record.value.len() as u64 } else { 0 };
            more = query.limit == Some(records.len()) || (bytes > most_bytes && !records.is_empty());
            records.extend((!more).then(|| record.clone()));
            if more { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        Ok((records, more))
    }

    /// Keys that tie in the sort stay in key order. It is for the caller to heed `keys_only`.
    pub fn select(&self, query: &Query) -> Result<Selection, Refusal> {
        let revision = self.readable(query.revision)?;
        let candidates = query.candidates();
        let (mut count, mut whole) = (0, true);
        let mut records: Vec<&Arc<Record>> = Vec::new();
        self.visit(&query.keys, revision, |record| {
            if records.len() == candidates {
                whole = false;
                return ControlFlow::Break(());
            }
            count += 1;
            if query.admits(record) {
                records.push(record);
            }
            ControlFlow::Continue(())
        });
        if !whole {
            count = query.keys.bounds().map_or(0, |bounds| self.keys.count(bounds, revision));
        }
        records.sort_by(|left, right| query.compare(left, right));
        let limit = query.limit.unwrap_or(usize::MAX);
        let more = records.len() > limit;
        Ok(Selection { records: records.into_iter().take(limit).cloned().collect(), count, more })
    }
}
