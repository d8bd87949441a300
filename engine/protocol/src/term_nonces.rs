//! Tells apart logs that Raft takes for equal.
//!
//! Raft names an entry by its term and index, which holds only while no member forgets. Members whose disks were put
//! back can elect a second leader in one term. So each leader draws a nonce, and opens its term with it.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Index, Position, Term};

/// How many terms a snapshot remembers, and a membership. A member that is further behind can be checked against
/// them only by the order of terms.
pub(crate) const SNAPSHOT_TERMS: usize = 1024;
pub(crate) const MEMBERSHIP_TERMS: usize = 16;

/// Names one founding of a cluster, and all that follows from it. It is drawn at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct IncarnationId(pub u64);

impl fmt::Display for IncarnationId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

/// Names one leader's time in office. It is drawn at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Nonce(pub u32);

/// An entry's position, with the nonce of its term if that has one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EntryIdentity {
    pub position: Position,
    pub nonce: Option<Nonce>,
}

/// The index of the entry that first gave a term's nonce, and that nonce.
pub type TermStart = (Index, Nonce);

/// Where each term of a log was opened, and with what nonce. It starts when the cluster reaches feature level 2.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TermNonces(Vec<(Position, Nonce)>);

impl TermNonces {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn opening(&self, term: Term) -> Option<TermStart> {
        let (opening, nonce) = self.0[self.0.binary_search_by_key(&term, |(opening, _)| opening.term).ok()?];
        Some((opening.index, nonce))
    }

    pub(crate) fn nonce(&self, term: Term) -> Option<Nonce> {
        self.opening(term).map(|(_, nonce)| nonce)
    }

    /// How many of the terms were opened up to an index.
    fn opened_by(&self, index: Index) -> usize {
        self.0.partition_point(|(opening, _)| opening.index <= index)
    }

    /// The term of an entry that the log has or had.
    pub(crate) fn term_at(&self, index: Index) -> Option<Term> {
        self.opened_by(index).checked_sub(1).map(|place| self.0[place].0.term)
    }

    /// Whether the anchor's term had another leader here.
    pub(crate) fn forks_from(&self, identity: EntryIdentity) -> bool {
        self.nonce(identity.position.term).zip(identity.nonce).is_some_and(|(own, theirs)| own != theirs)
    }

    /// Whether a log of this lineage, which ends at `end`, and a log that has the anchor cannot be one log.
    pub(crate) fn contradicts(&self, end: Position, identity: EntryIdentity) -> bool {
        let Position { term, index } = identity.position;
        let term_there = if index == end.index { Some(end.term) } else { self.term_at(index) };
        self.forks_from(identity)
            || (index <= end.index && (term > end.term || term_there.is_some_and(|there| there != term)))
    }

    pub(crate) fn open(&mut self, position: Position, nonce: Nonce) {
        if self.0.last().is_none_or(|(last, _)| last.term < position.term) {
            self.0.push((position, nonce));
        }
    }

    pub(crate) fn cut_after(&mut self, index: Index) {
        self.0.truncate(self.opened_by(index));
    }

    /// Forgets the oldest of the terms that were opened up to an index.
    pub(crate) fn trim(&mut self, index: Index) {
        self.0.drain(..self.opened_by(index).saturating_sub(SNAPSHOT_TERMS));
    }

    /// The last few terms that were opened up to an index.
    pub(crate) fn through(&self, index: Index, terms: usize) -> Self {
        let end = self.opened_by(index);
        Self(self.0[end.saturating_sub(terms)..end].to_vec())
    }
}
