//! Forgetting history. A compaction only moves a mark. Sweeping then frees what lies before the mark, a bounded amount
//! with each command, so no command takes long and all members free the same records at the same place in the log.

use crate::index::Edit;
use crate::{Applied, MAX_REVISION, Refusal, Revision, Store};

// These decide the state's hash at each entry, so members of different releases must agree on them.

/// The effort of a command that is there to sweep, in changes: a millisecond or two.
pub(crate) const LONG_SWEEP: u64 = 2048;
/// The effort of any other command, besides that for its own changes.
pub(crate) const SHORT_SWEEP: u64 = 8;
/// A freed record is hashed, so a large one counts as several.
const BYTES_PER_EFFORT: u64 = 4096;

impl Store {
    /// The oldest revision that can be read or watched. As in etcd, it is -1 before the first compaction.
    pub fn compacted(&self) -> Revision {
        self.compacted
    }

    /// The mark as it was before a compaction at `revision`, if that is the last one and this store saw it happen.
    /// Otherwise the present mark.
    pub fn mark_before(&self, revision: Revision) -> Revision {
        self.previous_compacted.filter(|_| revision > 0 && revision == self.compacted).unwrap_or(self.compacted)
    }

    /// The size of the records that sweeping has let go of, since this store was made or loaded.
    pub fn freed(&self) -> u64 {
        self.freed
    }

    /// Whether compacted history is still held. [`crate::Command::Sweep`] hurries its release.
    pub fn is_sweeping(&self) -> bool {
        // Changes at the mark itself stay, for a watch that starts there. What they replaced goes when they are swept.
        self.changes.front().is_some_and(|change| change.mod_revision < self.compacted)
    }

    /// Skips revisions and forgets all history, so that clients of a restored store drop their caches.
    /// It is for a store that is not being replicated.
    pub fn bump_revision(&mut self, by: u64) -> Result<(), Refusal> {
        let bumped = self.revision.checked_add_unsigned(by).filter(|&bumped| bumped <= MAX_REVISION / 2);
        self.revision = bumped.ok_or(Refusal::FutureRevision)?;
        self.set_compacted(self.revision);
        self.sweep(u64::MAX);
        Ok(())
    }

    pub(crate) fn compact(&mut self, revision: Revision) -> Result<Applied, Refusal> {
        if revision <= self.compacted {
            return Err(Refusal::Compacted);
        }
        if revision > self.revision {
            return Err(Refusal::FutureRevision);
        }
        self.previous_compacted = Some(self.compacted);
        self.set_compacted(revision);
        Ok(Applied::default())
    }

    pub(crate) fn set_compacted(&mut self, revision: Revision) {
        self.compacted = revision;
        let at_compaction = self.records_from(revision).take_while(|change| change.mod_revision == revision);
        let held =
            at_compaction.flat_map(|change| [self.replaced_by(change), Some(change).filter(|change| !change.exists())]);
        self.held_for_watches = held.flatten().map(|record| record.size()).sum();
    }

    pub(crate) fn sweep(&mut self, mut effort: u64) {
        while effort > 0
            && self.is_sweeping()
            && let Some(change) = self.changes.pop_front()
        {
            let freed = self.keys.edit(&change.key, |history| {
                let (freed, emptied) = history.expect("every change is in a history").sweep_oldest();
                (if emptied { Edit::Remove } else { Edit::Keep }, freed)
            });
            effort -= 1;
            for record in freed.iter().flatten() {
                self.size -= record.size();
                self.freed += record.size();
                self.digest = self.digest.wrapping_sub(record.hash());
                effort = effort.saturating_sub(record.size() / BYTES_PER_EFFORT);
            }
        }
    }
}
