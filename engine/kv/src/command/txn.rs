//! Transactions. As in etcd, every compare and check sees the store as it was before the txn, nested ones too,
//! and every operation sees the ones before it.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use bytes::Bytes;

use crate::history::Record;
use crate::{Applied, Delete, Found, KeyRange, LeaseId, Put, Query, Refusal, Revision, Store};

/// The most levels that a txn in the log can have.
pub const MAX_NESTING: usize = 32;
/// A read that would visit more keys than this is left for another thread.
pub const INLINE_SCAN_KEYS: usize = 256;
/// Comparing this many bytes takes about as long as visiting a key.
const BYTES_PER_KEY: usize = 1024;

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

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Transacted {
    pub succeeded: bool,
    /// One for each operation of the branch taken.
    pub answers: Vec<Answer>,
}

/// A revision here is the store's just after that operation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Range(Revision, Found),
    /// A range too wide to read while the log waits: the store at that point, and what to ask it.
    Deferred(Box<(Store, Query)>),
    Put(Revision, Applied),
    Delete(Revision, Applied),
    Txn(Transacted),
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

impl Transacted {
    pub fn has_deferred(&self) -> bool {
        self.answers.iter().any(|answer| match answer {
            Answer::Txn(nested) => nested.has_deferred(),
            answer => matches!(answer, Answer::Deferred(_)),
        })
    }
}

impl Compare {
    fn admits(&self, record: &Record) -> bool {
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

/// The branches that the compares chose, outermost first, and the operations on that path.
#[derive(Default)]
struct Plan<'a> {
    choices: Vec<bool>,
    operations: Vec<&'a Operation>,
}

impl Store {
    /// Whether the txn's compares could have to read more than `budget` keys. Finding out visits no more than that.
    /// A large value counts as several keys.
    pub fn compares_more_than(&self, txn: &Txn, budget: usize) -> bool {
        let mut left = Some(budget);
        txn.each(&mut |txn| {
            for compare in &txn.compares {
                let weight =
                    if let Target::Value(value) = &compare.target { 1 + value.len() / BYTES_PER_KEY } else { 1 };
                left = left.and_then(|left| Some(left - self.span(&compare.keys, left / weight)? * weight));
            }
        });
        left.is_none()
    }

    /// Answers a txn that writes nothing.
    pub fn inspect(&self, txn: &Txn) -> Result<Transacted, Refusal> {
        assert!(txn.is_read_only(), "writes go through the log");
        self.clone().transact(txn, true, usize::MAX)
    }

    /// Nothing can fail after the checks, so a txn is whole or absent.
    pub(crate) fn transact(&mut self, txn: &Txn, answered: bool, command_bytes: usize) -> Result<Transacted, Refusal> {
        let mut plan = Plan::default();
        self.plan(txn, &mut plan);
        // The order of the checks decides which error a client gets, and is etcd's.
        for operation in &plan.operations {
            if let Operation::Put(put) = operation {
                self.check_kept(put).and_then(|()| self.check_lease(put))?;
            }
        }
        for operation in &plan.operations {
            if let Operation::Range(query) = operation {
                self.readable(query.revision)?;
            }
        }
        // Reads of a few keys each add up.
        let reads = plan.operations.iter().filter(|operation| matches!(operation, Operation::Range(_))).count();
        let inline_keys = answered.then(|| INLINE_SCAN_KEYS / reads.max(1));
        Ok(self.perform(txn, &mut plan.choices.into_iter(), self.revision + 1, inline_keys, command_bytes))
    }

    fn plan<'a>(&self, txn: &'a Txn, plan: &mut Plan<'a>) {
        let succeeded = txn.compares.iter().all(|compare| self.satisfies(compare));
        plan.choices.push(succeeded);
        for operation in if succeeded { &txn.success } else { &txn.failure } {
            match operation {
                Operation::Txn(nested) => self.plan(nested, plan),
                operation => plan.operations.push(operation),
            }
        }
    }

    fn satisfies(&self, compare: &Compare) -> bool {
        let mut verdict = None;
        self.visit(&compare.keys, self.revision, |record| {
            if *verdict.insert(compare.admits(record)) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        verdict.unwrap_or_else(|| compare.admits(&Record::deletion(Default::default(), 0)))
    }

    /// A read of more than `inline_keys` is deferred. With none, nobody waits for the answers.
    fn perform(
        &mut self,
        txn: &Txn,
        choices: &mut impl Iterator<Item = bool>,
        revision: Revision,
        inline_keys: Option<usize>,
        command_bytes: usize,
    ) -> Transacted {
        let answered = inline_keys.is_some();
        let succeeded = choices.next().expect("the plan covers every txn on the path");
        let mut answers = Vec::new();
        for operation in if succeeded { &txn.success } else { &txn.failure } {
            answers.push(match operation {
                Operation::Range(_) if !answered => continue,
                Operation::Range(query) if inline_keys.is_some_and(|keys| self.spans_more_than(&query.keys, keys)) => {
                    Answer::Deferred(Box::new((self.clone(), query.clone())))
                }
                Operation::Range(query) => {
                    Answer::Range(self.revision, self.range(query).expect("its revision has been checked"))
                }
                Operation::Put(put) => Answer::Put(revision, self.put(put, revision, command_bytes)),
                Operation::Delete(delete) => {
                    let applied = self.delete(delete, revision, answered);
                    Answer::Delete(self.revision, applied)
                }
                Operation::Txn(nested) => {
                    Answer::Txn(self.perform(nested, choices, revision, inline_keys, command_bytes))
                }
            });
        }
        Transacted { succeeded, answers }
    }
}
