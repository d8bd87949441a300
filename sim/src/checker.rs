//! The safety properties, checked against what members write, announce and apply.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;

use protocol::commit::Votes;
use protocol::replication::Log;
use protocol::{
    Ballot, Body, Configuration, Entry, Index, MemberId, Position, Recovered, Session, Term, Ticket, Write,
};

/// A broken property.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation(pub String);

impl fmt::Display for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl std::error::Error for Violation {}

pub type Checked<T = ()> = Result<T, Violation>;

macro_rules! require {
    ($condition:expr, $($message:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Violation(format!($($message)*)));
        }
    };
}
pub(crate) use require;

/// What a member's disk is known to hold.
#[derive(Default)]
struct Synced {
    ballot: Ballot,
    terms: Vec<Term>,
}

#[derive(Default)]
pub struct Checker {
    leaders: BTreeMap<Term, MemberId>,
    /// Every entry ever synced, with the term of the one before it.
    entries: HashMap<Position, (Term, Body)>,
    disks: BTreeMap<MemberId, Synced>,
    /// Each with the highest term that had a leader when it was first applied.
    committed: Vec<(Entry, Term)>,
    commands: HashSet<(Session, Ticket)>,
}

fn place(index: Index) -> usize {
    index.since(Index(1))
}

impl Checker {
    pub fn committed(&self) -> Index {
        Index(0).plus(self.committed.len())
    }

    pub fn terms_led(&self) -> usize {
        self.leaders.len()
    }

    /// One leader a term, and it holds what earlier terms committed.
    pub fn on_leader(&mut self, member: MemberId, term: Term, log: &Log) -> Checked {
        let first = *self.leaders.entry(term).or_insert(member);
        require!(first == member, "members {first} and {member} both lead term {term}");
        if let Some(earlier) = self.committed.iter().rposition(|(_, known)| *known < term) {
            let index = Index(1).plus(earlier);
            let held = log.entry(index) == Some(&self.committed[earlier].0);
            require!(held, "member {member} leads term {term} without committed entry {index}");
        }
        Ok(())
    }

    /// Log matching; one vote a term; a committed entry never leaves a disk.
    pub fn on_synced(&mut self, member: MemberId, write: &Write) -> Checked {
        let disk = self.disks.entry(member).or_default();
        match write {
            Write::Ballot(ballot) => {
                let kept =
                    ballot.term == disk.ballot.term && disk.ballot.vote.is_none_or(|vote| Some(vote) == ballot.vote);
                require!(
                    ballot.term > disk.ballot.term || kept,
                    "member {member} went from {:?} to {ballot:?}",
                    disk.ballot
                );
                disk.ballot = *ballot;
            }
            Write::Entries { first, entries, .. } => {
                // An entry that a later leader committed may still leave disks that had no part in that.
                let cut = disk.terms.get(place(*first)).zip(self.committed.get(place(*first)));
                let cut = cut.filter(|(_, (_, committed_in))| disk.terms.last() >= Some(committed_in));
                require!(
                    cut.is_none_or(|(term, (entry, _))| *term != entry.term),
                    "member {member} cut committed entry {first}"
                );
                disk.terms.truncate(place(*first));
                for (offset, entry) in entries.iter().enumerate() {
                    let position = Position { term: entry.term, index: first.plus(offset) };
                    let content = (disk.terms.last().copied().unwrap_or_default(), entry.body.clone());
                    let same = *self.entries.entry(position).or_insert_with(|| content.clone()) == content;
                    require!(same, "logs that share entry {position} differ up to it");
                    disk.terms.push(entry.term);
                }
            }
        }
        Ok(())
    }

    /// Replay finds all that was synced. `unfinished` is the group that was being written at the crash.
    pub fn on_recovered(&mut self, member: MemberId, recovered: &Recovered, unfinished: &[Write]) -> Checked {
        let found = |checker: &mut Self| {
            let disk = checker.disks.entry(member).or_default();
            disk.ballot == recovered.ballot && recovered.entries.iter().map(|entry| &entry.term).eq(&disk.terms)
        };
        if !found(self) {
            unfinished.iter().try_for_each(|write| self.on_synced(member, write))?;
        }
        require!(found(self), "member {member} did not find what it had synced");
        Ok(())
    }

    /// A committed entry is on a majority's disks, never changes, and holds a command that no other does.
    pub fn on_applied(
        &mut self,
        member: MemberId,
        index: Index,
        entry: &Entry,
        configuration: &Configuration,
    ) -> Checked {
        if let Some((committed, _)) = self.committed.get(place(index)) {
            require!(committed == entry, "member {member} applied another entry at {index} than was committed");
            return Ok(());
        }
        require!(index == self.committed().next(), "member {member} skipped to entry {index}");
        let holds = |id| self.disks.get(&id).is_some_and(|disk| disk.terms.get(place(index)) == Some(&entry.term));
        require!(
            configuration.is_majority(holds),
            "member {member} applied entry {index}, which no majority has synced"
        );
        if let Body::Command(session, ticket, _) = entry.body {
            require!(self.commands.insert((session, ticket)), "entry {index} repeats a command");
        }
        self.committed.push((entry.clone(), self.leaders.keys().next_back().copied().unwrap_or_default()));
        Ok(())
    }

    pub fn on_votes(member: MemberId, votes: &Votes) -> Checked {
        require!(votes.next_commit > votes.max_commit, "member {member} votes on what is committed: {votes:?}");
        Ok(())
    }
}
