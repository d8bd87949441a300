//! The log as it stands in memory, and how much of it is on the disk.

use std::collections::VecDeque;

use crate::{Effect, Effects, Entry, Event, Index, MAX_BATCH_BYTES, Position, Receipt, Term, Time, Write};

#[derive(Debug)]
struct Slot {
    entry: Entry,
    arrived: Time,
    /// The size of all entries up to this one, so that the size of any stretch is a subtraction.
    total: usize,
}

#[derive(Debug)]
pub struct Log {
    slots: VecDeque<Slot>,
    commit: Index,
    synced: Index,
    cuts: u64,
}

impl Log {
    pub(super) fn new(entries: Vec<Entry>, commit: Index) -> Self {
        let mut log = Self { slots: VecDeque::with_capacity(entries.len()), commit, synced: Index(0), cuts: 0 };
        entries.into_iter().for_each(|entry| log.push(Time::default(), entry));
        log.synced = log.last().index;
        log
    }

    fn slot(&self, index: Index) -> Option<&Slot> {
        self.slots.get(index.since(Index(0)).checked_sub(1)?)
    }

    fn push(&mut self, arrived: Time, entry: Entry) {
        let total = self.slots.back().map_or(0, |slot| slot.total) + entry.size();
        self.slots.push_back(Slot { entry, arrived, total });
    }

    pub fn entry(&self, index: Index) -> Option<&Entry> {
        self.slot(index).map(|slot| &slot.entry)
    }

    pub fn position(&self, index: Index) -> Option<Position> {
        if index == Index(0) {
            return Some(Position::default());
        }
        self.entry(index).map(|entry| Position { term: entry.term, index })
    }

    pub fn last(&self) -> Position {
        let term = self.slots.back().map_or(Term(0), |slot| slot.entry.term);
        Position { term, index: Index(0).plus(self.slots.len()) }
    }

    pub fn commit(&self) -> Index {
        self.commit
    }

    pub(super) fn synced(&self) -> Index {
        self.synced
    }

    pub(super) fn contains(&self, position: Position) -> bool {
        self.position(position.index) == Some(position)
    }

    /// How far another log is sure to equal this one, up to `limit`: to its `last` entry if that is here too, and
    /// otherwise as far as it has `matched`.
    pub(super) fn shared_with(&self, last: Position, matched: Index, limit: Index) -> Index {
        limit.min(if self.contains(last) { last.index } else { matched })
    }

    /// The size of the entries after `index`.
    pub(super) fn bytes_after(&self, index: Index) -> usize {
        let total = |index| self.slot(index).map_or(0, |slot| slot.total);
        total(self.last().index) - total(index.min(self.last().index))
    }

    /// As many of the entries after `after`, up to `through`, as fit one message.
    pub(super) fn batch(&self, after: Index, through: Index, max_entries: usize) -> Vec<Entry> {
        let mut bytes = 0;
        (1..=through.since(after).min(max_entries))
            .map_while(|offset| self.entry(after.plus(offset)))
            .take_while(|entry| {
                let first = bytes == 0;
                bytes += entry.size();
                first || bytes <= MAX_BATCH_BYTES
            })
            .cloned()
            .collect()
    }

    /// Makes `entries` follow `after`, cutting the log at the first one that differs, and writes what is new.
    /// Returns false, and changes nothing, if that would cut a committed entry, or one up to `fixed`.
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
        let held = |(entry, offset): &(&Entry, usize)| {
            self.contains(Position { term: entry.term, index: after.plus(*offset) })
        };
        let known = entries.iter().zip(1..).take_while(held).count();
        if known == entries.len() {
            return true;
        }
        let keep = after.plus(known);
        if keep < self.commit.max(fixed) {
            return false;
        }
        if keep < self.last().index {
            self.slots.truncate(keep.since(Index(0)));
            self.synced = self.synced.min(keep);
            self.cuts += 1;
        }
        entries.drain(..known);
        self.append(now, term, entries, out);
        true
    }

    pub(super) fn append(&mut self, now: Time, term: Term, entries: Vec<Entry>, out: &mut Effects) {
        let first = self.last().index.next();
        entries.iter().for_each(|entry| self.push(now, entry.clone()));
        let receipt = Receipt { term, cuts: self.cuts, last: self.last().index };
        out.push(Effect::Write(Write::Entries { first, entries, commit: self.commit, receipt }));
    }

    pub(super) fn on_synced(&mut self, receipt: Receipt) {
        if receipt.cuts == self.cuts {
            self.synced = self.synced.max(receipt.last);
        }
    }

    /// A new term is announced once its ballot is synced. The ballot was queued after the fence, so after every entry.
    pub(super) fn on_new_term(&mut self) {
        self.synced = self.last().index;
    }

    /// Raises the commit index, and returns the entries that this commits.
    pub(super) fn commit_through(&mut self, now: Time, index: Index, out: &mut Effects) -> Vec<Entry> {
        assert!(index <= self.last().index, "committed {index} beyond the log's end {}", self.last());
        let slots: Vec<&Slot> =
            (1..=index.since(self.commit)).filter_map(|offset| self.slot(self.commit.plus(offset))).collect();
        for run in slots.chunk_by(|left, right| left.arrived == right.arrived) {
            out.event(Event::Committed { entries: run.len(), latency: now - run[0].arrived });
        }
        let entries = slots.iter().map(|slot| slot.entry.clone()).collect();
        self.commit = self.commit.max(index);
        entries
    }
}
