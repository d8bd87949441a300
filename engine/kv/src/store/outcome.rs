//! The result of applying a command.

use std::sync::Arc;

use crate::{AlarmKind, AuthRefusal, Denial, Query, Record, Revision, Selection, Store, Undecodable, ValueError};

/// Why this member could not apply a command. The store is unchanged, and the command must not be skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ApplyError {
    #[error(transparent)]
    Undecodable(#[from] Undecodable),
    /// The command compares or keeps a value that could not be read. Applying it again may succeed.
    #[error(transparent)]
    Value(#[from] ValueError),
}

/// Why a query or a txn has no result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Value(#[from] ValueError),
}

/// What a command did, or why it was refused. Every member reaches the same outcome.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// The store's revision after the command.
    pub revision: Revision,
    pub result: Result<Applied, Refusal>,
}

/// The result of a command that was not refused.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Applied {
    /// How many keys were written or deleted.
    pub changed: u64,
    /// The previous versions of the changed keys, if the command asked for them.
    pub previous: Vec<Arc<Record>>,
    pub detail: Detail,
}

/// The part of a result that is specific to the kind of command.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Detail {
    #[default]
    None,
    Txn(TxnOutcome),
    /// The TTL in seconds of each lease in the renewal, or zero for a lease that does not exist.
    Renewed(Vec<i64>),
    /// The tick advanced the lease clock. A tick that is ignored gives [`Detail::None`].
    Ticked,
}

/// Why the store refused a well-formed command or read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the key does not exist")]
    KeyNotFound,
    #[error("the store has not reached that revision")]
    FutureRevision,
    #[error("that revision has been compacted")]
    Compacted,
    #[error("the lease does not exist")]
    LeaseNotFound,
    #[error("the lease exists already")]
    LeaseExists,
    #[error("an active alarm forbids this command")]
    Alarm(AlarmKind),
    #[error("too many alarms are active; disarm some first")]
    TooManyAlarms,
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error(transparent)]
    Auth(#[from] AuthRefusal),
}

/// The result of a txn.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TxnOutcome {
    /// Whether all compares held, so that the `success` branch ran.
    pub succeeded: bool,
    /// The result of each operation in the branch that ran.
    pub answers: Vec<Answer>,
}

/// The result of one operation of a txn. Each revision is the store's revision just after that operation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Range(Revision, Selection),
    /// A range that takes too long to read while later log entries wait. It holds a clone of the store at that point
    /// in the txn, and the query, so that another thread can do the read.
    Deferred(Box<(Store, Query)>),
    Put(Revision, Applied),
    Delete(Revision, Applied),
    Txn(TxnOutcome),
}

impl TxnOutcome {
    pub fn has_deferred(&self) -> bool {
        self.answers.iter().any(|answer| match answer {
            Answer::Txn(nested) => nested.has_deferred(),
            answer => matches!(answer, Answer::Deferred(_)),
        })
    }
}
