//! The safety properties, checked against what members write, announce and apply.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use protocol::message::Votes;
use protocol::replication::Log;
use protocol::{
    Ballot, Body, Entry, Index, Level, MemberId, Membership, Position, Recovered, RequestId, Session, Term, Write,
};

/// The description of a property that a run has broken.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation(pub String);

impl fmt::Display for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl std::error::Error for Violation {}

pub type Checked<T = ()> = Result<T, Violation>;

/// Returns a [`Violation`] with the given message unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Violation(format!($($message)*)));
        }
    };
}
pub(crate) use require;

/// What a member's disk is known to hold: its term and vote, and the term of each entry in its log or its snapshot.
#[derive(Default)]
struct Synced {
    ballot: Ballot,
    terms: Vec<Term>,
}

struct Committed {
    entry: Entry,
    /// The highest term that had had a leader when the entry was first applied. The leader of every later term must
    /// hold the entry.
    known_in: Term,
    /// The hash of the state after the entry.
    hash: u64,
}

/// Sees what every member syncs and applies, and checks Raft's safety properties against that.
pub struct Checker {
    leaders: BTreeMap<Term, MemberId>,
    /// Every entry that any member has synced, with the term of the entry before it.
    entries: HashMap<Position, (Term, Body)>,
    disks: BTreeMap<MemberId, Synced>,
    /// The disks that were emptied or damaged. They still count towards a majority, because their acknowledgements may
    /// still be in flight.
    lost_disks: Vec<(MemberId, Synced)>,
    committed: Vec<Committed>,
    /// The requests that are committed. A lease renewal may be committed once in each term, so its key includes the
    /// term.
    requests: HashSet<((Session, RequestId), Option<Term>)>,
    /// The last committed membership.
    membership: Arc<Membership>,
    /// Every later membership that any member has had in its log.
    proposed: Vec<Arc<Membership>>,
    highest_level: Level,
    /// Whether some member has lost synced data without knowing it. Raft then guarantees nothing, so these checks are
    /// off and only `cluster::forks` still checks the run.
    raft_checks_off: bool,
}

/// The simulated client's request that this entry carries, if any. The leader's own lease ticks carry none.
pub fn client_request(entry: &Entry) -> Option<(Session, RequestId)> {
    entry.request().filter(|&(session, _)| session != Session::LEADER)
}

/// The position of a log index in a vector that starts with entry 1.
fn slot_of(index: Index) -> usize {
    index.excess_over(Index(1))
}

impl Checker {
    pub fn new(seed: Arc<Membership>) -> Self {
        let (leaders, entries, disks, lost_disks, committed, requests, proposed, highest_level, raft_checks_off) =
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
            raft_checks_off,
        }
    }

    /// Turns off the checks of Raft's guarantees for the rest of the run, because a fault has broken Raft's
    /// assumptions.
    pub fn turn_off_raft_checks(&mut self) {
        self.raft_checks_off = true;
    }

    pub fn are_raft_checks_off(&self) -> bool {
        self.raft_checks_off
    }

    /// The highest feature level of any membership that any member has had.
    pub fn highest_level(&self) -> Level {
        self.highest_level
    }

    pub fn committed(&self) -> Index {
        Index(0).plus(self.committed.len())
    }

    pub fn terms_led(&self) -> usize {
        self.leaders.len()
    }

    /// The committed membership, followed by the proposed memberships that may still replace it.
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

    /// Checks that a term has only one leader, and that the leader holds every entry committed in earlier terms.
    pub fn on_leader(&mut self, member: MemberId, term: Term, log: &Log) -> Checked {
        if self.raft_checks_off {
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

    /// Checks a write that has reached a disk: logs must match, a member votes once in a term, and no committed entry
    /// is truncated.
    pub fn on_synced(&mut self, member: MemberId, write: &Write) -> Checked {
        if self.raft_checks_off {
            return Ok(());
        }
        let disk = self.disks.entry(member).or_default();
        match write {
            Write::Ballot(ballot) => {
                let kept =
                    ballot.term == disk.ballot.term && disk.ballot.vote.is_none_or(|vote| Some(vote) == ballot.vote);
                require!(
                    ballot.term > disk.ballot.term || kept,
                    "member {member} illegally changed its term and vote from {:?} to {ballot:?}",
                    disk.ballot
                );
                disk.ballot = *ballot;
            }
            Write::Entries { first, entries, .. } => {
                // A member may truncate a committed entry if its log ends before the term that committed the entry,
                // because its copy did not count towards the commit.
                let cut = disk.terms.get(slot_of(*first)).zip(self.committed.get(slot_of(*first)));
                let cut = cut.filter(|(_, committed)| disk.terms.last() >= Some(&committed.known_in));
                require!(
                    cut.is_none_or(|(term, committed)| *term != committed.entry.term),
                    "member {member} truncated committed entry {first}"
                );
                disk.terms.truncate(slot_of(*first));
                for (offset, entry) in entries.iter().enumerate() {
                    let position = Position { term: entry.term, index: first.plus(offset) };
                    let content = (disk.terms.last().copied().unwrap_or_default(), entry.body.clone());
                    let same = *self.entries.entry(position).or_insert_with(|| content.clone()) == content;
                    require!(same, "two logs share entry {position}, but differ at or before that entry");
                    disk.terms.push(entry.term);
                }
            }
            Write::Reset(position) => {
                let terms = self.committed_terms(position.index);
                self.disks.entry(member).or_default().terms = terms;
            }
            Write::Trim(_) | Write::Membership(_) | Write::Commit(_) | Write::Keep(_) => {}
        }
        Ok(())
    }

    pub fn on_disk_lost(&mut self, member: MemberId) {
        self.lost_disks.extend(self.disks.remove_entry(&member));
    }

    /// Checks that a restarted member has recovered everything that it had synced. `unfinished` is the group of writes
    /// that was under way at the crash, which may or may not have reached the disk.
    pub fn on_recovered(&mut self, member: MemberId, recovered: &Recovered, unfinished: &[Write]) -> Checked {
        if self.raft_checks_off {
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
        require!(found(self), "member {member} did not recover what it had synced before its restart");
        self.disks.entry(member).or_default().terms = terms;
        Ok(())
    }

    /// Checks that an applied entry is on the disks of a majority, is the same on every member, and does not repeat an
    /// earlier request.
    pub fn on_applied(&mut self, member: MemberId, index: Index, entry: &Entry, hash: u64) -> Checked {
        if let Some(committed) = self.committed.get(slot_of(index)) {
            require!(committed.entry == *entry, "member {member} applied another entry at {index} than was committed");
            return self.on_state(member, index, hash);
        }
        require!(index == self.committed().next(), "member {member} skipped to entry {index}");
        let disks = || self.disks.iter().chain(self.lost_disks.iter().map(|(id, disk)| (id, disk)));
        let holds =
            |id| disks().any(|(owner, disk)| *owner == id && disk.terms.get(slot_of(index)) == Some(&entry.term));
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

    /// Checks that every member has the same state at an index, whether it got there by the log or by a snapshot.
    pub fn on_state(&self, member: MemberId, index: Index, hash: u64) -> Checked {
        let expected = self.committed.get(slot_of(index)).map(|committed| committed.hash);
        require!(
            self.raft_checks_off || index == Index(0) || expected == Some(hash),
            "member {member} has another state at {index} than was committed"
        );
        Ok(())
    }

    pub fn on_votes(member: MemberId, votes: &Votes) -> Checked {
        require!(
            votes.next_commit > votes.max_commit,
            "member {member} votes to commit an index that is already committed: {votes:?}"
        );
        Ok(())
    }
}
