//! Range queries and their results: which keys to read, at which revision, and how to filter, sort and limit them.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::record::Record;
use crate::{KeyRange, Revision, ValueError, Wait, reading_ahead};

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

/// The result of a query, as pointers to the store's records. It takes eight bytes for each key, whatever the sizes of
/// keys and values.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    pub records: Vec<Arc<Record>>,
    /// How many keys the whole range has, ignoring the query's limit and filters.
    pub count: u64,
    /// Whether the limit left keys out.
    pub more: bool,
    /// Whether the response leaves out the values.
    pub keys_only: bool,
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

    /// Whether running the query reads values, and so may wait for the disk.
    pub fn reads_values(&self) -> bool {
        self.sort_by == SortBy::Value && !self.count_only
    }

    /// Sorts records that are in key order. Those that tie stay in key order.
    pub(crate) fn sort(&self, records: &mut [&Arc<Record>]) -> Result<(), ValueError> {
        let directed = |ascending: Ordering| match self.order {
            Some(Order::Descending) => ascending.reverse(),
            _ => ascending,
        };
        let number = match self.sort_by {
            SortBy::Key if self.order == Some(Order::Descending) => {
                records.reverse();
                return Ok(());
            }
            SortBy::Key => return Ok(()),
            SortBy::Value => return sort_by_value(records, directed),
            SortBy::Version => |record: &Record| record.version,
            SortBy::CreateRevision => |record: &Record| record.create_revision,
            SortBy::ModRevision => |record: &Record| record.mod_revision,
        };
        records.sort_by(|left, right| directed(number(left).cmp(&number(right))));
        Ok(())
    }
}

/// The bytes of values that a sort by value holds at once, unless it has so many records that each gets only
/// [`MIN_SLICE_BYTES`].
const SORT_BYTES: usize = if cfg!(test) { 0 } else { 8 << 20 };
const MIN_SLICE_BYTES: usize = 16;

/// Sorts records by value without holding all the values. It sorts them by a leading slice of each value, and then
/// sorts each run that ties by the slice that follows the bytes which all values of that run share.
fn sort_by_value(records: &mut [&Arc<Record>], directed: impl Fn(Ordering) -> Ordering) -> Result<(), ValueError> {
    let mut runs = vec![(0..records.len(), 0)];
    while let Some((run, skipped)) = runs.pop() {
        let (mut start, records) = (run.start, &mut records[run]);
        let width = (SORT_BYTES / records.len().max(1)).max(MIN_SLICE_BYTES);
        let (mut slices, mut first, mut shared) = (Vec::with_capacity(records.len()), None, usize::MAX);
        for record in reading_ahead(records.iter().copied()) {
            let rest = record.value_once(Wait::ForDisk)?.slice(skipped..);
            let first = first.get_or_insert_with(|| rest.clone());
            shared = shared.min(first.iter().zip(&rest).take_while(|(left, right)| left == right).count());
            slices.push((Box::<[u8]>::from(&rest[..rest.len().min(width)]), record));
        }
        slices.sort_by(|left, right| directed(left.0.cmp(&right.0)));
        for tied in slices.chunk_by(|left, right| left.0 == right.0) {
            if tied.len() > 1 && tied[0].0.len() == width {
                runs.push((start..start + tied.len(), skipped + width.max(shared)));
            }
            start += tied.len();
        }
        records.iter_mut().zip(slices).for_each(|(place, (_, record))| *place = record);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_sort_by_slices_of_values_equals_a_stable_sort_by_whole_values() {
        for seed in 0..200 {
            let random = &mut StdRng::seed_from_u64(seed);
            let records = Vec::from_iter((0..random.random_range(0..40u8)).map(|key| {
                let value = (0..random.random_range(0..6) * 16 + random.random_range(0..2))
                    .map(|_| u8::from(random.random_bool(0.01)));
                Arc::new(Record::new([key].into(), value.collect(), [1; 3], 0))
            }));
            let directed = if seed % 2 == 0 { std::convert::identity } else { Ordering::reverse };
            let (mut sorted, mut expected) = (Vec::from_iter(&records), Vec::from_iter(&records));
            sort_by_value(&mut sorted, directed).unwrap();
            expected.sort_by(|left, right| directed(left.value_in_memory().cmp(&right.value_in_memory())));
            assert_eq!(sorted, expected, "seed {seed}");
        }
    }
}
