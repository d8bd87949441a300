//! Election owns the term, the vote, the role and the election timer.
//!
//! It does not own the log, so it never compares or advertises a log position of its own: it fences Replication
//! at a term, and acts on the position in the answer.

mod detector;
mod failover;
mod quorum;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::SmallRng;

use self::failover::{Failover, Scene};
use self::quorum::QuorumCheck;
pub use crate::mail::election::{AfterFence, Event, Grants, Input, RoleName, Successor};
use crate::mail::{commit, relay, replication, requests};
use crate::message::{Pong, VoteRequest, VoteResponse};
use crate::view::View;
use crate::{Ballot, Effect, Leadership, Machine, MemberId, Message, Mode, Position, Term, Time, Write};
use crate::{Founding, Level};

type Effects = crate::Effects<Event>;

/// The most messages that wait for a ballot to be synced. More are dropped, as the network might have done.
const MAX_WAITING: usize = 64;

#[derive(Debug)]
enum Role {
    Follower(Option<Following>),
    PreCandidate(Grants),
    Candidate(Grants),
    Leader(QuorumCheck),
}

#[derive(Clone, Copy, Debug)]
struct Following {
    leader: MemberId,
    mode: Mode,
    /// When the leader's last round, direct message or answer to a ping arrived.
    heard: Time,
    pinged: Time,
}

#[derive(Debug)]
pub struct Election {
    view: View,
    random: SmallRng,
    ballot: Ballot,
    /// The last ballot given to the writer, and the last that it has synced.
    written: Ballot,
    saved: Ballot,
    role: Role,
    /// The election timer. It does not run on a leader.
    deadline: Time,
    /// The pre-votes for a candidacy that the leader asked for. This member goes on following meanwhile.
    invitation: Option<(Grants, Time)>,
    failover: Failover,
    retired: bool,
    /// This member has stopped campaigning in favour of another that is founding the cluster.
    deferred: bool,
    /// The pre-votes that this member last won.
    pre_votes: Grants,
    /// What may happen only once `ballot` is synced.
    waiting: Vec<Effect>,
}

impl Election {
    pub(crate) fn new(view: View, ballot: Ballot, random: SmallRng, now: Time) -> Self {
        let role = Role::Follower(None);
        let mut election = Self {
            failover: Failover::new(&view.settings),
            view,
            random,
            ballot,
            written: ballot,
            saved: ballot,
            role,
            deadline: now,
            invitation: None,
            retired: false,
            deferred: false,
            pre_votes: Grants::new(),
            waiting: Vec::new(),
        };
        // A sole voter campaigns at once, unless its folder is empty. An empty folder may belong to a rebuilt machine
        // whose cluster has since grown, so the other members get a moment to dial it and say that the cluster exists.
        let members = &election.view.membership;
        if !members.is_founded() || !members.is_majority(|id| id == election.view.me) {
            election.restart_timer(now);
        }
        election
    }

    pub fn term(&self) -> Term {
        self.ballot.term
    }

    pub fn role(&self) -> RoleName {
        match self.role {
            Role::Follower(_) => RoleName::Follower,
            Role::PreCandidate(_) => RoleName::PreCandidate,
            Role::Candidate(_) => RoleName::Candidate,
            Role::Leader(_) => RoleName::Leader,
        }
    }

    /// The leader that this member follows, if it may replace it before the election timeout.
    fn watched_leader(&self) -> Option<MemberId> {
        let is_fast = self.view.settings.fast_failover && self.view.membership.level() >= Level::FAILOVER;
        match self.role {
            Role::Follower(Some(following)) if is_fast => Some(following.leader),
            _ => None,
        }
    }

    fn with_failover<T>(
        &mut self,
        now: Time,
        out: &mut Effects,
        step: impl FnOnce(&mut Failover, &mut Scene) -> T,
    ) -> Option<T> {
        let leader = self.watched_leader()?;
        Some(step(&mut self.failover, &mut Scene { now, leader, term: self.ballot.term, view: &self.view, out }))
    }

    fn one_or_two(&mut self, span: Duration) -> Duration {
        span.mul_f64(self.random.random_range(1.0..2.0))
    }

    fn restart_timer(&mut self, now: Time) {
        // A few members need little spread to keep their timers apart, and find a dead leader sooner for it.
        let spread = (self.view.membership.members().len() as f64 / 10.0).min(1.0);
        self.deadline = now + self.view.settings.election_timeout.mul_f64(1.0 + spread * self.random.random::<f64>());
    }

    fn assume(&mut self, role: Role, out: &mut Effects) {
        let before = self.role();
        self.role = role;
        if self.watched_leader().is_none() {
            self.failover.stand_down();
        }
        if self.role() != before {
            out.event(Event::Role(self.role()));
        }
        self.announce(out);
    }

    /// Tells the other machines of the term and its leader, but never of a term that is not yet durable.
    fn announce(&mut self, out: &mut Effects) {
        let current = self.saved.term == self.ballot.term;
        let (leader, mode) = match self.role {
            Role::Leader(_) if current => (Some(self.view.me), self.view.settings.mode),
            Role::Follower(Some(following)) if current => (Some(following.leader), following.mode),
            _ => (None, self.view.leadership.mode),
        };
        let leadership = Leadership { term: self.saved.term, leader, mode };
        if leadership != self.view.leadership {
            self.view.leadership = leadership;
            out.replication(replication::Input::Leadership(leadership));
            out.relay(relay::Input::Leadership(leadership));
            out.commit(commit::Input::Leadership(leadership));
            out.requests(requests::Input::Leadership(leadership));
        }
    }

    fn fence(&self, purpose: AfterFence, out: &mut Effects) {
        out.replication(replication::Input::Fence { term: self.ballot.term, purpose });
    }

    /// The caller fences next, and the answer to that saves the ballot.
    fn raise_term(&mut self, now: Time, term: Term, role: Role, out: &mut Effects) {
        assert!(term >= self.ballot.term, "the term would fall from {} to {term}", self.ballot.term);
        if matches!(self.role, Role::Leader(_)) {
            self.restart_timer(now);
        }
        self.ballot = Ballot { term, vote: None };
        self.waiting.clear();
        self.invitation = None;
        self.assume(role, out);
    }

    fn follow_term(&mut self, now: Time, term: Term, out: &mut Effects) {
        if term > self.ballot.term {
            self.raise_term(now, term, Role::Follower(None), out);
            self.fence(AfterFence::Follow, out);
        }
    }

    fn once_saved(&mut self, effect: Effect, out: &mut Effects) {
        if self.saved == self.ballot {
            out.push(effect);
        } else if self.waiting.len() < MAX_WAITING {
            self.waiting.push(effect);
        }
    }

    fn send_once_saved(&mut self, to: Vec<MemberId>, message: Message, out: &mut Effects) {
        self.once_saved(Effect::Relay(relay::Input::Send { to, message }), out);
    }

    fn may_lead(&self) -> bool {
        !self.retired && self.is_electable()
    }

    fn is_electable(&self) -> bool {
        self.view.own.is_electable(self.view.me, &self.view.membership)
    }

    fn wins(view: &View, grants: &Grants) -> bool {
        view.membership.elects(|id| grants.get(&id).map(|grant| grant.folder))
    }

    /// Says why a round of pre-votes has failed, if waiting will not mend that.
    fn explain(&self, grants: &Grants, out: &mut Effects) {
        let members = &self.view.membership;
        let emptied = |id: &MemberId| grants.get(id).is_some_and(|grant| !members.is_registered(*id, grant.folder));
        if !members.is_founded() {
            out.event(Event::AwaitsFounders(members.voters().filter(|id| !grants.contains_key(id)).collect()));
        } else if !members.is_majority(|id| !emptied(&id)) {
            out.event(Event::MajorityLost(members.voters().filter(|id| emptied(id) || !members.counts(*id)).collect()));
        }
    }

    fn on_pre_vote(&mut self, now: Time, from: MemberId, grant: VoteResponse, out: &mut Effects) {
        let grants = match (&mut self.role, &mut self.invitation, self.failover.grants()) {
            (Role::PreCandidate(grants), ..) => grants,
            (_, Some((grants, until)), _) if now < *until => grants,
            (.., Some(grants)) => grants,
            _ => return,
        };
        grants.insert(from, grant);
        if Self::wins(&self.view, grants) {
            self.pre_votes = grants.clone();
            self.campaign(now, out);
        }
    }

    /// Two founders that campaign at once both fail. So of two that ask for pre-votes, the higher id stands back.
    fn defer_to_founder(&mut self, now: Time, founder: MemberId, out: &mut Effects) {
        match self.role {
            Role::PreCandidate(_) if founder < self.view.me => self.step_down(now, out),
            Role::Follower(_) => self.restart_timer(now),
            _ => return,
        }
        if std::mem::replace(&mut self.deferred, true) {
            out.event(Event::AwaitsFounding(founder));
        }
    }

    fn campaign(&mut self, now: Time, out: &mut Effects) {
        if !self.may_lead() {
            return;
        }
        self.raise_term(now, self.ballot.term.next(), Role::Candidate(Grants::new()), out);
        self.ballot.vote = Some(self.view.me);
        self.restart_timer(now);
        self.fence(AfterFence::AskVotes, out);
        out.event(Event::Campaign);
    }

    /// The leader is trusted for a little less than the shortest timeout, so that the first member to miss it is
    /// not refused by those that heard it a moment later.
    fn has_live_leader(&self, now: Time) -> bool {
        match self.role {
            Role::Leader(_) => true,
            Role::Follower(Some(following)) => now - following.heard < self.view.settings.election_timeout * 3 / 4,
            _ => false,
        }
    }

    fn on_peer(&mut self, now: Time, from: MemberId, message: Message, out: &mut Effects) {
        match message {
            Message::PreVote(vote_request) => self.fence(AfterFence::AnswerPreVote(from, vote_request), out),
            Message::Vote(vote_request) => {
                if vote_request.term > self.ballot.term {
                    self.raise_term(now, vote_request.term, Role::Follower(None), out);
                }
                self.fence(AfterFence::AnswerVote(from, vote_request), out);
            }
            Message::PreVoteReply(grant) if grant.granted => {
                if grant.term == self.ballot.term.next() {
                    self.on_pre_vote(now, from, grant, out);
                }
            }
            Message::VoteReply(grant) if grant.granted && grant.term == self.ballot.term => {
                // A founder that was emptied since its pre-vote may have helped to found another cluster meanwhile.
                let emptied = !self.view.membership.is_founded()
                    && self.pre_votes.get(&from).is_some_and(|earlier| earlier.folder != grant.folder);
                if !emptied && let Role::Candidate(grants) = &mut self.role {
                    grants.insert(from, grant);
                    if grants.contains_key(&self.view.me) && Self::wins(&self.view, grants) {
                        out.replication(replication::Input::Founders(std::mem::take(grants)));
                        self.assume(Role::Leader(QuorumCheck::new(now, &self.view)), out);
                    }
                }
            }
            // A successor that no majority can hear must not end the term, so it too asks for pre-votes.
            Message::TimeoutNow(term) if term == self.ballot.term && self.may_lead() => {
                if self.invitation.as_ref().is_none_or(|(_, until)| *until <= now) {
                    self.invitation = Some((Grants::new(), now + self.view.settings.election_timeout / 2));
                    self.fence(AfterFence::AskPreVotes { invited: true }, out);
                }
            }
            Message::Ping(term) => {
                let View { me, own, membership, .. } = &self.view;
                let (is_current, leads) = (term == self.ballot.term, matches!(self.role, Role::Leader(_)));
                let follows = is_current
                    && !leads
                    && membership.level() >= Level::RELEASE_0_6
                    && membership.is_registered(*me, own.folder);
                out.send(from, Message::Pong(Pong { term, leads: is_current && leads, follows }));
            }
            Message::Pong(pong) => {
                self.on_pong(now, from, pong, out);
                let on_pong =
                    |failover: &mut Failover, scene: &mut Scene| failover.on_pong(now, from, pong, Some(scene));
                if self.with_failover(now, out, on_pong).is_none() {
                    self.failover.on_pong(now, from, pong, None);
                }
            }
            Message::PingRequest(term) if term == self.ballot.term => {
                _ = self.with_failover(now, out, Failover::verify)
            }
            other => self.follow_term(now, other.term(), out),
        }
    }

    /// An answer to a ping shows that the other end is there, even while a large entry holds up the rounds between the two.
    fn on_pong(&mut self, now: Time, from: MemberId, pong: Pong, out: &mut Effects) {
        match &mut self.role {
            _ if pong.term != self.ballot.term => {}
            Role::Leader(quorum) if pong.follows => quorum.on_answer(now, from, &self.view, out),
            Role::Follower(Some(following)) if pong.leads && following.leader == from => {
                following.heard = now;
                self.restart_timer(now);
            }
            _ => {}
        }
    }

    /// When a follower without fast failover pings a leader that has been silent. It draws no conclusion from the lack of
    /// an answer.
    fn ping_due(&self) -> Option<Time> {
        let Role::Follower(Some(Following { heard, pinged, .. })) = self.role else { return None };
        let (settings, level) = (&self.view.settings, self.view.membership.level());
        (!settings.fast_failover && level >= Level::RELEASE_0_6)
            .then(|| (heard + settings.election_timeout / 2).max(pinged + settings.heartbeat))
    }

    /// A candidate asks itself like any other voter, so its own vote too counts only once it is synced.
    fn on_fenced(&mut self, now: Time, last: Position, purpose: AfterFence, out: &mut Effects) {
        // It has been lent the data of the backup.
        if self.view.own.founding == Founding::VotesOnly && last != Position::default() {
            self.view.own.founding = Founding::MayCampaign;
        }
        let (term, folder) = (self.ballot.term, self.view.own.folder);
        let members = self.view.membership.clone();
        let voters = || members.voters().collect();
        let is_early = self.failover.grants().is_some();
        let (founding, electable) = (!self.view.membership.is_founded(), self.is_electable());
        let vote_request = |term, invited| VoteRequest { term, last, invited, founding, electable };
        let knows_of_cluster = self.view.own.founding == Founding::Refuses || !founding;
        let offered = if founding { self.view.own.offered } else { Level::FIRST };
        // A membership that is ahead of the log came in a handshake, so it is committed, and every leader must hold it.
        let committed = Some(self.view.membership.index()).filter(|&index| index > last.index).unwrap_or_default();
        let holds_all = |theirs: Position| theirs >= last && theirs.index >= committed;
        let deserves =
            |theirs: VoteRequest| theirs.electable && holds_all(theirs.last) && !(theirs.founding && knows_of_cluster);
        match (purpose, &self.role) {
            (AfterFence::AskPreVotes { invited }, role)
                if invited || is_early || !electable || matches!(role, Role::PreCandidate(_)) =>
            {
                out.send_all(voters(), Message::PreVote(vote_request(term.next(), invited)));
            }
            (AfterFence::AskVotes, Role::Candidate(_)) => {
                self.send_once_saved(voters(), Message::Vote(vote_request(term, false)), out);
            }
            (AfterFence::AnswerPreVote(from, vote_request), _) => {
                let (is_next, is_led) = (vote_request.term > term, self.has_live_leader(now));
                let suspects = self.watched_leader().is_some() && self.failover.suspects();
                let open = is_next && (vote_request.invited || !is_led || suspects);
                let contends = is_next && !vote_request.invited && deserves(vote_request);
                let weigh = |failover: &mut Failover, scene: &mut Scene| {
                    failover.on_candidate(from, vote_request, vote_request.last > last, scene)
                };
                let is_outranked = contends && self.with_failover(now, out, weigh) == Some(false);
                let granted = open && deserves(vote_request) && !is_outranked;
                if !contends && !open && !vote_request.invited {
                    self.with_failover(now, out, Failover::verify);
                }
                if is_next && !is_led && vote_request.last < last && !vote_request.invited && !founding && !electable {
                    // This member may have the most recent log while it is not allowed to lead. It then lets the
                    // candidate copy that log, in a new term, so that no leader is replicating to the candidate
                    // meanwhile. That ends the term without a majority, so a mere suspicion is not enough.
                    self.follow_term(now, vote_request.term, out);
                    return self
                        .once_saved(Effect::Replication(replication::Input::OfferLog(vote_request.term, from)), out);
                }
                if granted && vote_request.founding {
                    self.defer_to_founder(now, from, out);
                } else if granted {
                    // Let that election finish: among many members, another timer is always about to run out.
                    self.deadline = self.deadline.max(now + self.one_or_two(self.view.settings.heartbeat));
                }
                let term = if granted { vote_request.term } else { self.saved.term };
                out.send(from, Message::PreVoteReply(VoteResponse { term, granted, folder, offered }));
            }
            (AfterFence::AnswerVote(from, vote_request), _) => {
                let free = self.ballot.vote.is_none_or(|vote| vote == from);
                let granted = vote_request.term == term && free && deserves(vote_request);
                if granted {
                    self.ballot.vote = Some(from);
                    self.restart_timer(now);
                }
                self.send_once_saved(
                    vec![from],
                    Message::VoteReply(VoteResponse { term, granted, folder, offered }),
                    out,
                );
            }
            _ => {}
        }
        if self.written != self.ballot {
            self.written = self.ballot;
            out.push(Effect::Write(Write::Ballot(self.ballot)));
        }
    }

    fn step_down(&mut self, now: Time, out: &mut Effects) {
        self.restart_timer(now);
        self.assume(Role::Follower(None), out);
    }
}

impl Machine for Election {
    type Input = Input;
    type Event = Event;

    fn handle(&mut self, now: Time, input: Input, out: &mut Effects) {
        let current = self.ballot.term;
        let leads = matches!(self.role, Role::Leader(_));
        match input {
            Input::Peer(from, message) => self.on_peer(now, from, message, out),
            Input::HigherTerm(from, message) => {
                self.follow_term(now, message.term(), out);
                if message.term() == self.ballot.term {
                    self.once_saved(Effect::deliver(from, message), out);
                }
            }
            Input::Fenced { term, last, purpose } if term == current => self.on_fenced(now, last, purpose, out),
            Input::Saved(ballot) if ballot.term == current => {
                self.saved = ballot;
                self.announce(out);
                if self.saved == self.ballot {
                    self.waiting.drain(..).for_each(|effect| out.push(effect));
                }
            }
            Input::LeaderHeard { term, leader, mode, gap } if term == current && leader != self.view.me && !leads => {
                self.restart_timer(now);
                self.assume(Role::Follower(Some(Following { leader, mode, heard: now, pinged: now })), out);
                self.with_failover(now, out, |failover, scene| failover.on_heard(gap, scene));
            }
            Input::PeerMayBeDead(peer, round_trip) => {
                _ = self.with_failover(now, out, |failover, scene| failover.on_hint(peer, round_trip, scene));
            }
            Input::QuorumHeard(term) if term == current => {
                if let Role::Leader(quorum) = &mut self.role {
                    quorum.on_round_confirmed(now, &self.view, out);
                }
            }
            Input::StepDown(term) if term == current && leads => self.step_down(now, out),
            Input::HandOver(successor) if leads => out.replication(replication::Input::HandOver(current, successor)),
            Input::Retire => {
                self.retired = true;
                self.handle(now, Input::HandOver(Successor::Any), out);
            }
            Input::Membership(membership) => {
                let changed = std::mem::replace(&mut self.view.membership, membership) != self.view.membership;
                // Votes asked for under one membership must not be counted under another.
                if changed && matches!(self.role, Role::Candidate(_)) {
                    self.assume(Role::Follower(None), out);
                }
            }
            Input::Campaign if !leads => self.campaign(now, out),
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        if let Role::Leader(quorum) = &self.role {
            return Some(quorum.due(&self.view));
        }
        let early = self.watched_leader().and_then(|_| self.failover.due());
        Some(early.into_iter().chain(self.ping_due()).fold(self.deadline, Time::min))
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        let is_ping_due = self.ping_due().is_some_and(|due| due <= now);
        match &mut self.role {
            Role::Leader(quorum) if now < quorum.expires(&self.view) => return quorum.tick(now, &self.view, out),
            Role::Leader(_) => return self.step_down(now, out),
            Role::Follower(Some(following)) if is_ping_due => {
                following.pinged = now;
                out.send(following.leader, Message::Ping(self.ballot.term));
            }
            _ => {}
        }
        if now < self.deadline {
            let may_lead = self.may_lead() && self.saved == self.ballot;
            self.with_failover(now, out, |failover, scene| failover.tick(may_lead, scene));
            return;
        }
        if let Role::PreCandidate(grants) = &self.role {
            self.explain(grants, out);
        }
        self.restart_timer(now);
        // A member whose disk has stalled would only raise its term again and again.
        let asks = self.saved == self.ballot && !self.retired;
        if asks && self.may_lead() {
            self.assume(Role::PreCandidate(Grants::new()), out);
        } else if self.saved == self.ballot || matches!(self.role, Role::Follower(_)) {
            self.assume(Role::Follower(None), out);
        }
        if asks {
            self.fence(AfterFence::AskPreVotes { invited: false }, out);
        }
    }
}
