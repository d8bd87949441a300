//! Checks that no branch of a txn writes a key twice. For `n` operations, the check takes `n log n` steps at each level
//! of nesting.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Included, Unbounded};

use kv::{KeyRange, Operation, Txn};

use super::translate::require;
use crate::errors::Error;

/// Refuses a txn in which one branch puts a key twice, or both puts and deletes it. Like etcd, the check ignores a
/// delete with no upper limit, and a nested delete that follows a nested put.
pub(super) fn check(txn: &Txn) -> Result<(), Error> {
    Writes::of(&txn.success).and(Writes::of(&txn.failure)).map(drop)
}

/// The keys that one branch of a txn may put or delete, including those of its nested txns.
#[derive(Default)]
struct Writes<'a> {
    puts: BTreeSet<&'a [u8]>,
    deleted_keys: BTreeSet<&'a [u8]>,
    /// Maps the start of each deleted range to its end. Overlapping ranges are merged.
    deleted_ranges: BTreeMap<&'a [u8], &'a [u8]>,
}

impl<'a> Writes<'a> {
    /// Collects the writes of `branch`, or fails if two of them conflict.
    fn of(branch: &'a [Operation]) -> Result<Self, Error> {
        let mut writes = Self::default();
        for operation in branch {
            if let Operation::Delete(delete) = operation {
                writes.delete(&delete.keys);
            }
        }
        for operation in branch {
            if let Operation::Txn(nested) = operation {
                // Only one branch of the nested txn runs, so its two branches may write the same keys.
                let (success, failure) = (Self::of(&nested.success)?, Self::of(&nested.failure)?);
                success.puts.union(&failure.puts).try_for_each(|key| writes.put(key))?;
                for Self { deleted_keys, deleted_ranges, .. } in [success, failure] {
                    writes.deleted_keys.extend(deleted_keys);
                    deleted_ranges.into_iter().for_each(|(start, end)| writes.delete_range(start, end));
                }
            }
        }
        for operation in branch {
            if let Operation::Put(put) = operation {
                writes.put(&put.key)?;
            }
        }
        Ok(writes)
    }

    fn delete(&mut self, keys: &'a KeyRange) {
        match (&keys.start[..], &keys.end[..]) {
            (key, []) => _ = self.deleted_keys.insert(key),
            (start, end) if start < end => self.delete_range(start, end),
            // The range is empty or has no upper limit, and etcd ignores both kinds.
            _ => {}
        }
    }

    /// Adds a deleted range, and merges it with every range that it overlaps or touches.
    fn delete_range(&mut self, mut start: &'a [u8], mut end: &'a [u8]) {
        while let Some((first, last)) = self.last_range_from(end).filter(|&(_, last)| last >= start) {
            self.deleted_ranges.remove(first);
            (start, end) = (start.min(first), end.max(last));
        }
        self.deleted_ranges.insert(start, end);
    }

    /// The last deleted range that starts at or before `key`.
    fn last_range_from(&self, key: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
        let mut earlier = self.deleted_ranges.range::<[u8], _>((Unbounded, Included(key)));
        earlier.next_back().map(|(&start, &end)| (start, end))
    }

    fn put(&mut self, key: &'a [u8]) -> Result<(), Error> {
        let is_deleted = self.deleted_keys.contains(key) || self.last_range_from(key).is_some_and(|(_, end)| key < end);
        require(!is_deleted && self.puts.insert(key), Error::DuplicateKey)
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_put_is_refused_exactly_if_a_delete_with_an_upper_limit_covers_it() {
        let (random, key) = (&mut StdRng::seed_from_u64(1), |number: u8| Bytes::from(vec![number]));
        for _ in 0..2000 {
            let ranges = Vec::from_iter((0..random.random_range(0..8)).map(|_| {
                let end = if random.random_ratio(1, 4) { Bytes::new() } else { key(random.random_range(0..24)) };
                KeyRange { start: key(random.random_range(1..24)), end }
            }));
            let deletes = Vec::from_iter(ranges.iter().map(|keys| {
                let delete = Operation::Delete(kv::Delete { keys: keys.clone(), want_previous: false });
                if random.random() { delete } else { Operation::Txn(Txn { failure: vec![delete], ..Txn::default() }) }
            }));
            for number in 1..24 {
                let put = Operation::Put(kv::Put { key: key(number), ..kv::Put::default() });
                let txn = Txn { success: [&[put][..], &deletes].concat(), ..Txn::default() };
                let is_covered = ranges.iter().any(|keys| keys.end[..] != [0] && keys.contains(&[number]));
                assert_eq!(check(&txn).is_err(), is_covered, "{number} in {ranges:?}");
            }
        }
    }
}
