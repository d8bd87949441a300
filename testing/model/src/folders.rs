//! A model of data folder ids. A member whose folder is emptied forgets its votes and entries. It counts towards a
//! quorum again only after the log has registered its new folder.
//!
//! A leader appends only when its whole log is committed, so the acknowledgement of one registered follower commits the
//! last entry. A vote is cast in one step and arrives in another, so it can arrive after the voter's folder has been
//! emptied.

use stateright::{Model, Property};
use tinyvec::ArrayVec;

use crate::cluster::{Each, MEMBERS, MemberId, PAIRS, Set, Term, shared_length};

pub const ONE_LEADER: &str = "a term has one leader";
pub const LEADER_IS_COMPLETE: &str = "a leader holds every entry committed before its term";
pub const NEVER_LOST: &str = "a committed entry is kept while at most a minority is unregistered";

/// Identifies a member's folder by how many times that member's folder had been emptied before.
type FolderId = u8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// The rule that epiraft implements: only the registered folder counts. One entry unregisters the old folder, and a
    /// later entry registers the new one.
    Correct,
    /// Faulty: a member counts towards a quorum with any folder.
    NameAlone,
    /// Faulty: a single entry replaces the old folder with the new one.
    OneStep,
}

#[derive(Clone, Copy, Debug)]
pub struct Folders {
    pub rule: Rule,
    /// The highest term, which must be at most 7.
    pub terms: Term,
    /// The greatest number of entries after the founding entry, which must be at most 6.
    pub entries: usize,
    /// How many times folders may be emptied, over all members.
    pub emptyings: u8,
}

/// A log entry. Each entry lists the registered folder of every member, which holds from that entry on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Entry {
    term: Term,
    registrations: Each<Option<FolderId>>,
}

const FOUNDING: Entry = Entry { term: 1, registrations: Each([Some(0); 3]) };

/// A log, without the founding entry that all logs share.
type Log = ArrayVec<[Entry; 6]>;

fn last(log: &Log) -> &Entry {
    log.last().unwrap_or(&FOUNDING)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Role {
    #[default]
    Follower,
    Candidate,
    /// A candidate that has been granted a valid vote, which is still in flight.
    Chosen,
    /// A leader whose last entry is not committed yet.
    Replicating,
    /// A leader whose whole log is committed.
    IdleLeader,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Member {
    folder: FolderId,
    term: Term,
    has_voted: bool,
    role: Role,
    log: Log,
}

impl Member {
    fn leads(&self) -> bool {
        matches!(self.role, Role::Replicating | Role::IdleLeader)
    }

    fn position(&self) -> (Term, usize) {
        (last(&self.log).term, self.log.len())
    }

    fn follow(&mut self, term: Term) {
        self.has_voted &= term == self.term;
        (self.term, self.role) = (term, Role::Follower);
    }

    fn append(&mut self, registrations: Each<Option<FolderId>>) {
        self.log.push(Entry { term: self.term, registrations });
        self.role = Role::Replicating;
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    members: Each<Member>,
    /// The longest log that a leader has committed.
    committed: Log,
    terms_with_leader: Set,
    has_second_leader: bool,
    has_conflicting_commit: bool,
}

impl State {
    fn emptyings(&self) -> u8 {
        self.members.0.iter().map(|member| member.folder).sum()
    }

    /// Returns the members whose current folder is registered in the committed log.
    fn registered(&self) -> Set {
        Set::members_where(|id| last(&self.committed).registrations[id] == Some(self.members[id].folder))
    }

    /// Returns whether `leader` holds every committed entry that Raft requires it to hold.
    fn is_complete(&self, leader: &Member) -> bool {
        // A deposed leader is exempt once a later term has committed. It may then lack even entries of older terms,
        // which were committed together with the later term's entry.
        last(&self.committed).term > leader.term || leader.log.starts_with(&self.committed)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Campaign(MemberId),
    Vote { voter: MemberId, candidate: MemberId },
    Win(MemberId),
    Replicate { leader: MemberId, follower: MemberId },
    Register { leader: MemberId, member: MemberId, folder: Option<FolderId> },
    Empty(MemberId),
}

impl Folders {
    /// Returns whether member `observer` counts the current folder of member `id`, going by the last entry in the
    /// observer's own log.
    fn counts(&self, state: &State, observer: MemberId, id: MemberId) -> bool {
        self.rule == Rule::NameAlone
            || last(&state.members[observer].log).registrations[id] == Some(state.members[id].folder)
    }

    /// Adds the actions in which the leader changes a member's registration. The leader may have heard from any newer
    /// folder of that member, including a folder that has since been emptied.
    fn offer_registrations(&self, state: &State, leader: MemberId, member: MemberId, actions: &mut Vec<Action>) {
        let (registered_folder, newest) =
            (last(&state.members[leader].log).registrations[member], state.members[member].folder);
        let register = |folder| Action::Register { leader, member, folder };
        match (self.rule, registered_folder) {
            (Rule::Correct, Some(folder)) if folder != newest => actions.push(register(None)),
            (Rule::Correct, None) => actions.extend((1..=newest).map(Some).map(register)),
            (Rule::OneStep, Some(folder)) => actions.extend((folder + 1..=newest).map(Some).map(register)),
            _ => {}
        }
    }

    /// Lets follower `id` accept the first entry that it lacks, and acknowledge its log to the leader.
    fn replicate(&self, state: &mut State, leader: MemberId, id: MemberId) {
        let Member { term, log, .. } = state.members[leader];
        let follower = &mut state.members[id];
        follower.follow(term);
        let shared = shared_length(&follower.log, &log);
        if let Some(&entry) = log.get(shared) {
            follower.log.truncate(shared);
            follower.log.push(entry);
        }
        if follower.log == log && self.counts(state, leader, id) {
            state.members[leader].role = Role::IdleLeader;
            if log.starts_with(&state.committed) {
                state.committed = log;
            }
            state.has_conflicting_commit |= !state.committed.starts_with(&log);
        }
    }
}

impl Model for Folders {
    type State = State;
    type Action = Action;

    /// The search starts when member 0 has founded the cluster in term 1.
    fn init_states(&self) -> Vec<State> {
        let mut members = Each([Member { term: 1, has_voted: true, ..Member::default() }; 3]);
        members[0].role = Role::IdleLeader;
        vec![State { members, terms_with_leader: Set::of(1), ..State::default() }]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        for (id, other) in PAIRS {
            let (member, peer) = (&state.members[id], &state.members[other]);
            let is_free = peer.term < member.term || (peer.term == member.term && !peer.has_voted);
            if matches!(member.role, Role::Candidate | Role::Chosen) && is_free {
                actions.push(Action::Vote { voter: other, candidate: id });
            }
            if member.leads() && peer.term <= member.term {
                actions.push(Action::Replicate { leader: id, follower: other });
            }
            if member.role == Role::IdleLeader && member.log.len() < self.entries {
                self.offer_registrations(state, id, other, actions);
            }
        }
        for id in MEMBERS {
            let member = &state.members[id];
            if (1..self.terms).contains(&member.term) && self.counts(state, id, id) {
                actions.push(Action::Campaign(id));
            }
            if member.role == Role::Chosen && member.log.len() < self.entries {
                actions.push(Action::Win(id));
            }
            if state.emptyings() < self.emptyings {
                actions.push(Action::Empty(id));
            }
        }
    }

    fn next_state(&self, before: &State, action: Action) -> Option<State> {
        let mut state = *before;
        match action {
            Action::Campaign(id) => {
                let member = &mut state.members[id];
                (member.term, member.has_voted, member.role) = (member.term + 1, true, Role::Candidate);
            }
            Action::Vote { voter, candidate } => {
                let is_up_to_date = before.members[candidate].position() >= before.members[voter].position();
                state.members[voter].follow(before.members[candidate].term);
                state.members[voter].has_voted = is_up_to_date;
                if is_up_to_date && self.counts(before, candidate, voter) {
                    state.members[candidate].role = Role::Chosen;
                }
            }
            Action::Win(id) => {
                let member = &mut state.members[id];
                state.has_second_leader |= state.terms_with_leader.contains(member.term);
                state.terms_with_leader.insert(member.term);
                member.append(last(&member.log).registrations);
            }
            Action::Replicate { leader, follower } => self.replicate(&mut state, leader, follower),
            Action::Register { leader, member, folder } => {
                let mut registrations = last(&state.members[leader].log).registrations;
                registrations[member] = folder;
                state.members[leader].append(registrations);
            }
            Action::Empty(id) => {
                state.members[id] = Member { folder: state.members[id].folder + 1, ..Member::default() };
            }
        }
        (state != *before).then_some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always(ONE_LEADER, |_, state| !state.has_second_leader),
            Property::<Self>::always(LEADER_IS_COMPLETE, |_, state| {
                state.members.0.iter().all(|member| !member.leads() || state.is_complete(member))
            }),
            Property::<Self>::always(NEVER_LOST, |_, state| {
                let registered = state.registered();
                let keeps = |id| registered.contains(id) && state.members[id].log.starts_with(&state.committed);
                let is_kept = !registered.is_majority_of(Set::EVERYONE) || MEMBERS.into_iter().any(keeps);
                is_kept && !state.has_conflicting_commit
            }),
            Property::<Self>::sometimes("a new folder leads and commits", |_, state| {
                state.members.0.iter().any(|member| member.folder > 0 && member.role == Role::IdleLeader)
            }),
            Property::<Self>::sometimes("every emptied member is registered again", |model, state| {
                state.emptyings() == model.emptyings && state.registered() == Set::EVERYONE
            }),
            Property::<Self>::sometimes("a vote outlives its folder", |_, State { members, .. }| {
                members[1].role == Role::Chosen && members[0].term < members[1].term && members[2].term == 0
            }),
        ]
    }
}
