//! A model of partial counts and reads across zones. The head of a remote zone completes the leader's partial count of
//! acknowledgements, so it may know of a commit before the leader does. Reads must still be linearizable.
//!
//! Member 0 leads term 1, and member 1 is the head of a remote zone. Within a term, what a member has synced and seen
//! only grows, so an acknowledgement that arrives late is equivalent to one that is counted late. The model therefore
//! has no messages. A step that counts acknowledgements may be taken at any time after they were made, or never.

use stateright::{Model, Property};

use crate::cluster::{Each, Index, MEMBERS, MemberId, Set};

pub const READ_IS_FRESH: &str = "a read is answered with every entry that was known to be committed when it began";
const HEAD_IS_AHEAD: &str = "the head knows of a commit before the leader";
const HEAD_ANSWERS: &str = "the head answers a read that the leader could not answer yet";

const LEADER: MemberId = 0;
const MAX_ROUNDS: usize = 3;
/// An index that stands for any entry of term 2, and is higher than every index of term 1.
const LATER_TERM: Index = Index::MAX;

type Round = u8;

#[derive(Clone, Copy, PartialEq)]
pub enum Rule {
    /// The rules that epiraft implements.
    Correct,
    /// Faulty: once a majority has seen the barrier round, the leader answers with its commit index, which would be
    /// enough only if no other member could commit.
    CommitIndexSuffices,
    /// Faulty: the head counts every member that holds the entry, even one that has not seen the round.
    NoRound,
    /// Faulty: the head commits whatever it sees a majority hold, without a partial count from the leader.
    Unreleased,
}

pub struct Zones {
    pub rule: Rule,
}

/// The progress of the single read that the model makes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Read {
    #[default]
    NotBegun,
    /// A client has started the read. `known` is the highest commit index that any member knew at that moment.
    Begun { known: Index },
    /// The read has reached the leader. A majority must see round `barrier`, and the leader must commit up to `floor`,
    /// before the leader may answer.
    AtLeader { known: Index, barrier: Round, floor: Index },
    /// The read has been answered. `is_fresh` means that the answer includes `known`, and `is_early` that the head
    /// answered before the leader could.
    Answered { is_fresh: bool, is_early: bool },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    /// The leader's latest round.
    round: Round,
    /// The index up to which each round carried the leader's log.
    carried: [Index; MAX_ROUNDS + 1],
    /// The index that each member has acknowledged in term 1.
    synced: Each<Index>,
    /// The latest round that each member has seen.
    seen: Each<Round>,
    /// The members that have moved on to term 2, and so acknowledge nothing more in term 1.
    departed: Set,
    /// The latest round whose partial count the leader has sent. The head may also have the counts of all earlier
    /// rounds.
    released: Round,
    leader_commit: Index,
    /// The highest commit index that any member other than the leader knows.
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
    /// Returns whether the head can complete the count of `round`.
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
            // A member may pull an entry before it sees the round that carries the entry.
            (Action::Sync(id), _) if stays(id) && state.synced[id] < state.carried(state.round) => next.synced[id] += 1,
            (Action::LeaderCommits(index), _) if stays(LEADER) && is_majority(|id| state.synced[id] >= index) => {
                next.leader_commit = state.leader_commit.max(index);
            }
            (Action::SendPartialCount(round), _) if stays(LEADER) && round > state.released => next.released = round,
            // A commit that others learn of after the read has begun does not affect the read, so this step is taken
            // only before.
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
