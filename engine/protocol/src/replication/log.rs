//! The in-memory copy of the Raft log, with its commit index and how much of it is synced to disk.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Effects, Event, Pressure};
use crate::term_nonces::{MEMBERSHIP_TERMS, SNAPSHOT_TERMS};
use crate::{Effect, Entry, Index, MAX_BATCH_BYTES, Membership, Position, SnapshotHeader, SyncReceipt};
use crate::{EntryIdentity, Level, Nonce, Term, TermNonces, TermStart, Time, Write};

/// The most log entries that Replication frees by itself at one time. Freeing more would take long enough to delay
/// heartbeats, so the host frees a larger number on another thread.
const FREED_AT_ONCE: usize = 4096;

/// One log entry with its bookkeeping.
#[derive(Clone, Debug)]
struct Slot {
    entry: Entry,
    /// When the entry was added to this log.
    arrived: Time,
    /// The total size of all entries up to and including this one, so that the size of any range is one subtraction.
    total: usize,
}

/// The entries after the last trim. Methods that change the log also emit the matching disk write.
#[derive(Debug)]
pub struct Log {
    /// The position of the entry just before the first slot. A snapshot covers every entry up to it.
    base: Position,
    /// The value that [`Slot::total`] had at `base`.
    base_total: usize,
    slots: VecDeque<Slot>,
    /// The membership in force at the commit index, followed by every later one in the log. The list is never empty.
    memberships: Vec<Arc<Membership>>,
    /// Where each recent term started, and with which nonce.
    term_nonces: TermNonces,
    commit: Index,
    /// When the commit index first rose above the last value that was given to the log writer. This is `None` while the
    /// writer has the current value.
    commit_unsaved_since: Option<Time>,
    /// The last index that is known to be durable.
    synced: Index,
    /// How many times the log has been truncated or replaced. The log writer's report of a sync is ignored if the write
    /// was queued before the latest truncation.
    truncations: u64,
    /// How full the applier's queue is, with the sequence number of the [`super::Input::Backlog`] that said so.
    backlog: (u64, Pressure),
    /// The position of the last snapshot that replaced the log. The log writer may not have carried that out yet, so the
    /// entries on disk up to this index may be uncommitted ones that the leader has overwritten.
    pub(super) replaced_through: Index,
    /// The committed entries after this index wait for a checkpoint, and count against `max_log_bytes`. It is `None`
    /// while this member saves whole snapshots, because its log then grows with the state.
    pub(super) checkpointed: Option<Index>,
    /// Whether the last attempt to save a snapshot has failed.
    pub(super) checkpoint_failed: bool,
}

impl Log {
    /// Builds the log from what was recovered from disk. `membership` is used only if the snapshot header holds none.
    pub(super) fn new(head: SnapshotHeader, membership: Arc<Membership>, entries: Vec<Entry>, commit: Index) -> Self {
        let mut log = Self {
            base: head.position,
            base_total: 0,
            slots: VecDeque::with_capacity(entries.len()),
            memberships: vec![head.membership.unwrap_or(membership)],
            term_nonces: head.term_nonces,
            commit,
            commit_unsaved_since: None,
            synced: Index(0),
            truncations: 0,
            backlog: (0, Pressure::Low),
            replaced_through: Index(0),
            checkpointed: None,
            checkpoint_failed: false,
        };
        entries.into_iter().for_each(|entry| log.push(Time::default(), entry));
        log.synced = log.last().index;
        log.forget_memberships();
        log
    }

    fn slot(&self, index: Index) -> Option<&Slot> {
        self.slots.get(index.excess_over(self.base.index).checked_sub(1)?)
    }

    /// The running total of entry sizes at `index`, which is clamped to the range of the log.
    fn total_at(&self, index: Index) -> usize {
        self.slot(index.min(self.last().index)).map_or(self.base_total, |slot| slot.total)
    }

    fn push(&mut self, arrived: Time, entry: Entry) {
        self.memberships.extend(entry.membership().cloned());
        if let Some(nonce) = entry.nonce() {
            self.term_nonces.open(Position { term: entry.term, index: self.last().index.next() }, nonce);
        }
        let total = self.total_at(self.last().index) + entry.size();
        self.slots.push_back(Slot { entry, arrived, total });
    }

    pub fn base(&self) -> Position {
        self.base
    }

    pub fn entry(&self, index: Index) -> Option<&Entry> {
        self.slot(index).map(|slot| &slot.entry)
    }

    /// The term and index of the entry at `index`, or `None` if that index is before the base or after the last entry.
    pub fn position(&self, index: Index) -> Option<Position> {
        if index == self.base.index {
            return Some(self.base);
        }
        self.entry(index).map(|entry| Position { term: entry.term, index })
    }

    pub fn last(&self) -> Position {
        let term = self.slots.back().map_or(self.base.term, |slot| slot.entry.term);
        Position { term, index: self.base.index.plus(self.slots.len()) }
    }

    pub(super) fn on_backlog(&mut self, number: u64, pressure: Pressure) {
        self.backlog = self.backlog.max((number, pressure));
    }

    /// How full the applier's queue is.
    pub(super) fn backlog(&self) -> Pressure {
        self.backlog.1
    }

    pub fn commit(&self) -> Index {
        self.commit
    }

    /// The index of the first entry of `term`, and the nonce that the term's leader drew, if they are known.
    pub(super) fn opening(&self, term: Term) -> Option<TermStart> {
        self.term_nonces.opening(term)
    }

    /// The position of the last committed entry, with the nonce of its term.
    pub(super) fn committed(&self) -> EntryIdentity {
        let position = self.position(self.commit).expect("the commit index is within the log");
        EntryIdentity { position, nonce: self.term_nonces.nonce(position.term) }
    }

    /// Prepares a membership to be stored in the entry that the leader is about to append. The result records that
    /// entry's index, and the nonces of the last terms up to it.
    pub(super) fn membership_for_next_entry(&self, members: Membership, term: Term, nonce: Nonce) -> Arc<Membership> {
        let index = self.last().index.next();
        let mut term_nonces = self.term_nonces.through(index, MEMBERSHIP_TERMS);
        if members.level() >= Level::INCARNATION {
            term_nonces.open(Position { term, index }, nonce);
        }
        Arc::new(Membership { index, term_nonces, ..members })
    }

    /// The header for a snapshot of the state at the commit index.
    pub(super) fn snapshot_header(&self) -> SnapshotHeader {
        SnapshotHeader {
            position: self.committed().position,
            membership: Some(self.membership_at(self.commit).clone()).filter(|members| members.is_founded()),
            term_nonces: self.term_nonces.through(self.commit, SNAPSHOT_TERMS),
        }
    }

    pub(super) fn synced(&self) -> Index {
        self.synced
    }

    /// When the oldest unsynced entry was added, or `None` if every entry is synced.
    pub(super) fn unsynced_since(&self) -> Option<Time> {
        self.slot(self.synced.next()).map(|slot| slot.arrived)
    }

    pub fn memberships(&self) -> &[Arc<Membership>] {
        &self.memberships
    }

    /// The newest membership in the log. As in Raft, a membership takes effect when it is appended, before it commits.
    pub fn membership(&self) -> &Arc<Membership> {
        self.membership_at(self.last().index)
    }

    pub(crate) fn membership_at(&self, index: Index) -> &Arc<Membership> {
        Membership::in_force(&self.memberships, index)
    }

    /// Drops the memberships that a later committed membership has replaced.
    fn forget_memberships(&mut self) {
        let superseded = self.memberships.iter().rposition(|members| members.index() <= self.commit);
        self.memberships.drain(..superseded.unwrap_or(0));
    }

    pub(super) fn contains(&self, position: Position) -> bool {
        self.position(position.index) == Some(position)
    }

    /// Raft's check in AppendEntries: whether a leader's log that holds `position` equals this log up to there. A
    /// position before the first entry that is still in memory always matches, because only committed entries are
    /// trimmed.
    pub(super) fn matches(&self, position: Position) -> bool {
        position.index < self.base.index || self.contains(position)
    }

    /// Compares a range of a peer's log with this log, and returns the first position at which they differ in a way
    /// that Raft rules out. Such a conflict means that a disk was rolled back, or that the logs belong to different
    /// cluster incarnations.
    ///
    /// Any peer conflicts if it has a different entry under the same term and index. `leads` says that the range comes
    /// from the leader's log. It must then also agree with every entry that is committed here, and with the entry of
    /// `committed`, a committed membership that this log has not reached yet.
    pub(super) fn conflict(
        &self,
        previous: Position,
        opening: Option<TermStart>,
        entries: &[Entry],
        (leads, committed): (bool, Option<&Membership>),
    ) -> Option<Position> {
        let replaces_committed = |Position { term, index }| {
            let own = self.position(index).map(|own| own.term).or_else(|| self.term_nonces.term_at(index));
            leads && index <= self.commit && own.map_or(term > self.base.term, |own| own != term)
        };
        let conflicts = |identity: EntryIdentity| {
            self.term_nonces.forks_from(identity)
                || replaces_committed(identity.position)
                || (leads && committed.is_some_and(|committed| committed.contradicts(identity)))
        };
        // Check the first entry of the term first. It reveals a conflict even if the range lies beyond the end of this
        // log, and does so before this member acknowledges anything.
        let opening = opening
            .map(|(index, nonce)| EntryIdentity { position: Position { index, ..previous }, nonce: Some(nonce) });
        if let Some(identity) =
            opening.into_iter().chain([EntryIdentity { position: previous, nonce: None }]).find(|&it| conflicts(it))
        {
            return Some(identity.position);
        }
        entries.iter().zip(1..).find_map(|(entry, offset)| {
            let position = Position { term: entry.term, index: previous.index.plus(offset) };
            let differs = self.entry(position.index).is_some_and(|own| own.term == entry.term && own != entry);
            (differs || conflicts(EntryIdentity { position, nonce: entry.nonce() })).then_some(position)
        })
    }

    /// The index up to which a peer's log is sure to equal this one, but at most `limit`. That is the peer's `last`
    /// entry if this log holds it too, and otherwise the peer's `matched` index.
    pub(super) fn shared_with(&self, last: Position, matched: Index, limit: Index) -> Index {
        limit.min(if self.contains(last) { last.index } else { matched })
    }

    /// The total size of the entries after `index`.
    pub(super) fn bytes_after(&self, index: Index) -> usize {
        self.total_at(self.last().index) - self.total_at(index)
    }

    /// The total size of the entries in memory.
    pub fn bytes(&self) -> usize {
        self.bytes_after(self.base.index)
    }

    /// The total size of the committed entries after `index`.
    pub(super) fn committed_bytes_after(&self, index: Index) -> usize {
        self.total_at(self.commit).saturating_sub(self.total_at(index))
    }

    /// Whether the committed entries that no checkpoint covers have reached `limit` bytes.
    pub(super) fn awaits_checkpoint(&self, limit: usize) -> bool {
        self.checkpointed.is_some_and(|index| self.committed_bytes_after(index) >= limit)
    }

    /// Returns the entries after `after` and up to `through`, or as many of them as fit into one message. The first
    /// entry is included whatever its size.
    pub(super) fn batch(&self, after: Index, through: Index, max_entries: usize) -> Vec<Entry> {
        let mut bytes = 0;
        (1..=through.excess_over(after).min(max_entries))
            .map_while(|offset| self.entry(after.plus(offset)))
            .take_while(|entry| {
                let first = bytes == 0;
                bytes += entry.size();
                first || bytes <= MAX_BATCH_BYTES
            })
            .cloned()
            .collect()
    }

    /// Places `entries` after the index `after`, as in steps 3 and 4 of Raft's AppendEntries: skips the entries that
    /// the log already holds, truncates the log at the first one that differs, and appends the rest.
    ///
    /// Returns false, and changes nothing, if that would remove a committed entry or an entry up to `fixed`.
    #[must_use]
    pub(super) fn merge(
        &mut self,
        now: Time,
        term: Term,
        after: Index,
        mut entries: Vec<Entry>,
        fixed: Index,
        out: &mut Effects,
    ) -> bool {
        let held =
            |(entry, offset): &(&Entry, usize)| self.matches(Position { term: entry.term, index: after.plus(*offset) });
        let known = entries.iter().zip(1..).take_while(held).count();
        if known == entries.len() {
            return true;
        }
        let keep = after.plus(known);
        if keep < self.commit.max(fixed) {
            return false;
        }
        if keep < self.last().index {
            self.slots.truncate(keep.distance_from(self.base.index));
            let kept = self.memberships.iter().filter(|members| members.index() <= keep).count();
            self.memberships.truncate(kept.max(1));
            self.term_nonces.truncate_after(keep);
            self.synced = self.synced.min(keep);
            self.truncations += 1;
        }
        entries.drain(..known);
        self.append(now, term, entries, out);
        true
    }

    /// Adds entries to the end of the log, and asks the log writer to sync them together with the commit index.
    pub(super) fn append(&mut self, now: Time, term: Term, entries: Vec<Entry>, out: &mut Effects) {
        let first = self.last().index.next();
        entries.iter().for_each(|entry| self.push(now, entry.clone()));
        let receipt = SyncReceipt { term, truncations: self.truncations, last: self.last().index };
        out.push(Effect::Write(Write::Entries { first, entries, commit: self.commit, receipt }));
        self.commit_unsaved_since = None;
    }

    pub(super) fn commit_unsaved_since(&self) -> Option<Time> {
        self.commit_unsaved_since
    }

    /// Asks the log writer to save the commit index without any entries.
    pub(super) fn save_commit(&mut self, out: &mut Effects) {
        out.push(Effect::Write(Write::Commit(self.commit)));
        self.commit_unsaved_since = None;
    }

    pub(super) fn on_synced(&mut self, receipt: SyncReceipt) {
        if receipt.truncations == self.truncations {
            self.synced = self.synced.max(receipt.last);
        }
    }

    /// Marks the whole log as synced. Election announces a new term only after it has synced that term to disk. It
    /// queued that write after Replication had stopped accepting entries, and the log writer works in order, so all the
    /// entries are synced too.
    pub(super) fn on_new_term(&mut self) {
        self.synced = self.last().index;
    }

    /// Raises the commit index to `index`, and returns the newly committed entries.
    pub(super) fn commit_through(&mut self, now: Time, index: Index, out: &mut Effects) -> Vec<Entry> {
        assert!(index <= self.last().index, "committed {index} beyond the log's end {}", self.last());
        let slots: Vec<&Slot> =
            (1..=index.distance_from(self.commit)).filter_map(|offset| self.slot(self.commit.plus(offset))).collect();
        for run in slots.chunk_by(|left, right| left.arrived == right.arrived) {
            out.event(Event::Committed { entries: run.len(), latency: now - run[0].arrived });
        }
        let entries = slots.iter().map(|slot| slot.entry.clone()).collect();
        self.commit = index;
        self.commit_unsaved_since.get_or_insert(now);
        self.forget_memberships();
        entries
    }

    /// Discards entries that a synced snapshot covers, which are those up to `position`. About `keep` bytes of them
    /// stay in memory. Unsynced entries stay too, so that they still count towards the limit on the writer's queue.
    pub(super) fn trim(&mut self, position: Position, keep: usize, out: &mut Effects) {
        if position.index <= self.base.index {
            return;
        }
        let end = self.total_at(position.index).saturating_sub(keep).min(self.total_at(self.synced));
        let count = self.slots.partition_point(|slot| slot.total <= end);
        if let Some(last) = count.checked_sub(1).map(|offset| &self.slots[offset]) {
            (self.base, self.base_total) =
                (Position { term: last.entry.term, index: self.base.index.plus(count) }, last.total);
            let kept = self.slots.split_off(count);
            free(std::mem::replace(&mut self.slots, kept), out);
        }
        self.term_nonces.trim(self.base.index);
        out.push(Effect::Write(Write::Trim(position)));
    }

    /// Replaces the whole log with a synced snapshot whose last entry this log does not hold.
    pub(super) fn reset(&mut self, head: &SnapshotHeader, out: &mut Effects) {
        let log = Self::new(head.clone(), self.memberships[0].clone(), Vec::new(), head.position.index);
        let Self { truncations, backlog, checkpointed, .. } = *self;
        let log =
            Self { truncations: truncations + 1, backlog, checkpointed, replaced_through: head.position.index, ..log };
        free(std::mem::replace(self, log).slots, out);
        out.push(Effect::Write(Write::Reset(head.position)));
    }
}

/// Drops the slots, or passes them to the host to drop if there are more than [`FREED_AT_ONCE`].
fn free(slots: VecDeque<Slot>, out: &mut Effects) {
    if slots.len() > FREED_AT_ONCE {
        out.push(Effect::Free(Arc::new(slots)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Body, Member, RequestId, Session};

    fn log_of(entries: usize) -> Log {
        let membership = Arc::new(Membership::founding(vec![Member::new("a", "a:1")]).unwrap());
        let entry = Entry::new(Term(1), Body::Command(Session(1), RequestId(1), Default::default()));
        Log::new(SnapshotHeader::default(), membership, vec![entry; entries], Index(entries as u64))
    }

    #[test]
    fn many_trimmed_entries_are_left_for_the_host_to_free() {
        for (through, is_left) in [(10, false), (9000, true)] {
            let (mut log, mut out) = (log_of(10_000), Effects::default());
            let position = Position { term: Term(1), index: Index(through) };
            log.trim(position, 0, &mut out);
            assert_eq!((log.base(), log.last().index), (position, Index(10_000)));
            assert_eq!(out.drain().any(|effect| matches!(effect, Effect::Free(_))), is_left);
        }
    }

    #[test]
    fn the_backlog_survives_a_snapshot_and_ignores_a_stale_update() {
        let mut log = log_of(1);
        log.on_backlog(3, Pressure::High);
        log.on_backlog(2, Pressure::Full);
        log.reset(&SnapshotHeader::default(), &mut Effects::default());
        assert_eq!(log.backlog(), Pressure::High);
    }
}
