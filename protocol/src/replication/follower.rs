//! Replication on a follower: matching the leader's entries, and answering once they are synced.

use std::collections::BTreeMap;

use super::{Input, Log, Step};
use crate::commit::{self, Holding};
use crate::message::{Append, Progress, Refusal};
use crate::{Entry, Index, MemberId, Message, Mode, Position, Round, Term, Time, election};

/// Bounds on the rounds that are kept until the gap before them is filled.
const MAX_EARLY_ROUNDS: usize = 1024;
const MAX_EARLY_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub(super) struct Follower {
    /// The log is known to equal the leader's up to here. Nothing beyond is reported or applied.
    matched: Index,
    round: Round,
    /// When Election was last told of the leader.
    told: Option<Time>,
    /// The leader, while it is owed an answer.
    owed: Option<MemberId>,
    /// Rounds that came before their turn, by the index that they follow.
    early: BTreeMap<Index, (Term, Vec<Entry>)>,
    early_bytes: usize,
}

fn size(entries: &[Entry]) -> usize {
    entries.iter().map(Entry::size).sum()
}

impl Follower {
    /// Every leader holds the committed entries, and whatever leads up to an entry of its own term.
    pub fn new(log: &Log, term: Term) -> Self {
        let matched = if log.last().term == term { log.last().index } else { log.commit() };
        Self { matched, round: Round(0), told: None, owed: None, early: BTreeMap::new(), early_bytes: 0 }
    }

    pub fn handle(&mut self, input: Input, step: &mut Step) {
        match input {
            Input::Peer(_, Message::Append(mut append)) => {
                if let Some(votes) = append.votes.take() {
                    step.out.commit(commit::Input::Votes(append.term, votes));
                }
                self.on_append(append, true, step);
            }
            Input::Round { append, late: false } => {
                let answer = append.mode == Mode::Gossip;
                self.on_append(append, answer, step);
            }
            Input::Round { append, late: true } => {
                if append.mode == Mode::Gossip {
                    self.owed = Some(append.leader);
                }
                self.take(append.previous, append.entries, step);
                self.report(step);
            }
            _ => {}
        }
    }

    fn on_append(&mut self, append: Append, answer: bool, step: &mut Step) {
        let Append { term, leader, mode, round, previous, entries, commit, attempt, .. } = append;
        if self.told.is_none_or(|told| step.now - told >= step.view.settings.heartbeat / 2) {
            self.told = Some(step.now);
            step.out.election(election::Input::LeaderHeard { term, leader, mode });
        }
        self.round = self.round.max(round);
        if commit > step.log.commit() {
            step.out.commit(commit::Input::LeaderCommit(term, commit));
        }
        let before = step.log.last();
        if !self.take(previous, entries, step) {
            let refusal = Refusal { term, matched: self.matched, last: before, round: self.round, attempt };
            step.out.send(leader, Message::Refused(refusal));
        } else if answer {
            self.owed = Some(leader);
        }
        if step.log.last() == before {
            self.report(step);
        } else {
            // The answer waits for the sync.
            self.tell_commit(step);
        }
    }

    /// Adds the entries if they follow on from this log, and with them the early rounds that now do.
    fn take(&mut self, previous: Position, entries: Vec<Entry>, step: &mut Step) -> bool {
        if !step.log.contains(previous) {
            self.keep_early(previous, entries);
            return false;
        }
        self.merge(previous.index, entries, step);
        while let Some(first) = self.early.first_entry().filter(|first| *first.key() <= self.matched) {
            let (index, (term, entries)) = first.remove_entry();
            self.early_bytes -= size(&entries);
            if step.log.contains(Position { term, index }) {
                self.merge(index, entries, step);
            }
        }
        true
    }

    fn merge(&mut self, after: Index, entries: Vec<Entry>, step: &mut Step) {
        self.matched = self.matched.max(after);
        // A disk that falls behind makes this member drop entries, and ask for them again later.
        if step.log.bytes_after(step.log.synced()) < step.view.settings.max_pending_bytes {
            let end = after.plus(entries.len());
            if step.log.merge(step.now, step.term(), after, entries, step.out) {
                self.matched = self.matched.max(end);
            }
        }
    }

    fn keep_early(&mut self, previous: Position, entries: Vec<Entry>) {
        if entries.is_empty() {
            return;
        }
        self.early_bytes += size(&entries);
        let mut dropped = self.early.insert(previous.index, (previous.term, entries));
        loop {
            self.early_bytes -= dropped.map_or(0, |(_, entries)| size(&entries));
            if self.early.len() <= MAX_EARLY_ROUNDS && self.early_bytes <= MAX_EARLY_BYTES {
                break;
            }
            // Repair reaches the oldest first.
            dropped = self.early.pop_first().map(|(_, round)| round);
        }
    }

    fn tell_commit(&self, step: &mut Step) {
        step.out.commit(commit::Input::Holds(Holding::of(
            step.log,
            step.term(),
            self.matched,
            self.held(step),
            self.round,
        )));
    }

    fn held(&self, step: &Step) -> Index {
        self.matched.min(step.log.synced())
    }

    pub fn report(&mut self, step: &mut Step) {
        self.tell_commit(step);
        if let Some(leader) = self.owed {
            let index = self.held(step);
            step.out.send(leader, Message::Accepted(Progress { term: step.term(), index, round: self.round }));
            if index == self.matched {
                self.owed = None;
            }
        }
    }
}
