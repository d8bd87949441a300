//! The commit votes of mode `gossip-commit`, which is the gossip paper's Version 2. Votes travel with rounds, so that
//! every member can find the commit index without the leader.

use std::sync::Arc;

use super::LogProgress;
use crate::message::Votes;
use crate::{Bitmap, Index, MemberId, Membership};

impl Votes {
    /// Starts a vote on the index after `max_commit`, with no bits set. Each term starts this way, because the bits of
    /// an earlier term referred to another leader's log.
    pub fn after(max_commit: Index) -> Self {
        Self { bitmap: Bitmap::default(), next_commit: max_commit.next(), max_commit }
    }

    /// The paper's Vote step: sets this member's bit if its synced log reaches `next_commit` and ends in the current
    /// term.
    ///
    /// The paper's Figure 3 tests the term of the entry at `next_commit` instead. After a change of leader that entry
    /// may be of an earlier term, and no member would ever vote.
    pub fn vote(&mut self, me: MemberId, log_progress: &LogProgress) {
        if log_progress.is_registered
            && log_progress.held.term == log_progress.term
            && log_progress.held.index >= self.next_commit
        {
            self.bitmap.insert(me);
        }
    }

    /// The paper's Merge step: adds a peer's votes to this member's. Malformed votes are ignored.
    pub fn merge(&mut self, theirs: &Self) {
        if theirs.next_commit <= theirs.max_commit {
            return;
        }
        self.max_commit = self.max_commit.max(theirs.max_commit);
        // The peer's `next_commit` is at least this member's, so every member that holds the peer's index holds this
        // member's index too.
        if self.next_commit <= theirs.next_commit {
            self.bitmap.insert_all(&theirs.bitmap);
        }
        if self.next_commit <= self.max_commit {
            self.bitmap = theirs.bitmap.clone();
            self.next_commit = theirs.next_commit;
        }
    }

    /// The paper's Update step: if a majority has voted, makes `next_commit` the new `max_commit` and starts the next
    /// vote. Returns whether that happened.
    ///
    /// Unlike in the paper, a member counts the votes only for an index that its own log has reached, because only then
    /// does it know the membership in force at that index.
    pub fn update(&mut self, me: MemberId, log_progress: &LogProgress, memberships: &[Arc<Membership>]) -> bool {
        let decides = |index| Membership::in_force(memberships, index).is_majority(|id| self.bitmap.contains(id));
        // A majority of the newest membership is enough too. A member sets its bit only if its log ends in the current
        // term, so such a majority holds an entry of this term, which is Raft's rule for a commit. The rule is needed
        // because the leader was elected under its newest membership, and an earlier membership may have no majority
        // left.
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

    /// The paper's Commit step: returns the smaller of the matched index and `max_commit`, or zero if the matched log
    /// does not end in the current term. The paper's Figure 3 prints the larger, which would commit entries that no
    /// majority holds.
    pub fn commit_index(&self, log_progress: &LogProgress) -> Index {
        if log_progress.matched.term == log_progress.term {
            log_progress.matched.index.min(self.max_commit)
        } else {
            Index(0)
        }
    }
}
