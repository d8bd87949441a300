//! Decides whether the cluster has room for a write that makes the store grow.
//!
//! The check comes before the write is proposed, and never when its entry is applied. Members with different quotas and
//! budgets therefore still apply the same commands. Reads, deletes and compactions are never refused here.

use bytesize::ByteSize;

use super::service::Service;
use crate::errors::{Error, NoRoom};

impl Service {
    fn no_room(&self) -> Option<NoRoom> {
        let (store, room) = (self.node.store(), self.node.room());
        // Deleting every key doubles the index, and only a compaction after a further write frees all of it. So the part
        // that waits for such a compaction does not count, for as long as the whole stays near twice the limit.
        let is_index_full = |limit: u64| {
            store.index_size_in_use() >= limit || store.index_size() / 2 >= limit.saturating_add(limit / 16)
        };
        if store.size_in_use() >= self.limits.quota_bytes {
            Some(NoRoom::Quota)
        } else if room.index_limit().is_some_and(is_index_full) {
            Some(NoRoom::Memory)
        } else {
            room.is_short_of_disk().then_some(NoRoom::Disk)
        }
    }

    /// Whether this member refuses writes that make the store grow.
    pub fn is_full(&self) -> bool {
        self.no_room().is_some()
    }

    /// Refuses a write that makes the store grow, if there is no room for it.
    pub(super) fn require_room(&self) -> Result<(), Error> {
        let Some(cause) = self.no_room() else { return Ok(()) };
        self.report_room(Some(cause));
        Err(Error::NoSpace)
    }

    /// Logs and exports a change in whether there is room. A background task calls this once a second.
    pub(super) fn refresh_room(&self) {
        self.metrics.index_limit.set(self.node.room().index_limit().unwrap_or(0).try_into().unwrap_or(i64::MAX));
        let cause = self.no_room();
        for (kind, label) in [(NoRoom::Quota, "quota"), (NoRoom::Memory, "memory"), (NoRoom::Disk, "disk")] {
            self.metrics.no_space.with_label_values(&[label]).set((cause == Some(kind)).into());
        }
        self.report_room(cause);
    }

    fn report_room(&self, cause: Option<NoRoom>) {
        if std::mem::replace(&mut *self.reported_room.lock(), cause) == cause {
            return;
        }
        let (members, index_size) = (self.node.members(), self.node.store().index_size());
        let explanation = match (cause, members.smallest_voter()) {
            (None, _) => return tracing::info!("there is room again, so this member accepts puts and lease grants"),
            (Some(NoRoom::Memory), Some(voter)) => format!(
                "the index of keys takes {} of memory, and the memory budget of the voter {} allows it {}. Delete keys \
                 and compact, or give that voter more memory (`memory_bytes`, or its cgroup's limit) and restart it",
                ByteSize(index_size),
                voter.name,
                ByteSize(voter.capacity.index_bytes)
            ),
            (Some(NoRoom::Memory), None) => "the index of keys has filled a voter's memory budget".to_owned(),
            (Some(NoRoom::Quota), _) => format!(
                "the store has reached its quota of {}. Delete keys and compact, or raise `quota_bytes`",
                ByteSize(self.limits.quota_bytes)
            ),
            (Some(NoRoom::Disk), _) => {
                let short = members.members().iter().filter(|member| member.capacity.is_short_of_disk);
                let names = Vec::from_iter(short.map(|member| member.name.as_str())).join(", ");
                format!("the disks of {names} are nearly full. Free some space there, or delete keys and compact")
            }
        };
        tracing::warn!(
            "refusing puts and lease grants with NOSPACE, because {explanation}. The refusal lifts by itself"
        );
    }
}
