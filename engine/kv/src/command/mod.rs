//! The commands that change the store. Each is the payload of one log entry.

mod encoding;
mod txn;

use bytes::Bytes;

pub use self::txn::{Compare, MAX_NESTING, Operation, Relation, Target, Txn};
use crate::{Alarm, AuthChange, KeyRange, LeaseId, Revision, Tick};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Put(Put),
    Delete(Delete),
    /// Compacts the history: discards the versions that only a read before this revision could see.
    Compact(Revision),
    /// Frees the memory of another portion of the compacted records. Every other command frees a few records too, so
    /// `Sweep` matters mostly on an idle store.
    Sweep,
    /// Frees the versions that the changes at the compaction revision have replaced. No read or watch can see them, but
    /// sweeping frees them only after a later compaction, which a cluster that refuses puts may never reach. The
    /// command handles a portion of those changes, after the first `skipped`. It needs feature level 6.
    FreeReplaced {
        skipped: u64,
    },
    Txn(Txn),
    Grant {
        lease: LeaseId,
        seconds: i64,
    },
    /// Ends a lease, and deletes its keys.
    Revoke(LeaseId),
    /// Restarts the TTL countdown of each listed lease. One renewal carries the keep-alives of many clients.
    Renew(Vec<LeaseId>),
    /// Advances the lease clock, and expires the leases whose time has run out.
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
    /// Whether to return the key's previous version (etcd's `prev_kv`).
    pub want_previous: bool,
    /// Whether the new version keeps the key's current value (etcd's `ignore_value`). The key must exist.
    pub keep_value: bool,
    /// Whether the new version keeps the key's current lease (etcd's `ignore_lease`). The key must exist.
    pub keep_lease: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Delete {
    pub keys: KeyRange,
    /// Whether to return the deleted versions (etcd's `prev_kv`).
    pub want_previous: bool,
}

impl Command {
    /// The largest encoded size at which a command can count as [sure to apply quickly](Self::is_brief).
    pub const BRIEF_BYTES: usize = 16 << 10;

    /// Returns a put with no lease and no options.
    pub fn put(key: Bytes, value: Bytes) -> Self {
        Self::Put(Put { key, value, ..Put::default() })
    }

    /// Whether the command is subject to the storage quota: a put, a lease grant, or a txn that contains a put.
    pub fn grows(&self) -> bool {
        match self {
            Self::Txn(txn) => txn.any(&|operation| matches!(operation, Operation::Put(_))),
            command => matches!(command, Self::Put(_) | Self::Grant { .. }),
        }
    }

    /// Whether the command skips the permission and alarm checks. Clients cannot propose such a command directly. A
    /// renewal counts as internal because a member merges the keep-alives of many users into one renewal, and has
    /// already authorized each keep-alive.
    pub(crate) fn is_internal(&self) -> bool {
        matches!(self, Self::Tick(_) | Self::Sweep | Self::FreeReplaced { .. } | Self::Renew(_))
    }
}
