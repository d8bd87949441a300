//! Runs txns against the store.
//!
//! As in etcd, all compares and checks, including those of nested txns, see the store as it was before the txn. Each
//! operation sees the effects of the operations before it.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::needed_values::PutValues;
use crate::record::Record;
use crate::{Answer, Compare, Operation, ReadError, Revision, Store, Target, Txn, TxnOutcome, ValueError};

/// The most keys that a read may visit on the thread that applies the log or serves the connection. A longer read is
/// handed to another thread.
pub const INLINE_SCAN_KEYS: usize = 256;
/// Comparing this many bytes of a value takes about as long as visiting one key.
const BYTES_PER_KEY: usize = 1024;

/// The path that a txn takes, worked out before any operation runs.
#[derive(Default)]
struct Plan<'a> {
    /// For each txn on the path, in the order they run, whether its compares held.
    choices: Vec<bool>,
    /// The operations on the path, with nested txns flattened.
    operations: Vec<&'a Operation>,
}

impl Store {
    /// Whether the txn's compares might read more than `budget` keys. A compare with a large value counts as several
    /// keys. The check itself stops as soon as it exceeds the budget.
    pub fn compares_more_than(&self, txn: &Txn, budget: usize) -> bool {
        let mut left = Some(budget);
        txn.each(&mut |txn| {
            for compare in &txn.compares {
                let weight =
                    if let Target::Value(value) = &compare.target { 1 + value.len() / BYTES_PER_KEY } else { 1 };
                left = left.and_then(|left| Some(left - self.count_visited(&compare.keys, left / weight)? * weight));
            }
        });
        left.is_none()
    }

    /// Runs a read-only txn, which needs no log entry. It panics if the txn contains a write.
    pub fn read_only_txn(&self, txn: &Txn) -> Result<TxnOutcome, ReadError> {
        assert!(txn.is_read_only(), "writes go through the log");
        self.clone().transact(txn, true, usize::MAX)
    }

    /// Runs a txn. All checks come before the first write and nothing can fail after them, so the txn is atomic.
    pub(crate) fn transact(
        &mut self,
        txn: &Txn,
        wants_response: bool,
        command_bytes: usize,
    ) -> Result<TxnOutcome, ReadError> {
        let mut plan = Plan::default();
        self.plan(txn, &mut plan)?;
        // The checks run in etcd's order, because the order decides which error a client gets.
        for operation in &plan.operations {
            if let Operation::Put(put) = operation {
                self.check_kept_key_exists(put).and_then(|()| self.check_lease(put))?;
            }
        }
        for operation in &plan.operations {
            if let Operation::Range(query) = operation {
                self.readable_revision(query.revision)?;
            }
        }
        let puts = plan.operations.iter().filter_map(|it| if let Operation::Put(put) = it { Some(put) } else { None });
        let values = self.put_values(puts, command_bytes)?;
        // The reads of one txn share the limit on keys that are read on this thread, because many small reads take as
        // long as one large read.
        let reads = plan.operations.iter().filter(|operation| matches!(operation, Operation::Range(_))).count();
        let inline_keys = wants_response.then(|| INLINE_SCAN_KEYS / reads.max(1));
        Ok(self.perform(txn, &mut plan.choices.into_iter(), self.revision + 1, inline_keys, &values))
    }

    fn plan<'a>(&self, txn: &'a Txn, plan: &mut Plan<'a>) -> Result<(), ValueError> {
        let mut verdicts = txn.compares.iter().map(|compare| self.satisfies(compare));
        let succeeded = verdicts.find(|verdict| *verdict != Ok(true)).unwrap_or(Ok(true))?;
        plan.choices.push(succeeded);
        for operation in if succeeded { &txn.success } else { &txn.failure } {
            match operation {
                Operation::Txn(nested) => self.plan(nested, plan)?,
                operation => plan.operations.push(operation),
            }
        }
        Ok(())
    }

    fn satisfies(&self, compare: &Compare) -> Result<bool, ValueError> {
        let mut verdict = None;
        self.visit(&compare.keys, self.revision, |record| {
            if *verdict.insert(compare.matches_record(record)) == Ok(true) {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        });
        verdict.unwrap_or_else(|| compare.matches_record(&Arc::new(Record::deletion(Default::default(), 0))))
    }

    /// Runs the operations of the branches that `choices` selects. A read of more than `inline_keys` keys, or one that
    /// sorts by value, is not run, but returned as [`Answer::Deferred`] for another thread. If `inline_keys` is `None`, no client waits for the
    /// result, and reads are skipped.
    fn perform(
        &mut self,
        txn: &Txn,
        choices: &mut impl Iterator<Item = bool>,
        revision: Revision,
        inline_keys: Option<usize>,
        values: &PutValues,
    ) -> TxnOutcome {
        let wants_response = inline_keys.is_some();
        let succeeded = choices.next().expect("the plan covers every txn on the path");
        let mut answers = Vec::new();
        for operation in if succeeded { &txn.success } else { &txn.failure } {
            answers.push(match operation {
                Operation::Range(_) if !wants_response => continue,
                Operation::Range(query)
                    if query.reads_values()
                        || inline_keys.is_some_and(|keys| self.spans_more_than(&query.keys, keys)) =>
                {
                    Answer::Deferred(Box::new((self.clone(), query.clone())))
                }
                Operation::Range(query) => {
                    Answer::Range(self.revision, self.select(query).expect("its revision has been checked"))
                }
                Operation::Put(put) => Answer::Put(revision, self.put(put, revision, values)),
                Operation::Delete(delete) => {
                    let applied = self.delete(delete, revision, wants_response);
                    Answer::Delete(self.revision, applied)
                }
                Operation::Txn(nested) => Answer::Txn(self.perform(nested, choices, revision, inline_keys, values)),
            });
        }
        TxnOutcome { succeeded, answers }
    }
}
