//! Compaction of the key history.
//!
//! A compaction only raises the compaction revision, below which reads are refused. *Sweeping* then frees the old
//! records, a bounded amount with each command. No command therefore takes long, and all members free the same records
//! at the same log entry.

use std::sync::Arc;

use crate::history::History;
use crate::index::Edit;
use crate::sizes::Sizes;
use crate::{Applied, Command, MAX_REVISION, Record, Refusal, Revision, Store};

// The three constants below determine the store's hash at each log entry. They must never change, or members of
// different releases would seem to have diverged.

/// How many compacted changes a `Compact` or `Sweep` command cleans up. That takes a millisecond or two.
pub(crate) const LONG_SWEEP: u64 = 2048;
/// How many compacted changes a command other than `Compact` or `Sweep` cleans up, in addition to one for each change
/// that the command makes.
pub(crate) const SHORT_SWEEP: u64 = 8;
/// A large record uses more of a command's allowance for cleaning up: one more change for each multiple of this many
/// bytes.
const BYTES_PER_EFFORT: u64 = 4096;

impl Store {
    /// Returns the compaction revision, which is the oldest revision that can be read or watched. As in etcd, it is -1
    /// before the first compaction.
    pub fn compacted(&self) -> Revision {
        self.compacted
    }

    /// Returns the compaction revision to report with a hash at `revision`. Normally that is the current compaction
    /// revision. If the latest compaction was exactly at `revision`, the result is the compaction revision before it,
    /// provided that this store applied that compaction itself and did not load it from a snapshot.
    pub fn compacted_before(&self, revision: Revision) -> Revision {
        self.previous_compacted.filter(|_| revision > 0 && revision == self.compacted).unwrap_or(self.compacted)
    }

    /// Returns the total size of the compacted records that have been freed since this store was created or loaded.
    pub fn freed(&self) -> u64 {
        self.freed
    }

    /// Whether compacted history is still waiting to be freed. [`crate::Command::Sweep`] frees it faster.
    pub fn is_sweeping(&self) -> bool {
        // Changes at exactly the compaction revision are kept, for a watch that starts there. The versions that those
        // changes replaced are freed only after a later compaction, or by `FreeReplaced`.
        self.changes.front().is_some_and(|change| change.mod_revision < self.compacted)
    }

    /// Advances the revision by `by` and compacts all history, so that clients of a restored store drop their caches.
    /// It bypasses the log, so call it only on a store that is not being replicated.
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

    /// Sets the compaction revision, and recomputes `held_for_watches`.
    pub(crate) fn set_compacted(&mut self, revision: Revision) {
        self.compacted = revision;
        let at_compaction = self.records_from(revision).take_while(|change| change.mod_revision == revision);
        let held =
            at_compaction.flat_map(|change| [self.replaced_by(change), Some(change).filter(|change| !change.exists())]);
        self.held_for_watches = held.flatten().fold(Sizes::default(), |sum, record| sum + Sizes::of(record));
    }

    /// Returns the [`Command::FreeReplaced`] that follows the one with `skipped`, or the first one for `None`. It returns
    /// `None` if there is nothing more for such a command to do.
    pub fn next_to_free(&self, skipped: Option<u64>) -> Option<Command> {
        let skipped = skipped.map_or(0, |skipped| skipped + LONG_SWEEP);
        let is_left = self.changes.get(skipped as usize).is_some_and(|change| change.mod_revision == self.compacted);
        (is_left && !self.is_sweeping() && self.held_for_watches.bytes > 0).then_some(Command::FreeReplaced { skipped })
    }

    pub(crate) fn free_replaced(&mut self, skipped: u64) -> Applied {
        // Until sweeping has ended, a key's base version may be older than the one that was replaced.
        let count = if self.is_sweeping() { 0 } else { LONG_SWEEP };
        for position in skipped..skipped.saturating_add(count) {
            let change = usize::try_from(position).ok().and_then(|position| self.changes.get(position));
            let Some(change) = change.filter(|change| change.mod_revision == self.compacted).cloned() else { break };
            if let Some(base) =
                self.keys.edit(&change.key, |history| (Edit::Keep, history.and_then(History::free_base)))
            {
                self.held_for_watches = self.held_for_watches.saturating_sub(Sizes::of(&base));
                self.on_freed(&base);
            }
        }
        Applied::default()
    }

    /// Takes a record that has left the index out of the sizes and the hash.
    fn on_freed(&mut self, record: &Arc<Record>) {
        self.size = self.size - Sizes::of(record);
        self.freed += record.size();
        self.digest = self.digest.wrapping_sub(record.hash());
        self.journal.iter_mut().for_each(|journal| journal.on_freed(record));
    }

    /// Frees compacted history, oldest change first. `effort` is the most changes to clean up; a large record counts as
    /// several.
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
                self.on_freed(record);
                effort = effort.saturating_sub(record.size() / BYTES_PER_EFFORT);
            }
        }
    }
}
