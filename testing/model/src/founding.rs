//! A model of founding: when members with empty folders may start a new cluster incarnation, and which members may link
//! to each other.
//!
//! The pre-votes, the votes and the victory of a founding are separate steps, so a vote can be counted after the voter
//! has changed its state or lost its folder. A later election is a single step, because it is plain Raft. A lost
//! message is a step that is not taken.

use stateright::{Model, Property};
use tinyvec::ArrayVec;

use crate::cluster::{Each, MEMBERS, MemberId, PAIRS, Set, Term};

pub const ONE_INCARNATION: &str = "only one incarnation commits while a founder holds it or has a marker file";
pub const NEVER_MIXED: &str = "entries of two incarnations never meet in one log";

/// Stands in for the random incarnation id. Incarnations are numbered in the order in which they are founded.
type IncarnationId = u8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// The rules that epiraft implements. Every peer must grant its pre-vote and its vote from the same folder. A
    /// member with a marker file does not take part in a founding. A member that joins an incarnation which it did not
    /// found closes its links.
    Correct,
    /// Faulty: a majority of the peer list can found a cluster if no objection arrives. Marker files and incarnation
    /// ids are ignored.
    Majority,
    /// Faulty: a peer's vote may come from a different folder than its pre-vote.
    VoteFromAnyFolder,
    /// Faulty: incarnation ids are compared only when a link is opened, and the link stays open when a member's id
    /// changes.
    ClaimsComparedOnce,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    ThreeFounders,
    /// Member 0 lists only itself as a peer. The other members have `joining = true`, and a leader adds them.
    OneFounder,
}

#[derive(Clone, Copy, Debug)]
pub struct Founding {
    pub rule: Rule,
    pub start: Start,
    /// The total number of founding campaigns and later elections, which must be at most 4.
    pub campaigns: u8,
    /// The total number of emptied folders and rebuilt machines. A rebuilt machine also loses its marker file.
    pub losses: u8,
    pub crashes: u8,
    /// The greatest length of a log, which must be at most 4.
    pub entries: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Entry {
    incarnation: IncarnationId,
    term: Term,
    voters: Set,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
enum Role {
    #[default]
    Follower,
    /// A candidate for a founding. `unchanged` holds the peers that still have the folder from which they granted their
    /// pre-vote. Under a rule that lets any folder vote, it refers to their vote instead.
    Candidate { votes: Set, unchanged: Set },
    /// A leader. `acknowledged` holds the registered members that have synced its last entry.
    Leader { acknowledged: Set },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Member {
    term: Term,
    has_voted: bool,
    role: Role,
    log: ArrayVec<[Entry; 4]>,
    /// The incarnation of the committed membership that this member has saved, if any.
    membership: Option<IncarnationId>,
    /// Whether the member has a marker file, which survives when its folder is emptied.
    has_marker: bool,
    /// The peers that have granted a pre-vote for the next term.
    pre_votes: Set,
    /// The peers to which this member has an open link.
    links: Set,
}

impl Member {
    /// Returns the incarnation id that this member claims in a handshake. It comes from the saved membership, or else
    /// from the log.
    fn claim(&self) -> Option<IncarnationId> {
        self.membership.or(self.log.first().map(|entry| entry.incarnation))
    }

    fn position(&self) -> (Term, usize) {
        (self.log.last().map_or(0, |entry| entry.term), self.log.len())
    }

    fn follow(&mut self, term: Term) {
        if term > self.term {
            (self.term, self.has_voted, self.pre_votes) = (term, false, Set::EMPTY);
        }
        self.role = Role::Follower;
    }

    fn vote_in(&mut self, term: Term) {
        self.follow(term);
        self.has_voted = true;
    }

    fn append(&mut self, incarnation: IncarnationId, voters: Set) {
        self.log.push(Entry { incarnation, term: self.term, voters });
        self.role = Role::Leader { acknowledged: Set::EMPTY };
    }

    /// Returns a leader's last entry, if a majority has acknowledged that entry.
    fn committed(&self) -> Option<Entry> {
        let Role::Leader { acknowledged } = self.role else { return None };
        self.log.last().copied().filter(|entry| acknowledged.is_majority_of(entry.voters))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Incarnation {
    /// The members whose current folder is registered in this incarnation.
    registered: Set,
    /// The members in this incarnation's committed membership. The set is empty until the founding entry commits.
    membership: Set,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    members: Each<Member>,
    incarnations: ArrayVec<[Incarnation; 4]>,
    /// Whether there was a moment at which an incarnation had committed, but no founder held a committed incarnation or
    /// had a marker file. After such a moment a second founding cannot be prevented.
    forgotten: bool,
    campaigns: u8,
    losses: u8,
    crashes: u8,
}

impl State {
    fn incarnation(&self, id: IncarnationId) -> &Incarnation {
        &self.incarnations[usize::from(id)]
    }

    fn committed(&self) -> impl Iterator<Item = &Incarnation> {
        self.incarnations.iter().filter(|incarnation| incarnation.membership != Set::EMPTY)
    }

    /// Returns whether more than one incarnation has committed.
    fn is_split(&self) -> bool {
        self.committed().count() > 1
    }

    /// Returns whether a handshake between the two members would succeed.
    fn claims_agree(&self, first: MemberId, second: MemberId) -> bool {
        match (self.members[first].claim(), self.members[second].claim()) {
            (Some(incarnation), None) => self.incarnation(incarnation).registered.contains(second),
            (None, Some(incarnation)) => self.incarnation(incarnation).registered.contains(first),
            (first, second) => first == second,
        }
    }

    /// Returns the incarnation whose committed membership member `id` could send to a peer.
    fn membership_of(&self, id: MemberId) -> Option<IncarnationId> {
        self.members[id].membership.or(self.members[id].committed().map(|entry| entry.incarnation))
    }

    fn acknowledge(&mut self, leader: MemberId, id: MemberId) -> Option<()> {
        let member = &mut self.members[leader];
        let incarnation = &mut self.incarnations[usize::from(member.log.last()?.incarnation)];
        if let (Role::Leader { acknowledged }, true) = (&mut member.role, incarnation.registered.contains(id)) {
            acknowledged.insert(id);
        }
        if let Some(entry) = member.committed() {
            incarnation.membership = incarnation.membership.max(entry.voters);
        }
        Some(())
    }

    /// Copies the leader's log to a follower by Raft's log matching, which takes entries with the same term and index
    /// to be equal, whatever their incarnation.
    fn replicate(&mut self, leader: MemberId, id: MemberId) -> Option<()> {
        let Member { term, log, .. } = self.members[leader];
        let follower = &mut self.members[id];
        follower.follow(term);
        let shared = follower.log.iter().zip(&log).take_while(|(own, theirs)| own.term == theirs.term).count();
        if shared < log.len() {
            follower.log.truncate(shared);
            follower.log.extend_from_slice(&log[shared..]);
        }
        self.acknowledge(leader, id)
    }

    /// Adds a member in a single step: it is listed, adopts the committed membership, has its folder registered and is
    /// promoted. A member that claims a different incarnation is only listed.
    fn add(&mut self, leader: MemberId, id: MemberId) -> Option<()> {
        let Entry { incarnation, mut voters, .. } = self.members[leader].committed()?;
        voters.insert(id);
        self.members[leader].append(incarnation, voters);
        if self.members[id].claim().is_none_or(|claim| claim == incarnation) {
            self.members[id].membership = Some(incarnation);
            self.incarnations[usize::from(incarnation)].registered.insert(id);
        }
        Some(())
    }

    /// Restarts a member. A leader sends an entry before its own sync has finished, so the leader may lose an entry
    /// that its followers keep.
    fn crash(&mut self, id: MemberId) {
        let member = &mut self.members[id];
        if matches!(member.role, Role::Leader { acknowledged } if !acknowledged.contains(id)) {
            member.log.pop();
        }
        (member.role, member.pre_votes) = (Role::Follower, Set::EMPTY);
        self.end_links(id);
    }

    fn end_links(&mut self, id: MemberId) {
        self.members[id].links = Set::EMPTY;
        self.members.0.iter_mut().for_each(|peer| peer.links.remove(id));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Campaign(MemberId),
    Vote {
        voter: MemberId,
        candidate: MemberId,
    },
    Found(MemberId),
    /// An election after the founding. `voter` is the leader itself if the leader is the only voter.
    Elect {
        leader: MemberId,
        voter: MemberId,
    },
    Write(MemberId),
    Add {
        leader: MemberId,
        member: MemberId,
    },
    Sync(MemberId),
    Replicate {
        leader: MemberId,
        follower: MemberId,
    },
    /// `member` saves the committed membership that it got from `from`. For a leader, `from` is the leader itself.
    SaveMembership {
        member: MemberId,
        from: MemberId,
    },
    /// A member creates its marker file. In the model this happens at any time after the member has saved the committed
    /// membership, or never. A real member creates the file sooner, unless it crashes.
    CreateMarker(MemberId),
    Crash(MemberId),
    /// A member's folder is emptied, and its marker file stays.
    Empty(MemberId),
    /// A member loses both its folder and its marker file.
    Rebuild(MemberId),
}

impl Founding {
    /// Returns the founders. This set is also each founder's peer list, which never changes.
    fn founders(&self) -> Set {
        match self.start {
            Start::ThreeFounders => Set::EVERYONE,
            Start::OneFounder => Set::of(0),
        }
    }

    fn may_found(&self, state: &State, id: MemberId) -> bool {
        let member = &state.members[id];
        self.founders().contains(id) && member.claim().is_none() && (!member.has_marker || self.rule == Rule::Majority)
    }

    fn suffices(&self, grants: Set) -> bool {
        match self.rule {
            Rule::Majority => grants.is_majority_of(self.founders()),
            _ => grants.includes(self.founders()),
        }
    }

    fn needs_same_folder(&self) -> bool {
        matches!(self.rule, Rule::Correct | Rule::ClaimsComparedOnce)
    }

    fn are_linked(&self, state: &State, first: MemberId, second: MemberId) -> bool {
        self.rule == Rule::Majority || state.members[first].links.contains(second) || state.claims_agree(first, second)
    }

    /// Grants every possible pre-vote, opens every possible link, and updates `forgotten`. Granting and linking change
    /// no other member and only allow more actions, so taking them immediately hides no behaviour.
    fn grant_pre_votes_and_link(&self, state: &mut State) {
        let willing = Set::members_where(|id| self.may_found(state, id));
        for (id, peer) in PAIRS {
            if !willing.contains(id) || state.campaigns == self.campaigns {
                state.members[id].pre_votes = Set::EMPTY;
            } else if willing.contains(peer) && state.members[peer].term <= state.members[id].term {
                state.members[id].pre_votes.insert(peer);
            }
            if self.rule != Rule::Majority && state.claims_agree(id, peer) {
                state.members[id].links.insert(peer);
            }
        }
        let remembers = |id| {
            let member = &state.members[id];
            let holds =
                member.claim().is_some_and(|incarnation| state.incarnation(incarnation).membership != Set::EMPTY);
            self.founders().contains(id) && (holds || member.has_marker)
        };
        state.forgotten |= state.committed().count() > 0 && !MEMBERS.into_iter().any(remembers);
    }

    /// Closes the links of each member that has just joined an incarnation which it did not found.
    fn end_outdated_links(&self, before: &State, state: &mut State) {
        for id in MEMBERS.into_iter().filter(|_| self.rule != Rule::ClaimsComparedOnce) {
            let Some(incarnation) = state.members[id].claim() else { continue };
            let founded_it = self.founders().contains(id) && state.incarnation(incarnation).registered.contains(id);
            if before.members[id].claim() != Some(incarnation) && !founded_it {
                state.end_links(id);
            }
        }
    }

    fn campaign(&self, state: &mut State, id: MemberId) -> Option<()> {
        let member = &mut state.members[id];
        let mut unchanged = member.pre_votes;
        unchanged.insert(id);
        self.suffices(unchanged).then_some(())?;
        if !self.needs_same_folder() {
            unchanged = Set::of(id);
        }
        member.vote_in(member.term + 1);
        member.role = Role::Candidate { votes: Set::of(id), unchanged };
        state.campaigns += 1;
        Some(())
    }

    fn vote(&self, state: &mut State, voter: MemberId, candidate: MemberId) -> Option<()> {
        let term = state.members[candidate].term;
        let Role::Candidate { votes, unchanged } = &mut state.members[candidate].role else { return None };
        (!votes.contains(voter) && (unchanged.contains(voter) || !self.needs_same_folder())).then_some(())?;
        votes.insert(voter);
        unchanged.insert(voter);
        state.members[voter].vote_in(term);
        Some(())
    }

    fn found(&self, state: &mut State, id: MemberId) -> Option<()> {
        let Role::Candidate { votes, unchanged } = state.members[id].role else { return None };
        self.suffices(votes).then_some(())?;
        state.members[id].append(state.incarnations.len() as IncarnationId, self.founders());
        state.incarnations.push(Incarnation { registered: unchanged, membership: Set::EMPTY });
        Some(())
    }

    fn elect(&self, state: &mut State, leader: MemberId, voter: MemberId) -> Option<()> {
        let last = *state.members[leader].log.last()?;
        let electors = Set::members_where(|id| id == leader || id == voter);
        let wins = electors.is_majority_of(last.voters)
            && last.voters.includes(electors)
            && state.incarnation(last.incarnation).registered.includes(electors)
            && state.members[leader].position() >= state.members[voter].position();
        wins.then_some(())?;
        let term = state.members[leader].term.max(state.members[voter].term) + 1;
        state.members[voter].vote_in(term);
        state.members[leader].vote_in(term);
        state.members[leader].append(last.incarnation, last.voters);
        state.campaigns += 1;
        Some(())
    }

    fn lose_folder(&self, state: &mut State, id: MemberId, has_marker: bool) {
        state.losses += 1;
        state.members[id] = Member { has_marker, ..Member::default() };
        state.incarnations.iter_mut().for_each(|incarnation| incarnation.registered.remove(id));
        for peer in &mut state.members.0 {
            peer.links.remove(id);
            if let Role::Candidate { unchanged, .. } = &mut peer.role {
                unchanged.remove(id);
            }
            // Discard the old folder's pre-vote. It counts only together with a vote from the same folder, which can
            // never come.
            if self.needs_same_folder() {
                peer.pre_votes.remove(id);
            }
        }
    }

    fn offer_member_actions(&self, state: &State, id: MemberId, offer: &mut impl FnMut(Action, bool)) {
        let member = &state.members[id];
        let (may_campaign, can_append) = (state.campaigns < self.campaigns, member.log.len() < self.entries);
        let may_lose =
            state.losses < self.losses && (member.term > 0 || member.membership.is_some() || member.has_marker);
        // The founders start out symmetric, so only member 0 is tried as the first candidate.
        offer(Action::Campaign(id), may_campaign && self.may_found(state, id) && (state.campaigns > 0 || id == 0));
        offer(Action::Found(id), matches!(member.role, Role::Candidate { .. }));
        offer(Action::Elect { leader: id, voter: id }, may_campaign && can_append);
        offer(Action::Write(id), can_append && member.committed().is_some());
        offer(Action::Sync(id), matches!(member.role, Role::Leader { acknowledged } if !acknowledged.contains(id)));
        offer(
            Action::SaveMembership { member: id, from: id },
            member.membership.is_none() && member.committed().is_some(),
        );
        offer(
            Action::CreateMarker(id),
            member.membership.is_some() && !member.has_marker && self.founders().contains(id),
        );
        offer(Action::Crash(id), state.crashes < self.crashes && member.role != Role::Follower);
        offer(Action::Empty(id), may_lose);
        offer(Action::Rebuild(id), may_lose && member.has_marker);
    }

    fn offer_pair_actions(&self, state: &State, id: MemberId, other: MemberId, offer: &mut impl FnMut(Action, bool)) {
        let (member, peer) = (&state.members[id], &state.members[other]);
        let (linked, can_append) = (self.are_linked(state, id, other), member.log.len() < self.entries);
        let is_listed = member.log.last().is_some_and(|entry| entry.voters.contains(other));
        let is_free = peer.term < member.term || (peer.term == member.term && !peer.has_voted);
        let (campaigns, leads) =
            (matches!(member.role, Role::Candidate { .. }), matches!(member.role, Role::Leader { .. }));
        offer(Action::Vote { voter: other, candidate: id }, campaigns && is_free && self.may_found(state, other));
        offer(Action::Elect { leader: id, voter: other }, linked && can_append && state.campaigns < self.campaigns);
        offer(Action::Add { leader: id, member: other }, can_append && !is_listed && member.committed().is_some());
        offer(
            Action::Replicate { leader: id, follower: other },
            leads && linked && is_listed && peer.term <= member.term,
        );
        let is_shown = state
            .membership_of(id)
            .is_some_and(|incarnation| state.incarnation(incarnation).membership.contains(other));
        let adopts = peer.membership.is_none() && peer.claim().is_none_or(|claim| Some(claim) == member.claim());
        offer(Action::SaveMembership { member: other, from: id }, is_shown && adopts);
    }
}

impl Model for Founding {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let mut state = State::default();
        self.grant_pre_votes_and_link(&mut state);
        vec![state]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        let offer = &mut |action, enabled: bool| actions.extend(enabled.then_some(action));
        MEMBERS.into_iter().for_each(|id| self.offer_member_actions(state, id, offer));
        PAIRS.into_iter().for_each(|(id, other)| self.offer_pair_actions(state, id, other, offer));
    }

    fn next_state(&self, before: &State, action: Action) -> Option<State> {
        let mut state = *before;
        match action {
            Action::Campaign(id) => self.campaign(&mut state, id)?,
            Action::Vote { voter, candidate } => self.vote(&mut state, voter, candidate)?,
            Action::Found(id) => self.found(&mut state, id)?,
            Action::Elect { leader, voter } => self.elect(&mut state, leader, voter)?,
            Action::Write(id) => {
                let last = state.members[id].committed()?;
                state.members[id].append(last.incarnation, last.voters);
            }
            Action::Add { leader, member } => state.add(leader, member)?,
            Action::Sync(id) => state.acknowledge(id, id)?,
            Action::Replicate { leader, follower } => state.replicate(leader, follower)?,
            Action::SaveMembership { member, from } => {
                state.members[member].membership = before.membership_of(from);
                // A candidate gives up, because votes that were requested under one membership are not counted under
                // another.
                if matches!(state.members[member].role, Role::Candidate { .. }) {
                    state.members[member].role = Role::Follower;
                }
            }
            Action::CreateMarker(id) => state.members[id].has_marker = true,
            Action::Crash(id) => {
                state.crashes += 1;
                state.crash(id);
            }
            Action::Empty(id) => self.lose_folder(&mut state, id, before.members[id].has_marker),
            Action::Rebuild(id) => self.lose_folder(&mut state, id, false),
        }
        self.end_outdated_links(before, &mut state);
        self.grant_pre_votes_and_link(&mut state);
        (state != *before).then_some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always(ONE_INCARNATION, |_, state| !state.is_split() || state.forgotten),
            Property::<Self>::always(NEVER_MIXED, |_, state| {
                state
                    .members
                    .0
                    .iter()
                    .all(|member| member.log.iter().all(|entry| entry.incarnation == member.log[0].incarnation))
            }),
            Property::<Self>::sometimes("an emptied founder with a marker file rejoins its incarnation", |_, state| {
                let founder = &state.members[0];
                founder.has_marker
                    && founder
                        .log
                        .first()
                        .is_some_and(|entry| !state.incarnation(entry.incarnation).registered.contains(0))
            }),
            Property::<Self>::sometimes(
                "two incarnations commit once every founder has lost its folder",
                |model, state| {
                    let is_gone =
                        |id| !(model.founders().contains(id) && state.incarnations[0].registered.contains(id));
                    state.is_split() && MEMBERS.into_iter().all(is_gone)
                },
            ),
        ];
        properties.push(match self.start {
            // The intact founder voted for the first incarnation but never received the founding entry, so it has no
            // reason to refuse the second founding.
            Start::ThreeFounders => {
                Property::<Self>::sometimes("two incarnations commit despite an intact founder", |_, state| {
                    state.is_split() && state.committed().all(|incarnation| incarnation.registered != Set::EMPTY)
                })
            }
            Start::OneFounder => Property::<Self>::sometimes("two incarnations commit side by side", |_, state| {
                let led = |id| state.members[id].committed().map(|entry| entry.incarnation);
                led(0).zip(led(1)).is_some_and(|(first, second)| first != second)
            }),
        });
        properties
    }
}
