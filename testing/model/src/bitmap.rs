//! A model of the commit votes of mode `gossip-commit`. It runs the protocol's real `Votes` type.
//!
//! An election is a single step, because elections are plain Raft. Entries and votes are delivered in separate steps,
//! because a member merges the votes of a message even when it refuses the message's entries.

use std::sync::Arc;

use protocol::commit::LogProgress;
use protocol::message::Votes;
use protocol::{Membership, Position};
use stateright::{Model, Property};
use tinyvec::ArrayVec;

use crate::cluster::{Each, Index, MEMBERS, MemberId, PAIRS, Set, Term, shared_length};

pub const ON_A_MAJORITY: &str = "what is committed is synced on a majority";
pub const NEVER_CHANGES: &str = "what is committed never changes";

/// A log, represented by the term of each entry.
type Log = ArrayVec<[Term; 4]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// The rules that epiraft implements.
    Correct,
    /// Faulty: a member keeps its commit votes when it enters a new term.
    BitsOutliveTerm,
    /// Faulty: the commit index is the larger of the last index and `max_commit`, as printed in the paper.
    LargerIndex,
}

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// The highest term, which must be at most 4.
    pub terms: Term,
    /// The greatest length of a log, which must be at most 4.
    pub entries: usize,
    pub crashes: u8,
    /// How many vote messages may be delayed, one at a time. A delayed message can arrive late, and any number of
    /// times.
    pub delays: u8,
}

#[derive(Clone, Debug)]
pub struct Bitmap {
    rule: Rule,
    bounds: Bounds,
    memberships: [Arc<Membership>; 1],
}

/// Converts the model's member id, which starts at 0, to the protocol's, which starts at 1.
fn protocol_id(id: MemberId) -> protocol::MemberId {
    protocol::MemberId(u16::from(id) + 1)
}

/// The protocol's `Votes` in a form that can be copied and hashed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct PackedVotes {
    bitmap: Set,
    next_commit: Index,
    max_commit: Index,
}

impl PackedVotes {
    fn after(max_commit: Index) -> Self {
        Self::pack(&Votes::after(protocol::Index(max_commit.into())))
    }

    fn pack(votes: &Votes) -> Self {
        Self {
            bitmap: Set::members_where(|id| votes.bitmap.contains(protocol_id(id))),
            next_commit: votes.next_commit.0 as Index,
            max_commit: votes.max_commit.0 as Index,
        }
    }

    fn unpack(self) -> Votes {
        Votes {
            bitmap: MEMBERS.into_iter().filter(|&id| self.bitmap.contains(id)).map(protocol_id).collect(),
            next_commit: protocol::Index(self.next_commit.into()),
            max_commit: protocol::Index(self.max_commit.into()),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Member {
    term: Term,
    leads: bool,
    log: Log,
    synced: Index,
    /// The index up to which this member's log is known to equal the leader's.
    matched: Index,
    votes: PackedVotes,
    /// The highest index that this member knows to be committed, whether or not it holds that entry.
    known: Index,
}

impl Member {
    fn position(&self, index: Index) -> Position {
        let term = self.log[..usize::from(index)].last().copied().unwrap_or(0);
        Position { term: protocol::Term(term.into()), index: protocol::Index(index.into()) }
    }

    fn last(&self) -> Position {
        self.position(self.log.len() as Index)
    }

    fn progress(&self) -> LogProgress {
        LogProgress {
            term: protocol::Term(self.term.into()),
            matched: self.position(self.matched),
            held: self.position(self.matched.min(self.synced)),
            is_registered: true,
            ..LogProgress::default()
        }
    }

    fn commit(&self) -> Index {
        self.known.min(self.matched)
    }

    /// Accepts the leader's next entry, and drops any conflicting entries. Returns `None` if the leader has no further
    /// entry.
    fn receive(&mut self, leaders_log: &Log) -> Option<()> {
        let index = usize::from(self.matched);
        let &entry = leaders_log.get(index)?;
        if self.log.get(index) != Some(&entry) {
            self.log.truncate(index);
            self.log.push(entry);
            self.synced = self.synced.min(self.matched);
        }
        self.matched += 1;
        Some(())
    }

    /// Restarts the member. It loses its unsynced entries, and its commit votes and commit index, which are never on
    /// disk.
    fn crash(&mut self) {
        self.log.truncate(self.synced.into());
        let matched = if self.log.last() == Some(&self.term) { self.synced } else { 0 };
        *self = Self { leads: false, matched, votes: PackedVotes::after(0), known: 0, ..*self };
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    members: Each<Member>,
    /// The log of each term's leader, starting with term 1. A leader's entries can still arrive after it has been
    /// deposed.
    leaders_logs: ArrayVec<[Log; 4]>,
    /// The vote message that is currently delayed, with the term in which it was sent.
    delayed: Option<(Term, PackedVotes)>,
    /// The longest prefix that any member has committed.
    committed: Log,
    crashes: u8,
    delays: u8,
}

impl State {
    fn newest_term(&self) -> Term {
        self.leaders_logs.len() as Term
    }

    fn append(&mut self, id: MemberId) {
        let leader = &mut self.members[id];
        leader.log.push(leader.term);
        leader.matched = leader.log.len() as Index;
        self.leaders_logs[usize::from(leader.term) - 1] = leader.log;
    }

    fn become_leader(&mut self, id: MemberId) {
        self.members[id].leads = true;
        self.leaders_logs.push(Log::new());
        self.append(id);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Elect { leader: MemberId, voter: MemberId },
    Follow(MemberId, Term),
    Append(MemberId),
    Receive(MemberId),
    Sync(MemberId),
    Merge { from: MemberId, to: MemberId },
    Delay(MemberId),
    MergeDelayed(MemberId),
    Crash(MemberId),
}

impl Bitmap {
    pub fn new(rule: Rule, bounds: Bounds) -> Self {
        let members = ["n0", "n1", "n2"].map(|name| protocol::Member::new(name, name));
        let membership = Membership::founding(members.into()).expect("the names differ");
        Self { rule, bounds, memberships: [Arc::new(membership)] }
    }

    /// Moves a member to a new term. The new term is written behind the earlier entries by the same ordered writer, so
    /// the whole log is synced by the time the term takes effect.
    fn new_term(&self, member: &mut Member, term: Term) {
        (member.term, member.leads, member.matched) = (term, false, member.commit());
        member.synced = member.log.len() as Index;
        member.known = member.known.max(member.votes.max_commit);
        if self.rule != Rule::BitsOutliveTerm {
            member.votes = PackedVotes::after(member.known);
        }
    }

    /// Runs the paper's Merge, Vote, Update and Commit for one member, in the order in which the Commit machine runs
    /// them after every input. `theirs` holds the votes that the member has just received, if any.
    fn advance(&self, state: &mut State, id: MemberId, theirs: Option<PackedVotes>) {
        let member = &mut state.members[id];
        let (mut votes, progress) = (member.votes.unpack(), member.progress());
        if let Some(theirs) = theirs {
            votes.merge(&theirs.unpack());
        }
        votes.vote(protocol_id(id), &progress);
        while votes.update(protocol_id(id), &progress, &self.memberships) {}
        let commit = match self.rule {
            Rule::LargerIndex if progress.matched.term == progress.term => progress.matched.index.max(votes.max_commit),
            _ => votes.commit_index(&progress),
        };
        member.votes = PackedVotes::pack(&votes);
        member.known = member.known.max(commit.0 as Index);
        let newly_committed = member.log[..usize::from(member.commit())].iter().skip(state.committed.len());
        state.committed.extend(newly_committed.copied());
    }
}

impl Model for Bitmap {
    type State = State;
    type Action = Action;

    /// The search starts when member 0 has just become the leader of term 1.
    fn init_states(&self) -> Vec<State> {
        let member = Member { term: 1, votes: PackedVotes::after(0), ..Member::default() };
        let mut state = State { members: Each([member; 3]), ..State::default() };
        state.become_leader(0);
        vec![state]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        for (from, to) in PAIRS {
            let (sender, receiver) = (&state.members[from], &state.members[to]);
            if sender.term == receiver.term && sender.votes != receiver.votes {
                actions.push(Action::Merge { from, to });
            }
            // Members 1 and 2 are symmetric until the first election, so only one of each mirrored pair of elections is
            // explored.
            let mirrored = state.newest_term() == 1 && (from == 2 || (from, to) == (0, 2));
            let can_append = state.newest_term() < self.bounds.terms && sender.log.len() < self.bounds.entries;
            if can_append && !mirrored && sender.last() >= receiver.last() {
                actions.push(Action::Elect { leader: from, voter: to });
            }
        }
        for id in MEMBERS {
            let member = &state.members[id];
            actions.extend((member.term + 1..=state.newest_term()).map(|term| Action::Follow(id, term)));
            let options = [
                (Action::Append(id), member.leads && member.log.len() < self.bounds.entries),
                (Action::Receive(id), !member.leads),
                (Action::Sync(id), usize::from(member.synced) < member.log.len()),
                (Action::Delay(id), state.delays < self.bounds.delays),
                (Action::MergeDelayed(id), state.delayed.is_some_and(|(term, _)| term == member.term)),
                (Action::Crash(id), state.crashes < self.bounds.crashes),
            ];
            actions.extend(options.into_iter().filter_map(|(action, enabled)| enabled.then_some(action)));
        }
    }

    fn next_state(&self, before: &State, action: Action) -> Option<State> {
        let mut state = *before;
        let mut theirs = None;
        let id = match action {
            Action::Elect { leader, voter } => {
                for id in [leader, voter] {
                    self.new_term(&mut state.members[id], before.newest_term() + 1);
                }
                state.become_leader(leader);
                leader
            }
            Action::Follow(id, term) => {
                self.new_term(&mut state.members[id], term);
                id
            }
            Action::Append(id) => {
                state.append(id);
                id
            }
            Action::Receive(id) => {
                state.members[id].receive(&before.leaders_logs[usize::from(before.members[id].term) - 1])?;
                id
            }
            Action::Sync(id) => {
                state.members[id].synced += 1;
                id
            }
            Action::Merge { from, to } => {
                theirs = Some(state.members[from].votes);
                to
            }
            Action::Delay(id) => {
                state.delays += 1;
                state.delayed = Some((state.members[id].term, state.members[id].votes));
                id
            }
            Action::MergeDelayed(id) => {
                theirs = state.delayed.map(|(_, votes)| votes);
                id
            }
            Action::Crash(id) => {
                state.crashes += 1;
                state.members[id].crash();
                id
            }
        };
        self.advance(&mut state, id, theirs);
        (state != *before).then_some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always(ON_A_MAJORITY, |_, State { members, committed, .. }| {
                Set::members_where(|id| members[id].log[..members[id].synced.into()].starts_with(committed))
                    .is_majority_of(Set::EVERYONE)
            }),
            Property::<Self>::always(NEVER_CHANGES, |_, State { members, committed, .. }| {
                members.0.iter().all(|member| shared_length(&member.log, committed) >= member.commit().into())
            }),
            Property::<Self>::sometimes("everyone commits a full log of two terms", |model, state| {
                state.committed.first() != state.committed.last()
                    && state.members.0.iter().all(|member| usize::from(member.commit()) == model.bounds.entries)
            }),
            Property::<Self>::sometimes("a follower commits before its leader", |_, state| {
                state.newest_term() == 1 && state.crashes == 0 && state.members[1].commit() > state.members[0].commit()
            }),
            Property::<Self>::sometimes("a synced entry loses to a committed one", |_, state| {
                state.members[0].synced > 0
                    && state.committed.first().is_some_and(|&term| term != state.members[0].log[0])
            }),
        ]
    }
}
