//! Partial counts and reads: the head of another zone may know of a commit before the leader does.
//!
//! Member 0 leads term 1, and member 1 is such a head. What a member has synced and seen only grows within a term, so
//! an acknowledgement that comes late is like one that is acted on late. The model therefore has no messages: a step
//! that counts acknowledgements may be taken at any time after they were made, or never.

use stateright::{Model, Property};

use crate::cluster::{Each, Index, MEMBERS, MemberId, Set};

pub const READ_IS_FRESH: &str = "a read is answered with every entry that was known to be committed when it began";
const HEAD_IS_AHEAD: &str = "the head knows of a commit before the leader";
const HEAD_ANSWERS: &str = "the head answers a read that the leader could not answer yet";

const LEADER: MemberId = 0;
const MAX_ROUNDS: usize = 3;
/// Stands for any entry of term 2.
const LATER_TERM: Index = Index::MAX;

type Round = u8;

#[derive(Clone, Copy, PartialEq)]
pub enum Rule {
    Sound,
    /// Past the barrier the leader answers with its commit index, as when it alone counted.
    CommitIndexSuffices,
    /// The head counts who holds the entry, whether or not they have seen the round.
    NoRound,
    /// The head commits what it sees a majority hold, with no partial count from the leader.
    Unreleased,
}

pub struct Zones {
    pub rule: Rule,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Read {
    #[default]
    NotBegun,
    /// `known` is the highest commit that any member knew of when it began.
    Begun {
        known: Index,
    },
    AtLeader {
        known: Index,
        barrier: Round,
        floor: Index,
    },
    Answered {
        is_fresh: bool,
        is_early: bool,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    /// The leader's last round, and how far each round carried its log.
    round: Round,
    carried: [Index; MAX_ROUNDS + 1],
    /// What each member has acknowledged in term 1.
    synced: Each<Index>,
    seen: Each<Round>,
    /// The members that have gone on to term 2, and acknowledge no more.
    departed: Set,
    /// The last round whose partial count the leader has sent. The head may have those of all earlier rounds too.
    released: Round,
    leader_commit: Index,
    /// The highest commit that any other member knows of.
    known_elsewhere: Index,
    read: Read,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    StartRound { with_entry: bool },
    See(MemberId, Round),
    Sync(MemberId),
    LeaderCommits(Index),
    SendPartialCount(Round),
    HeadFinishes(Round),
    Depart(MemberId),
    CommitInLaterTerm,
    BeginRead,
    ReadArrives,
    LeaderAnswers,
    HeadAnswers,
}

fn is_majority(test: impl Fn(MemberId) -> bool) -> bool {
    Set::members_where(test).is_majority_of(Set::EVERYONE)
}

impl State {
    fn carried(&self, round: Round) -> Index {
        self.carried[usize::from(round)]
    }
}

impl Zones {
    fn can_finish(&self, state: &State, round: Round) -> bool {
        let has_seen = |id| state.seen[id] >= round || self.rule == Rule::NoRound;
        (round <= state.released || self.rule == Rule::Unreleased)
            && is_majority(|id| state.synced[id] >= state.carried(round) && has_seen(id))
    }
}

impl Model for Zones {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        vec![State::default()]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        use Action::*;
        if matches!(state.read, Read::Answered { .. }) {
            return;
        }
        actions.extend([true, false].map(|with_entry| StartRound { with_entry }));
        for round in 1..=state.round {
            actions.extend([See(1, round), See(2, round), SendPartialCount(round), HeadFinishes(round)]);
            actions.push(LeaderCommits(state.carried(round)));
        }
        actions.extend(MEMBERS.into_iter().flat_map(|id| [Sync(id), Depart(id)]));
        actions.extend([CommitInLaterTerm, BeginRead, ReadArrives, LeaderAnswers, HeadAnswers]);
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let (mut next, stays) = (state.clone(), |id| !state.departed.contains(id));
        match (action, state.read) {
            (Action::StartRound { with_entry }, _) if stays(LEADER) && usize::from(state.round) < MAX_ROUNDS => {
                next.round += 1;
                next.carried[usize::from(next.round)] = state.carried(state.round) + Index::from(with_entry);
                next.seen[LEADER] = next.round;
            }
            (Action::See(id, round), _) if stays(id) && round > state.seen[id] => next.seen[id] = round,
            // A member may pull an entry before it sees its round.
            (Action::Sync(id), _) if stays(id) && state.synced[id] < state.carried(state.round) => next.synced[id] += 1,
            (Action::LeaderCommits(index), _) if stays(LEADER) && is_majority(|id| state.synced[id] >= index) => {
                next.leader_commit = state.leader_commit.max(index);
            }
            (Action::SendPartialCount(round), _) if stays(LEADER) && round > state.released => next.released = round,
            // What others learn once the read has begun has no bearing on it.
            (Action::HeadFinishes(round), Read::NotBegun) if self.can_finish(state, round) => {
                next.known_elsewhere = state.known_elsewhere.max(state.carried(round));
            }
            (Action::Depart(id), _) => next.departed.insert(id),
            (Action::CommitInLaterTerm, Read::NotBegun) if is_majority(|id| !stays(id)) => {
                next.known_elsewhere = LATER_TERM
            }
            (Action::BeginRead, Read::NotBegun) => {
                next.read = Read::Begun { known: state.leader_commit.max(std::mem::take(&mut next.known_elsewhere)) };
            }
            (Action::ReadArrives, Read::Begun { known }) if stays(LEADER) => {
                let floor = if self.rule == Rule::CommitIndexSuffices { 0 } else { state.carried(state.released) };
                next.read = Read::AtLeader { known, barrier: state.round + 1, floor };
            }
            (Action::LeaderAnswers, Read::AtLeader { known, barrier, floor })
                if stays(LEADER) && state.leader_commit >= floor && is_majority(|id| state.seen[id] >= barrier) =>
            {
                next.read = Read::Answered { is_fresh: state.leader_commit >= known, is_early: false };
            }
            (Action::HeadAnswers, Read::AtLeader { known, barrier, floor })
                if barrier <= state.round && self.can_finish(state, barrier) =>
            {
                let (is_fresh, is_early) = (state.carried(barrier) >= known, state.leader_commit < floor);
                next.read = Read::Answered { is_fresh, is_early };
            }
            _ => return None,
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(READ_IS_FRESH, |_, state: &State| {
                !matches!(state.read, Read::Answered { is_fresh: false, .. })
            }),
            Property::sometimes(HEAD_IS_AHEAD, |_, state: &State| {
                (state.leader_commit + 1..LATER_TERM).contains(&state.known_elsewhere)
            }),
            Property::sometimes(HEAD_ANSWERS, |_, state: &State| {
                matches!(state.read, Read::Answered { is_early: true, .. })
            }),
        ]
    }
}
