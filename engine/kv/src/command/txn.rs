//! The parts of a txn: its compares, and the operations of its two branches.

use std::cmp::Ordering;
use std::sync::Arc;

use bytes::Bytes;

use crate::record::Record;
use crate::{Delete, KeyRange, LeaseId, Put, Query, Revision, ValueError, Wait};

/// The deepest nesting that a txn in the log may have, counting the outermost txn.
pub const MAX_NESTING: usize = 32;

/// An etcd transaction. If all `compares` hold, the `success` operations run, and otherwise the `failure` operations.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Txn {
    pub compares: Vec<Compare>,
    pub success: Vec<Operation>,
    pub failure: Vec<Operation>,
}

/// One condition of a txn. It holds if it is true of every key in the range. If the range has no key, the version,
/// revisions and lease count as zero, and any comparison of values fails.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Compare {
    pub keys: KeyRange,
    pub relation: Relation,
    pub target: Target,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Equal,
    Greater,
    Less,
    NotEqual,
}

/// The field of a key that a compare reads, with the value to compare it against.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Version(i64),
    CreateRevision(Revision),
    ModRevision(Revision),
    Value(Bytes),
    Lease(LeaseId),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    Range(Query),
    Put(Put),
    Delete(Delete),
    Txn(Txn),
}

impl Txn {
    /// Whether `test` holds for any operation in either branch, including those of nested txns.
    pub fn any(&self, test: &impl Fn(&Operation) -> bool) -> bool {
        let within = |operation: &Operation| matches!(operation, Operation::Txn(nested) if nested.any(test));
        self.success.iter().chain(&self.failure).any(|operation| test(operation) || within(operation))
    }

    /// Calls `visitor` with this txn and with every txn nested in it.
    pub fn each<'a>(&'a self, visitor: &mut impl FnMut(&'a Self)) {
        visitor(self);
        for operation in self.success.iter().chain(&self.failure) {
            if let Operation::Txn(nested) = operation {
                nested.each(visitor);
            }
        }
    }

    /// Whether any compare, at any depth, covers a range of keys and not a single key.
    pub fn compares_ranges(&self) -> bool {
        let mut found = false;
        self.each(&mut |txn| found |= txn.compares.iter().any(|compare| !compare.keys.end.is_empty()));
        found
    }

    /// Whether running the txn reads stored values, and so may wait for the disk: it compares a value, or keeps one.
    pub fn reads_values(&self) -> bool {
        let mut found = self.any(&|operation| matches!(operation, Operation::Put(put) if put.keep_value));
        self.each(&mut |txn| found |= txn.compares.iter().any(|compare| matches!(compare.target, Target::Value(_))));
        found
    }

    pub fn is_read_only(&self) -> bool {
        !self.any(&|operation| matches!(operation, Operation::Put(_) | Operation::Delete(_)))
    }
}

impl Compare {
    pub(crate) fn matches_record(&self, record: &Arc<Record>) -> Result<bool, ValueError> {
        let is_about_equality = matches!(self.relation, Relation::Equal | Relation::NotEqual);
        let ordering = match &self.target {
            Target::Version(version) => record.version.cmp(version),
            Target::CreateRevision(revision) => record.create_revision.cmp(revision),
            Target::ModRevision(revision) => record.mod_revision.cmp(revision),
            Target::Lease(lease) => record.lease.cmp(lease),
            Target::Value(_) if !record.exists() => return Ok(false),
            // Different lengths prove that the values differ. Equal checksums would not prove that they are equal.
            Target::Value(value) if is_about_equality && record.value_len() != value.len() => Ordering::Less,
            Target::Value(value) => record.value(Wait::ForDisk)?.cmp(value),
        };
        Ok(match self.relation {
            Relation::Equal => ordering.is_eq(),
            Relation::Greater => ordering.is_gt(),
            Relation::Less => ordering.is_lt(),
            Relation::NotEqual => ordering.is_ne(),
        })
    }
}
