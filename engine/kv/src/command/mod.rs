//! The commands that change the store.

mod encoding;
mod txn;

use bytes::Bytes;

pub use self::txn::{Compare, MAX_NESTING, Operation, Relation, Target, Txn};
use crate::{Alarm, AuthChange, KeyRange, LeaseId, Revision, Tick};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Put(Put),
    Delete(Delete),
    /// Forget what only reads before this revision could see.
    Compact(Revision),
    /// Free more of what is compacted. Every command frees a little, so only an idle store needs this.
    Sweep,
    Txn(Txn),
    Grant {
        lease: LeaseId,
        seconds: i64,
    },
    /// End a lease, and delete its keys.
    Revoke(LeaseId),
    /// Start the countdowns of these leases again.
    Renew(Vec<LeaseId>),
    /// Advance the clock of the leases.
    Tick(Tick),
    Auth(AuthChange),
    Alarm {
        alarm: Alarm,
        is_raised: bool,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Put {
    pub key: Bytes,
    pub value: Bytes,
    pub lease: LeaseId,
    /// Report what the key held before.
    pub want_previous: bool,
    /// Make a new version with the present value. The key must exist.
    pub keep_value: bool,
    /// Leave the key's lease as it is. The key must exist.
    pub keep_lease: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Delete {
    pub keys: KeyRange,
    /// Report what the keys held before.
    pub want_previous: bool,
}

impl Command {
    /// No longer command [is brief](Self::is_brief).
    pub const BRIEF_BYTES: usize = 16 << 10;

    /// A put with no options.
    pub fn put(key: Bytes, value: Bytes) -> Self {
        Self::Put(Put { key, value, ..Put::default() })
    }

    /// Whether it can add to the store's size in a way that a quota should stop.
    pub fn grows(&self) -> bool {
        match self {
            Self::Txn(txn) => txn.any(&|operation| matches!(operation, Operation::Put(_))),
            command => matches!(command, Self::Put(_) | Self::Grant { .. }),
        }
    }

    /// Whether it needs no author. No client can propose one of these: a member gathers the keep-alives of many users
    /// in one renewal, and has judged each as it came.
    pub(crate) fn is_internal(&self) -> bool {
        matches!(self, Self::Tick(_) | Self::Sweep | Self::Renew(_))
    }
}
