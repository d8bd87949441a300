//! Nonces that tell apart two logs which Raft would take for equal.
//!
//! Raft identifies an entry by its term and index (the Log Matching Property). That is safe only while no member
//! forgets its vote. Members whose disks were rolled back can elect a second leader in the same term, and two different
//! entries can then have the same term and index. So each leader draws a random nonce, and puts it in the first entry
//! of its term.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Index, Position, Term};

/// The number of recent terms whose nonces a snapshot keeps. If a member's log ends in an earlier term than those, its
/// nonce cannot be compared with the snapshot's, and the only check left is that terms never fall along a log.
pub(crate) const SNAPSHOT_TERMS: usize = 1024;
/// The number of recent terms whose nonces a membership keeps.
pub(crate) const MEMBERSHIP_TERMS: usize = 16;

/// Identifies a cluster incarnation: one founding of a cluster, and everything that descends from it. A leader draws it
/// at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct IncarnationId(pub u64);

impl fmt::Display for IncarnationId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

/// A random number that a leader draws for its term. It tells apart two leaders that were elected in the same term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Nonce(pub u32);

/// Identifies an entry: its position, and the nonce of its term if that term has one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EntryIdentity {
    pub position: Position,
    pub nonce: Option<Nonce>,
}

/// The index of the first entry that holds a term's nonce, and that nonce.
pub type TermStart = (Index, Nonce);

/// For each term of a log, in order, the position of the entry that starts the term, and the term's nonce. Terms from
/// before the cluster reached feature level 2 are not listed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TermNonces(Vec<(Position, Nonce)>);

impl TermNonces {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first index and the nonce of a term, if the term is listed.
    pub(crate) fn opening(&self, term: Term) -> Option<TermStart> {
        let (opening, nonce) = self.0[self.0.binary_search_by_key(&term, |(opening, _)| opening.term).ok()?];
        Some((opening.index, nonce))
    }

    pub(crate) fn nonce(&self, term: Term) -> Option<Nonce> {
        self.opening(term).map(|(_, nonce)| nonce)
    }

    /// The number of listed terms that start at or before `index`.
    fn count_started_by(&self, index: Index) -> usize {
        self.0.partition_point(|(opening, _)| opening.index <= index)
    }

    /// The term of the entry at `index`, even if a snapshot has replaced that entry. It is `None` if `index` is before
    /// the first listed term.
    pub(crate) fn term_at(&self, index: Index) -> Option<Term> {
        self.count_started_by(index).checked_sub(1).map(|last_started| self.0[last_started].0.term)
    }

    /// Whether this log and `identity` have different nonces for the term of `identity`, which means that the term had
    /// two leaders.
    pub(crate) fn forks_from(&self, identity: EntryIdentity) -> bool {
        self.nonce(identity.position.term).zip(identity.nonce).is_some_and(|(own, theirs)| own != theirs)
    }

    /// Whether the log with these nonces, which ends at `end`, conflicts with a log that holds the entry `identity`. It
    /// does if the entry's term has another nonce here, or if this log has another term at the entry's index.
    pub(crate) fn contradicts(&self, end: Position, identity: EntryIdentity) -> bool {
        let Position { term, index } = identity.position;
        let term_there = if index == end.index { Some(end.term) } else { self.term_at(index) };
        self.forks_from(identity)
            || (index <= end.index && (term > end.term || term_there.is_some_and(|there| there != term)))
    }

    /// Records the start of a term, unless that term or a later one is already listed.
    pub(crate) fn open(&mut self, position: Position, nonce: Nonce) {
        if self.0.last().is_none_or(|(last, _)| last.term < position.term) {
            self.0.push((position, nonce));
        }
    }

    /// Forgets the terms that start after `index`, because the log has been truncated there.
    pub(crate) fn truncate_after(&mut self, index: Index) {
        self.0.truncate(self.count_started_by(index));
    }

    /// Forgets all but the last [`SNAPSHOT_TERMS`] of the terms that start at or before `index`.
    pub(crate) fn trim(&mut self, index: Index) {
        self.0.drain(..self.count_started_by(index).saturating_sub(SNAPSHOT_TERMS));
    }

    /// A copy that lists the last `terms` of the terms that start at or before `index`.
    pub(crate) fn through(&self, index: Index, terms: usize) -> Self {
        let end = self.count_started_by(index);
        Self(self.0[end.saturating_sub(terms)..end].to_vec())
    }
}
