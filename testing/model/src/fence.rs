//! A model of the fence between the Election and Replication actors. Each actor has its own mailbox and both share one
//! ordered writer, so inside one member a vote can race with the acknowledgement of an entry. Before Election acts in a
//! new term, it sends a fence to Replication, which then refuses older terms and replies with the end of its log.
//!
//! Each leader appends exactly one entry, so a log is a set of terms, and the highest term is the log's position. A
//! peer's message may be handled at any moment or never, which covers every order in a mailbox as well as the loss of
//! the message.

use stateright::{Model, Property};
use tinyvec::ArrayVec;

use crate::cluster::{Each, MEMBERS, MemberId, Set, Term};

pub const LEADER_IS_COMPLETE: &str = "a leader holds every committed entry";

const MAX_TERM: Term = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// The rule that epiraft implements: Election acts only on the log position in Replication's reply to a fence.
    Correct,
    /// Faulty: Election acts immediately, on the position that Replication last reported.
    NoFence,
    /// Faulty: Election asks for the position, but Replication keeps accepting the old term until the new term is
    /// durable.
    QuestionOnly,
}

#[derive(Clone, Copy, Debug)]
pub struct Fence {
    pub rule: Rule,
    pub campaigns: u8,
    pub crashes: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Ballot {
    term: Term,
    vote: Option<MemberId>,
}

/// What Election will do once Replication has replied to the fence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Purpose {
    Follow,
    AskVotes,
    AnswerVote { candidate: MemberId, last: Term },
}

/// A message in Election's mailbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum ForElection {
    Fenced { term: Term, last: Term, purpose: Purpose },
    Saved(Ballot),
    Appended { last: Term },
}

/// A message in Replication's mailbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum ForReplication {
    Fence { term: Term, purpose: Purpose },
    Leadership { term: Term, leads: bool },
    Synced(Term),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Write {
    Ballot(Ballot),
    Log(Set),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Message {
    Vote { term: Term, candidate: MemberId, last: Term },
    Granted(Term),
    Append(Term),
}

/// A FIFO queue without heap allocation. Items are wrapped in `Option` only because `ArrayVec` needs a default value
/// for its unused slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Queue<T>(ArrayVec<[Option<T>; 8]>);

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self(ArrayVec::new())
    }
}

impl<T> Queue<T> {
    fn push(&mut self, item: T) {
        self.0.push(Some(item));
    }

    fn pop(&mut self) -> Option<T> {
        if self.0.is_empty() { None } else { self.0.remove(0) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Election {
    mailbox: Queue<ForElection>,
    ballot: Ballot,
    /// The last ballot that was given to the writer.
    written: Ballot,
    /// The last ballot that the writer has confirmed as durable.
    saved: Ballot,
    campaigning: bool,
    /// The messages that must not be sent until `ballot` is durable.
    waiting: Queue<(MemberId, Message)>,
    /// The position that Replication last reported. Only [`Rule::NoFence`] uses it.
    reported_last: Term,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Replication {
    mailbox: Queue<ForReplication>,
    /// The term that Election last announced to Replication.
    leadership: Term,
    /// Replication refuses entries from terms below this one.
    fence: Term,
    log: Set,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Member {
    election: Election,
    replication: Replication,
    writer: Queue<Write>,
    durable_ballot: Ballot,
    durable_log: Set,
    /// The messages in flight to this member. They are sorted, so that their order of sending does not create distinct
    /// states.
    network: ArrayVec<[Option<Message>; 8]>,
}

impl Member {
    fn restart(&mut self) {
        let (ballot, log) = (self.durable_ballot, self.durable_log);
        self.election = Election { ballot, written: ballot, saved: ballot, ..Election::default() };
        self.replication = Replication { leadership: ballot.term, fence: ballot.term, log, ..Replication::default() };
        self.writer = Queue::default();
    }

    fn raise_term(&mut self, term: Term) {
        self.election.ballot = Ballot { term, vote: None };
        self.election.campaigning = false;
        self.election.waiting = Queue::default();
    }

    fn sync(&mut self) -> Option<()> {
        match self.writer.pop()? {
            Write::Ballot(ballot) => {
                self.durable_ballot = ballot;
                self.election.mailbox.push(ForElection::Saved(ballot));
            }
            Write::Log(log) => {
                self.durable_log = log;
                self.replication.mailbox.push(ForReplication::Synced(log.highest()));
            }
        }
        Some(())
    }
}

/// The leader's log in one term, and the members that have acknowledged it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct TermState {
    /// The leader's log, which is empty if the term has had no leader.
    log: Set,
    acknowledged: Set,
}

impl TermState {
    fn has_committed(&self) -> bool {
        self.acknowledged.is_majority_of(Set::EVERYONE)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct State {
    members: Each<Member>,
    /// What happened in each term, indexed by term.
    terms: [TermState; MAX_TERM as usize + 1],
    campaigns: u8,
    crashes: u8,
}

impl State {
    fn send(&mut self, to: MemberId, message: Message) {
        let network = &mut self.members[to].network;
        network.push(Some(message));
        network.sort_unstable();
    }

    fn release_if_saved(&mut self, id: MemberId) {
        if self.members[id].election.saved == self.members[id].election.ballot {
            while let Some((to, message)) = self.members[id].election.waiting.pop() {
                self.send(to, message);
            }
        }
    }

    fn on_fenced(&mut self, id: MemberId, last: Term, purpose: Purpose) {
        let Member { election, writer, .. } = &mut self.members[id];
        let term = election.ballot.term;
        match purpose {
            Purpose::AskVotes => {
                for voter in MEMBERS.into_iter().filter(|&voter| voter != id) {
                    election.waiting.push((voter, Message::Vote { term, candidate: id, last }));
                }
            }
            Purpose::AnswerVote { candidate, last: theirs } if election.ballot.vote.is_none() && theirs >= last => {
                election.ballot.vote = Some(candidate);
                election.waiting.push((candidate, Message::Granted(term)));
            }
            _ => {}
        }
        if election.written != election.ballot {
            election.written = election.ballot;
            writer.push(Write::Ballot(election.ballot));
        }
        self.release_if_saved(id);
    }

    fn serve_election(&mut self, id: MemberId) -> Option<()> {
        let Member { election, replication, .. } = &mut self.members[id];
        match election.mailbox.pop()? {
            ForElection::Fenced { term, last, purpose } if term == election.ballot.term => {
                self.on_fenced(id, last, purpose);
            }
            ForElection::Saved(ballot) if ballot.term == election.ballot.term => {
                if election.saved.term < ballot.term {
                    replication.mailbox.push(ForReplication::Leadership { term: ballot.term, leads: false });
                }
                election.saved = ballot;
                self.release_if_saved(id);
            }
            ForElection::Appended { last } => election.reported_last = last,
            _ => {}
        }
        Some(())
    }

    /// Drops the messages that their receiver would ignore, so that such messages do not create distinct states.
    fn drop_stale_messages(&mut self) {
        for Member { network, election, replication, .. } in &mut self.members.0 {
            network.retain(|message| match *message {
                Some(Message::Vote { term, .. }) => term >= election.ballot.term,
                Some(Message::Granted(term)) => term == election.ballot.term && election.campaigning,
                Some(Message::Append(term)) => term >= replication.fence,
                None => false,
            });
        }
    }

    fn leaders_are_complete(&self) -> bool {
        self.terms.iter().enumerate().filter(|(_, term_state)| term_state.has_committed()).all(|(term, committed)| {
            self.terms[term..].iter().all(|later| later.log == Set::EMPTY || later.log.includes(committed.log))
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Campaign(MemberId),
    Deliver(MemberId, Message),
    ServeElection(MemberId),
    ServeReplication(MemberId),
    Sync(MemberId),
    Crash(MemberId),
}

impl Fence {
    fn fence(&self, state: &mut State, id: MemberId, purpose: Purpose) {
        let Member { election, replication, .. } = &mut state.members[id];
        let (term, last) = (election.ballot.term, election.reported_last);
        match self.rule {
            Rule::NoFence => state.on_fenced(id, last, purpose),
            _ => replication.mailbox.push(ForReplication::Fence { term, purpose }),
        }
    }

    fn store(&self, member: &mut Member, log: Set) {
        member.replication.log = log;
        member.writer.push(Write::Log(log));
        if self.rule == Rule::NoFence {
            member.election.mailbox.push(ForElection::Appended { last: log.highest() });
        }
    }

    fn become_leader(&self, state: &mut State, id: MemberId, term: Term) {
        let mut log = state.members[id].replication.log;
        log.insert(term);
        state.terms[usize::from(term)].log = log;
        self.store(&mut state.members[id], log);
        MEMBERS.into_iter().filter(|&to| to != id).for_each(|to| state.send(to, Message::Append(term)));
    }

    fn serve_replication(&self, state: &mut State, id: MemberId) -> Option<()> {
        let Member { election, replication, .. } = &mut state.members[id];
        match replication.mailbox.pop()? {
            ForReplication::Fence { term, purpose } => {
                if self.rule == Rule::Correct {
                    replication.fence = replication.fence.max(term);
                }
                election.mailbox.push(ForElection::Fenced { term, last: replication.log.highest(), purpose });
            }
            ForReplication::Leadership { term, leads } => {
                replication.leadership = term;
                replication.fence = replication.fence.max(term);
                if leads && replication.fence == term {
                    self.become_leader(state, id, term);
                }
            }
            ForReplication::Synced(term) if term == replication.fence => {
                state.terms[usize::from(term)].acknowledged.insert(id);
            }
            ForReplication::Synced(_) => {}
        }
        Some(())
    }

    fn deliver(&self, state: &mut State, id: MemberId, message: Message) -> Option<()> {
        let member = &mut state.members[id];
        match message {
            // Only Election may raise the term. The entry stays in the network until Election has announced the new
            // term to Replication.
            Message::Append(term) if term > member.replication.leadership => {
                (term > member.election.ballot.term).then(|| member.raise_term(term))?;
                self.fence(state, id, Purpose::Follow);
                return Some(());
            }
            Message::Append(term) => self.store(member, state.terms[usize::from(term)].log),
            Message::Vote { term, candidate, last } => {
                if term > member.election.ballot.term {
                    member.raise_term(term);
                }
                self.fence(state, id, Purpose::AnswerVote { candidate, last });
            }
            // The candidate's own vote was synced before it asked for votes, so one more vote makes a majority.
            Message::Granted(term) => {
                member.election.campaigning = false;
                member.replication.mailbox.push(ForReplication::Leadership { term, leads: true });
            }
        }
        state.members[id].network.retain(|other| *other != Some(message));
        Some(())
    }
}

impl Model for Fence {
    type State = State;
    type Action = Action;

    /// The search starts when member 0 has just become the leader of term 1.
    fn init_states(&self) -> Vec<State> {
        assert!(self.campaigns < MAX_TERM, "each campaign may need a term of its own");
        let mut state = State::default();
        for member in &mut state.members.0 {
            member.durable_ballot = Ballot { term: 1, vote: Some(0) };
            member.restart();
        }
        self.become_leader(&mut state, 0, 1);
        vec![state]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Action>) {
        for id in MEMBERS {
            actions.extend([Action::ServeElection(id), Action::ServeReplication(id), Action::Sync(id)]);
            actions.extend(state.members[id].network.iter().flatten().map(|&message| Action::Deliver(id, message)));
            // Members 1 and 2 start out symmetric, so member 2 need not be tried as the first candidate.
            if state.campaigns < self.campaigns && (state.campaigns > 0 || id != 2) {
                actions.push(Action::Campaign(id));
            }
            if state.crashes < self.crashes {
                actions.push(Action::Crash(id));
            }
        }
    }

    fn next_state(&self, state: &State, action: Action) -> Option<State> {
        let mut state = *state;
        match action {
            Action::Campaign(id) => {
                state.campaigns += 1;
                let member = &mut state.members[id];
                member.raise_term(member.election.ballot.term + 1);
                member.election.ballot.vote = Some(id);
                member.election.campaigning = true;
                self.fence(&mut state, id, Purpose::AskVotes);
            }
            Action::Deliver(id, message) => self.deliver(&mut state, id, message)?,
            Action::ServeElection(id) => state.serve_election(id)?,
            Action::ServeReplication(id) => self.serve_replication(&mut state, id)?,
            Action::Sync(id) => state.members[id].sync()?,
            Action::Crash(id) => {
                state.crashes += 1;
                let member = &mut state.members[id];
                member.restart();
                if self.rule == Rule::NoFence {
                    member.election.reported_last = member.durable_log.highest();
                }
            }
        }
        state.drop_stale_messages();
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always(LEADER_IS_COMPLETE, |_, state| state.leaders_are_complete()),
            Property::<Self>::sometimes("two leaders commit in turn", |_, state| {
                state.terms[1].has_committed() && state.terms[2].has_committed()
            }),
            Property::<Self>::sometimes("a leader commits without an uncommitted entry", |_, state| {
                state.terms[2].has_committed() && !state.terms[2].log.contains(1)
            }),
            Property::<Self>::sometimes("Replication takes an entry of a term that Election has left", |_, state| {
                state.members.0[1..].iter().any(|Member { election, replication, .. }| {
                    election.ballot.term > replication.fence && replication.log.contains(replication.fence)
                })
            }),
        ]
    }
}
