//! The parts of a txn: its compares, and the operations of its two branches.

use std::cmp::Ordering;

use bytes::Bytes;

use crate::history::Record;
use crate::{Delete, KeyRange, LeaseId, Put, Query, Revision};

/// The most levels that a txn in the log can have.
pub const MAX_NESTING: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Txn {
    pub compares: Vec<Compare>,
    pub success: Vec<Operation>,
    pub failure: Vec<Operation>,
}

/// Holds if it does for every key in the range. With no key there, numbers count as zero and no value matches.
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
    /// Whether `test` holds for an operation of either branch, at any depth.
    pub fn any(&self, test: &impl Fn(&Operation) -> bool) -> bool {
        let within = |operation: &Operation| matches!(operation, Operation::Txn(nested) if nested.any(test));
        self.success.iter().chain(&self.failure).any(|operation| test(operation) || within(operation))
    }

    /// Gives `visitor` this txn and every one inside it.
    pub fn each<'a>(&'a self, visitor: &mut impl FnMut(&'a Self)) {
        visitor(self);
        for operation in self.success.iter().chain(&self.failure) {
            if let Operation::Txn(nested) = operation {
                nested.each(visitor);
            }
        }
    }

    pub fn compares_ranges(&self) -> bool {
        let mut found = false;
        self.each(&mut |txn| found |= txn.compares.iter().any(|compare| !compare.keys.end.is_empty()));
        found
    }

    pub fn is_read_only(&self) -> bool {
        !self.any(&|operation| matches!(operation, Operation::Put(_) | Operation::Delete(_)))
    }
}

impl Compare {
    pub(crate) fn matches_record(&self, record: &Record) -> bool {
        let ordering = match &self.target {
            Target::Version(version) => record.version.cmp(version),
            Target::CreateRevision(revision) => record.create_revision.cmp(revision),
            Target::ModRevision(revision) => record.mod_revision.cmp(revision),
            Target::Lease(lease) => record.lease.cmp(lease),
            Target::Value(_) if !record.exists() => return false,
            Target::Value(value) => record.value.cmp(value),
        };
        match self.relation {
            Relation::Equal => ordering == Ordering::Equal,
            Relation::Greater => ordering == Ordering::Greater,
            Relation::Less => ordering == Ordering::Less,
            Relation::NotEqual => ordering != Ordering::Equal,
        }
    }
}
