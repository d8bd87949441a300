//! The paper's Version 2: commit votes that travel with rounds.

use std::sync::Arc;

use super::LogProgress;
use crate::message::Votes;
use crate::{Bitmap, Index, MemberId, Membership};

impl Votes {
    /// The votes at the start of a term. Bits of another term spoke of another leader's log.
    pub fn after(max_commit: Index) -> Self {
        Self { bitmap: Bitmap::default(), next_commit: max_commit.next(), max_commit }
    }

    /// The test is on the last entry held, not on the one at `next_commit`, which may be of an earlier term.
    pub fn vote(&mut self, me: MemberId, log_progress: &LogProgress) {
        if log_progress.counts
            && log_progress.held.term == log_progress.term
            && log_progress.held.index >= self.next_commit
        {
            self.bitmap.insert(me);
        }
    }

    pub fn merge(&mut self, theirs: &Self) {
        if theirs.next_commit <= theirs.max_commit {
            return;
        }
        self.max_commit = self.max_commit.max(theirs.max_commit);
        // Whoever holds a later index holds ours too.
        if self.next_commit <= theirs.next_commit {
            self.bitmap.insert_all(&theirs.bitmap);
        }
        if self.next_commit <= self.max_commit {
            self.bitmap = theirs.bitmap.clone();
            self.next_commit = theirs.next_commit;
        }
    }

    /// Returns whether there was a majority. A member counts only for an index that it has itself, since only then
    /// does it know the membership in force there.
    pub fn update(&mut self, me: MemberId, log_progress: &LogProgress, memberships: &[Arc<Membership>]) -> bool {
        let decides = |index| Membership::in_force(memberships, index).is_majority(|id| self.bitmap.contains(id));
        // The leader was elected under its newest membership, and an earlier one may have no majority left. Each
        // bit stands for an entry of this term too, so the newest may decide, as it does in classic Raft.
        if log_progress.matched.index < self.next_commit
            || !(decides(self.next_commit) || decides(log_progress.matched.index))
        {
            return false;
        }
        *self = Self::after(self.next_commit);
        if log_progress.held.term == log_progress.term && log_progress.held.index > self.max_commit {
            self.next_commit = log_progress.held.index;
            self.vote(me, log_progress);
        }
        true
    }

    /// The smaller of the two indexes: the larger, as printed, would commit what is on no majority.
    pub fn commit_index(&self, log_progress: &LogProgress) -> Index {
        if log_progress.matched.term == log_progress.term {
            log_progress.matched.index.min(self.max_commit)
        } else {
            Index(0)
        }
    }
}
