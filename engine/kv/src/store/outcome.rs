//! The result of applying a command.

use crate::{AlarmKind, AuthRefusal, Denial, Found, KeyValue, Query, Revision, Store};

/// What a command did, or why it did nothing. Every member reaches the same outcome.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// The store's revision after the command.
    pub revision: Revision,
    pub result: Result<Applied, Refusal>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Applied {
    /// How many keys were written or deleted.
    pub changed: u64,
    /// What those keys held before, if the command asked.
    pub previous: Vec<KeyValue>,
    pub detail: Detail,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Detail {
    #[default]
    None,
    Txn(Transacted),
    /// The seconds of each lease, or zero for one that does not exist.
    Renewed(Vec<i64>),
    /// The tick counted.
    Ticked,
}

/// A well-formed request that the store's contents rule out.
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
    #[error("an alarm stands")]
    Alarm(AlarmKind),
    #[error("too many alarms stand")]
    TooManyAlarms,
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error(transparent)]
    Auth(#[from] AuthRefusal),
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

impl Transacted {
    pub fn has_deferred(&self) -> bool {
        self.answers.iter().any(|answer| match answer {
            Answer::Txn(nested) => nested.has_deferred(),
            answer => matches!(answer, Answer::Deferred(_)),
        })
    }
}
