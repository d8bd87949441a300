//! The safety properties, checked against what members write, announce and apply.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use protocol::message::Votes;
use protocol::replication::Log;
use protocol::{
    Ballot, Body, Entry, Index, Level, MemberId, Membership, Position, Recovered, RequestId, Session, Term, Write,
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

/// What a member's disk is known to hold, in its log or its snapshot.
#[derive(Default)]
struct Synced {
    ballot: Ballot,
    terms: Vec<Term>,
}

struct Committed {
    entry: Entry,
    /// The highest term that had a leader when it was first applied.
    known_in: Term,
    /// That of the state after it.
    hash: u64,
}

pub struct Checker {
    leaders: BTreeMap<Term, MemberId>,
    /// Every entry ever synced, with the term of the one before it.
    entries: HashMap<Position, (Term, Body)>,
    disks: BTreeMap<MemberId, Synced>,
    /// Disks that were emptied or damaged. What they acknowledged may still be on its way.
    lost_disks: Vec<(MemberId, Synced)>,
    committed: Vec<Committed>,
    /// Each request that is committed. A renewal may be so once in each term.
    requests: HashSet<((Session, RequestId), Option<Term>)>,
    /// The last committed membership, and every later one that any member has had in its log.
    membership: Arc<Membership>,
    proposed: Vec<Arc<Membership>>,
    highest_level: Level,
    /// Some member has forgotten without knowing it. Raft then promises nothing, and only [`crate::forks`] checks.
    beyond_raft: bool,
}

/// The request of a simulated client that this entry answers. The leader's ticks answer none.
pub fn client_request(entry: &Entry) -> Option<(Session, RequestId)> {
    entry.request().filter(|&(session, _)| session != Session::LEADER)
}

fn place(index: Index) -> usize {
    index.excess_over(Index(1))
}

impl Checker {
    pub fn new(seed: Arc<Membership>) -> Self {
        let (leaders, entries, disks, lost_disks, committed, requests, proposed, highest_level, beyond_raft) =
            Default::default();
        Self {
            leaders,
            entries,
            disks,
            lost_disks,
            committed,
            requests,
            membership: seed,
            proposed,
            highest_level,
            beyond_raft,
        }
    }

    pub fn go_beyond_raft(&mut self) {
        self.beyond_raft = true;
    }

    pub fn is_beyond_raft(&self) -> bool {
        self.beyond_raft
    }

    /// Of any membership that a member has had.
    pub fn highest_level(&self) -> Level {
        self.highest_level
    }

    pub fn committed(&self) -> Index {
        Index(0).plus(self.committed.len())
    }

    pub fn terms_led(&self) -> usize {
        self.leaders.len()
    }

    /// The committed membership, then those that may yet replace it.
    pub fn memberships(&self) -> impl Iterator<Item = &Arc<Membership>> {
        std::iter::once(&self.membership).chain(&self.proposed)
    }

    pub fn membership(&self) -> &Arc<Membership> {
        &self.membership
    }

    pub fn on_membership(&mut self, newest: &Arc<Membership>) {
        self.highest_level = self.highest_level.max(newest.level());
        if newest.index() > self.membership.index() && !self.proposed.contains(newest) {
            self.proposed.push(newest.clone());
        }
    }

    /// One leader a term, and it holds what earlier terms committed.
    pub fn on_leader(&mut self, member: MemberId, term: Term, log: &Log) -> Checked {
        if self.beyond_raft {
            return Ok(());
        }
        let founds = !log.membership().is_founded();
        require!(!founds || self.committed.is_empty(), "member {member} founds a second cluster");
        let first = *self.leaders.entry(term).or_insert(member);
        require!(first == member, "members {first} and {member} both lead term {term}");
        if let Some(earlier) = self.committed.iter().rposition(|committed| committed.known_in < term) {
            let index = Index(1).plus(earlier);
            let held = index <= log.base().index || log.entry(index) == Some(&self.committed[earlier].entry);
            require!(held, "member {member} leads term {term} without committed entry {index}");
        }
        Ok(())
    }

    fn committed_terms(&self, through: Index) -> Vec<Term> {
        self.committed.iter().take(through.excess_over(Index(0))).map(|committed| committed.entry.term).collect()
    }

    /// Log matching; one vote a term; a committed entry never leaves a disk.
    pub fn on_synced(&mut self, member: MemberId, write: &Write) -> Checked {
        if self.beyond_raft {
            return Ok(());
        }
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
                let cut = cut.filter(|(_, committed)| disk.terms.last() >= Some(&committed.known_in));
                require!(
                    cut.is_none_or(|(term, committed)| *term != committed.entry.term),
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
            Write::Reset(position) => {
                let terms = self.committed_terms(position.index);
                self.disks.entry(member).or_default().terms = terms;
            }
            Write::Trim(_) | Write::Membership(_) | Write::Commit(_) => {}
        }
        Ok(())
    }

    pub fn on_disk_lost(&mut self, member: MemberId) {
        self.lost_disks.extend(self.disks.remove_entry(&member));
    }

    /// Replay finds all that was synced. `unfinished` is the group that was being written at the crash.
    pub fn on_recovered(&mut self, member: MemberId, recovered: &Recovered, unfinished: &[Write]) -> Checked {
        if self.beyond_raft {
            return Ok(());
        }
        let covered = self.committed_terms(recovered.base().index);
        let terms: Vec<Term> =
            covered.iter().copied().chain(recovered.entries.iter().map(|entry| entry.term)).collect();
        let found = |checker: &mut Self| {
            let disk = checker.disks.entry(member).or_default();
            // A snapshot may have been synced ahead of the log.
            disk.ballot == recovered.ballot
                && terms == *if disk.terms.starts_with(&covered) { &disk.terms } else { &covered }
        };
        if !found(self) {
            unfinished.iter().try_for_each(|write| self.on_synced(member, write))?;
        }
        require!(found(self), "member {member} did not find what it had synced");
        self.disks.entry(member).or_default().terms = terms;
        Ok(())
    }

    /// A committed entry is on a majority's disks, never changes, and answers a request that no other does.
    pub fn on_applied(&mut self, member: MemberId, index: Index, entry: &Entry, hash: u64) -> Checked {
        if let Some(committed) = self.committed.get(place(index)) {
            require!(committed.entry == *entry, "member {member} applied another entry at {index} than was committed");
            return self.on_state(member, index, hash);
        }
        require!(index == self.committed().next(), "member {member} skipped to entry {index}");
        let disks = || self.disks.iter().chain(self.lost_disks.iter().map(|(id, disk)| (id, disk)));
        let holds = |id| disks().any(|(owner, disk)| *owner == id && disk.terms.get(place(index)) == Some(&entry.term));
        let in_force = entry.membership().unwrap_or(&self.membership);
        let later = self.proposed.iter().filter(|members| members.index() > index);
        let decided = std::iter::once(in_force).chain(later).any(|members| members.is_majority(holds));
        require!(decided, "member {member} applied entry {index}, which no majority has synced");
        let is_renewal = matches!(&entry.body, Body::Command(_, _, command) if kv::Command::is_renewal(command));
        let request = client_request(entry).map(|request| (request, is_renewal.then_some(entry.term)));
        require!(request.is_none_or(|request| self.requests.insert(request)), "entry {index} repeats a request");
        self.membership = in_force.clone();
        self.proposed.retain(|members| members.index() > index);
        let known_in = self.leaders.keys().next_back().copied().unwrap_or_default();
        self.committed.push(Committed { entry: entry.clone(), known_in, hash });
        Ok(())
    }

    /// Every member has the same state at an index, however it got there.
    pub fn on_state(&self, member: MemberId, index: Index, hash: u64) -> Checked {
        let expected = self.committed.get(place(index)).map(|committed| committed.hash);
        require!(
            self.beyond_raft || index == Index(0) || expected == Some(hash),
            "member {member} has another state at {index} than was committed"
        );
        Ok(())
    }

    pub fn on_votes(member: MemberId, votes: &Votes) -> Checked {
        require!(votes.next_commit > votes.max_commit, "member {member} votes on what is committed: {votes:?}");
        Ok(())
    }
}
