//! The Election machine, which owns the term, the vote, the role and the election timer. It implements leader election
//! (section 5.2 of the Raft paper) and the election restriction (section 5.4.1), with pre-votes and a quorum check.
//!
//! Replication owns the log, so Election has no log position of its own to compare or advertise. Whenever it needs one,
//! it sends Replication a *fence*: Replication stops accepting entries of earlier terms, and answers with the end of
//! its log. Election acts when that answer arrives. So an old leader cannot extend the log between the comparison and
//! the vote.

mod detector;
mod failover;
mod quorum;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::SmallRng;

use self::failover::{Failover, FailoverContext};
use self::quorum::QuorumCheck;
pub use crate::mail::election::{AfterFence, Event, Grants, Input, RoleName, Successor};
use crate::mail::{commit, relay, replication, requests};
use crate::message::{Pong, VoteReply, VoteRequest};
use crate::view::View;
use crate::{Ballot, Effect, Leadership, Machine, MemberId, Message, Mode, Position, Term, Time, Write};
use crate::{Founding, Level};

type Effects = crate::Effects<Event>;

/// At most this many messages wait for the term and vote to be synced. Further ones are dropped, which is safe because
/// the network may drop them too.
const MAX_WAITING: usize = 64;

/// A member reports that it has no leader once this many election timeouts have run out in a row. An ordinary election
/// needs fewer.
const TIMEOUTS_BEFORE_REPORT: u32 = 3;

#[derive(Debug)]
enum Role {
    /// A follower, with its leader if it has heard from one recently.
    Follower(Option<Following>),
    /// This member is asking for pre-votes, and has not raised its term. It holds the pre-votes granted so far.
    PreCandidate(Grants),
    /// This member has raised its term and is asking for votes. It holds the votes granted so far.
    Candidate(Grants),
    Leader(QuorumCheck),
}

/// What a follower knows about its current leader.
#[derive(Clone, Copy, Debug)]
struct Following {
    leader: MemberId,
    mode: Mode,
    /// When the leader's last round, direct message or answer to a ping arrived.
    heard: Time,
    /// The later of two times: when this member last received entries or a heartbeat, and when it last pinged a silent
    /// leader. It spaces out the pings that are sent while fast failover is off.
    pinged: Time,
}

/// The machine that decides which member leads.
#[derive(Debug)]
pub struct Election {
    view: View,
    random: SmallRng,
    /// The current term and vote, which may not be on disk yet.
    ballot: Ballot,
    /// The last ballot that was queued for the log writer.
    written: Ballot,
    /// The last ballot that the log writer has synced.
    saved: Ballot,
    role: Role,
    /// When the election timeout runs out. A leader ignores it.
    deadline: Time,
    /// How many election timeouts have run out since this member last knew a leader. It only decides what is reported.
    leaderless_timeouts: u32,
    /// The pre-votes granted so far, and when the attempt expires, while the leader is handing over its leadership to
    /// this member. This member goes on following meanwhile.
    invitation: Option<(Grants, Time)>,
    failover: Failover,
    /// Whether this member is about to stop, and so must not campaign again.
    retired: bool,
    /// Whether this member has ever held back its own campaign for another member that is trying to found the cluster.
    deferred: bool,
    /// The pre-votes with which this member started its latest campaign. When it founds a cluster, each vote must come
    /// from the same data folder as the pre-vote.
    pre_votes: Grants,
    /// The effects that must wait until `ballot` is synced. Raft requires the term and the vote to be durable before a
    /// member answers.
    waiting: Vec<Effect>,
}

impl Election {
    pub(crate) fn new(view: View, ballot: Ballot, random: SmallRng, now: Time) -> Self {
        let mut election = Self {
            failover: Failover::new(&view.settings),
            view,
            random,
            ballot,
            written: ballot,
            saved: ballot,
            role: Role::Follower(None),
            deadline: now,
            leaderless_timeouts: 0,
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

    /// The leader that this member follows, if fast failover is on and the cluster's feature level allows it.
    fn watched_leader(&self) -> Option<MemberId> {
        let is_fast = self.view.settings.fast_failover && self.view.membership.level() >= Level::FAILOVER;
        match self.role {
            Role::Follower(Some(following)) if is_fast => Some(following.leader),
            _ => None,
        }
    }

    /// Runs `step` on the failover state. Returns `None`, and does nothing, unless this member is watching a leader.
    fn with_failover<T>(
        &mut self,
        now: Time,
        out: &mut Effects,
        step: impl FnOnce(&mut Failover, &mut FailoverContext) -> T,
    ) -> Option<T> {
        let leader = self.watched_leader()?;
        let mut context = FailoverContext { now, leader, term: self.ballot.term, view: &self.view, out };
        Some(step(&mut self.failover, &mut context))
    }

    /// A random duration between `span` and twice `span`.
    fn random_up_to_double(&mut self, span: Duration) -> Duration {
        span.mul_f64(self.random.random_range(1.0..2.0))
    }

    /// Restarts the randomised election timeout.
    fn restart_timer(&mut self, now: Time) {
        // The random part is a tenth of the timeout for each member, up to one whole timeout. A small cluster needs
        // little spread to keep its timers apart, and so replaces a dead leader sooner.
        let spread = (self.view.membership.members().len() as f64 / 10.0).min(1.0);
        self.deadline = now + self.view.settings.election_timeout.mul_f64(1.0 + spread * self.random.random::<f64>());
    }

    /// Changes this member's role, and tells the host and the other machines what has changed.
    fn set_role(&mut self, role: Role, out: &mut Effects) {
        let before = self.role();
        self.role = role;
        if matches!(self.role, Role::Leader(_) | Role::Follower(Some(_))) {
            self.leaderless_timeouts = 0;
        }
        if self.watched_leader().is_none() {
            self.failover.abandon_attempt();
        }
        if self.role() != before {
            out.event(Event::Role(self.role()));
        }
        self.announce(out);
    }

    /// Tells the other machines if the term or its leader has changed. A term is announced only once it is durable, so
    /// no machine acts in a term that a restart could forget.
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

    /// Tells Replication to refuse entries of earlier terms, and asks where the log ends. The reply arrives in
    /// [`Self::on_fenced`], which carries out `purpose`.
    fn fence(&self, purpose: AfterFence, out: &mut Effects) {
        out.replication(replication::Input::Fence { term: self.ballot.term, purpose });
    }

    /// Moves to a higher term, with no vote cast. The caller must call [`Self::fence`] next, because the new term is
    /// written to disk only when Replication has replied to that fence.
    fn raise_term(&mut self, now: Time, term: Term, role: Role, out: &mut Effects) {
        assert!(term >= self.ballot.term, "the term would fall from {} to {term}", self.ballot.term);
        if matches!(self.role, Role::Leader(_)) {
            self.restart_timer(now);
        }
        self.ballot = Ballot { term, vote: None };
        self.waiting.clear();
        self.invitation = None;
        self.set_role(role, out);
    }

    /// Becomes a follower in `term` if that is higher than the current term, as Raft requires of a member that sees
    /// one.
    fn follow_term(&mut self, now: Time, term: Term, out: &mut Effects) {
        if term > self.ballot.term {
            self.raise_term(now, term, Role::Follower(None), out);
            self.fence(AfterFence::Follow, out);
        }
    }

    /// Emits the effect at once if the current term and vote are synced, and otherwise when they are.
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

    /// Whether these votes or pre-votes win the election.
    fn wins(view: &View, grants: &Grants) -> bool {
        view.membership.elects(|id| grants.get(&id).map(|grant| grant.folder))
    }

    /// Reports why this member has not won the pre-vote, if the cause needs an operator: some founders have not granted
    /// theirs, too many voters have lost their data folders, or the pre-vote keeps failing.
    fn report_failed_pre_vote(&self, grants: &Grants, out: &mut Effects) {
        let members = &self.view.membership;
        let emptied = |id: &MemberId| grants.get(id).is_some_and(|grant| !members.is_registered(*id, grant.folder));
        if !members.is_founded() {
            out.event(Event::AwaitsFounders(members.voters().filter(|id| !grants.contains_key(id)).collect()));
        } else if !members.is_majority(|id| !emptied(&id)) {
            out.event(Event::MajorityLost(
                members.voters().filter(|id| emptied(id) || !members.counts_in_majority(*id)).collect(),
            ));
        } else if self.leaderless_timeouts >= TIMEOUTS_BEFORE_REPORT {
            let missing = members.voters().filter(|id| emptied(id) || !grants.contains_key(id));
            out.event(Event::AwaitsVoters(missing.collect()));
        }
    }

    /// Counts a granted pre-vote, and starts the campaign once there are enough. This member may have asked for
    /// pre-votes for three reasons: its election timeout ran out, the leader is handing over to it, or it suspects the
    /// leader.
    fn on_pre_vote(&mut self, now: Time, from: MemberId, grant: VoteReply, out: &mut Effects) {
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

    /// Holds back this member's own campaign after it has granted a pre-vote to `founder`, a member that is trying to
    /// found the cluster. Founding needs every member's vote, so two members that campaign at once both fail. If both
    /// are asking for pre-votes, the one with the higher id gives way.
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

    /// Becomes a candidate in the next term, and votes for itself, unless this member may not lead.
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

    /// Whether this member leads, or has heard from its leader recently. It then refuses pre-votes.
    ///
    /// "Recently" is three quarters of the election timeout. With the whole timeout, the first member to miss the
    /// leader would be refused by the members that heard the leader a moment later.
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
                // While the cluster is being founded, ignore the vote of a member whose data folder was emptied since
                // its pre-vote. That member may have helped to found another cluster meanwhile.
                let emptied = !self.view.membership.is_founded()
                    && self.pre_votes.get(&from).is_some_and(|earlier| earlier.folder != grant.folder);
                if !emptied && let Role::Candidate(grants) = &mut self.role {
                    grants.insert(from, grant);
                    if grants.contains_key(&self.view.me) && Self::wins(&self.view, grants) {
                        out.replication(replication::Input::Founders(std::mem::take(grants)));
                        self.set_role(Role::Leader(QuorumCheck::new(now, &self.view)), out);
                    }
                }
            }
            // The successor in a hand-over asks for pre-votes first, unlike in Raft. Otherwise a successor that cannot
            // reach a majority would depose a working leader.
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
                let on_pong = |failover: &mut Failover, context: &mut FailoverContext| {
                    failover.on_pong(now, from, pong, Some(context))
                };
                if self.with_failover(now, out, on_pong).is_none() {
                    self.failover.on_pong(now, from, pong, None);
                }
            }
            Message::PingRequest(term) if term == self.ballot.term => {
                _ = self.with_failover(now, out, Failover::ping_unless_recent)
            }
            other => self.follow_term(now, other.term(), out),
        }
    }

    /// Counts a reply to a ping towards the leader's quorum check, or as a heartbeat on a follower. The reply shows
    /// that the peer is alive even while a large entry holds up the rounds between the two members.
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

    /// When a follower next pings its silent leader while fast failover is off. A reply restarts the election timer. If
    /// no reply comes, the election timeout runs out as usual.
    fn ping_due(&self) -> Option<Time> {
        let Role::Follower(Some(Following { heard, pinged, .. })) = self.role else { return None };
        let (settings, level) = (&self.view.settings, self.view.membership.level());
        (!settings.fast_failover && level >= Level::RELEASE_0_6)
            .then(|| (heard + settings.election_timeout / 2).max(pinged + settings.heartbeat))
    }

    /// Asks for votes or answers a request for one, as `purpose` says, given that this member's log ends at `last`.
    /// Afterwards it writes the term and vote to disk if they have changed.
    ///
    /// A candidate sends its request to itself as to any other voter, so its own vote also counts only once it is
    /// synced.
    fn on_fenced(&mut self, now: Time, last: Position, purpose: AfterFence, out: &mut Effects) {
        // `VotesOnly` means that this member was restored from a backup but lacked the backup's data. If its log is no
        // longer empty, it has since received that data from a peer, and may found the cluster itself.
        if self.view.own.founding == Founding::VotesOnly && last != Position::default() {
            self.view.own.founding = Founding::MayCampaign;
        }
        let (term, folder) = (self.ballot.term, self.view.own.folder);
        let members = self.view.membership.clone();
        let voters = || members.voters().collect();
        let is_failing_over = self.failover.grants().is_some();
        let (founding, electable) = (!self.view.membership.is_founded(), self.is_electable());
        let vote_request = |term, invited| VoteRequest { term, last, invited, founding, electable };
        let knows_of_cluster = self.view.own.founding == Founding::Refuses || !founding;
        let offered = if founding { self.view.own.offered } else { Level::FIRST };
        // A membership that is ahead of this member's log came from a peer's handshake. It is therefore committed, and
        // a candidate's log must reach its index. This adds to Raft's election restriction, which only compares the
        // ends of the two logs.
        let committed = Some(self.view.membership.index()).filter(|&index| index > last.index).unwrap_or_default();
        let is_up_to_date = |theirs: Position| theirs >= last && theirs.index >= committed;
        let qualifies = |theirs: VoteRequest| {
            theirs.electable && is_up_to_date(theirs.last) && !(theirs.founding && knows_of_cluster)
        };
        match (purpose, &self.role) {
            (AfterFence::AskPreVotes { invited }, role)
                if invited || is_failing_over || !electable || matches!(role, Role::PreCandidate(_)) =>
            {
                out.send_all(voters(), Message::PreVote(vote_request(term.next(), invited)));
            }
            (AfterFence::AskVotes, Role::Candidate(_)) => {
                self.send_once_saved(voters(), Message::Vote(vote_request(term, false)), out);
            }
            (AfterFence::AnswerPreVote(from, vote_request), _) => {
                let (is_next, has_leader) = (vote_request.term > term, self.has_live_leader(now));
                let suspects = self.watched_leader().is_some() && self.failover.suspects();
                let may_grant = is_next && (vote_request.invited || !has_leader || suspects);
                let competes = is_next && !vote_request.invited && qualifies(vote_request);
                let rank_candidate = |failover: &mut Failover, context: &mut FailoverContext| {
                    failover.on_candidate(from, vote_request, vote_request.last > last, context)
                };
                let is_outranked = competes && self.with_failover(now, out, rank_candidate) == Some(false);
                let granted = may_grant && qualifies(vote_request) && !is_outranked;
                // The candidate doubts the leader, so check on the leader even though the request is refused.
                if !competes && !may_grant && !vote_request.invited {
                    self.with_failover(now, out, Failover::ping_unless_recent);
                }
                let is_behind = vote_request.last < last;
                if is_next && !has_leader && is_behind && !vote_request.invited && !founding && !electable {
                    // This member may have the most recent log while it is not allowed to lead. It then lets the
                    // candidate copy that log. It enters a new term first, so that no leader replicates to the
                    // candidate meanwhile. Raising the term deposes any leader without a majority's consent, so this
                    // member does it only when it has no live leader, and not when it merely suspects the leader.
                    self.follow_term(now, vote_request.term, out);
                    return self
                        .once_saved(Effect::Replication(replication::Input::OfferLog(vote_request.term, from)), out);
                }
                if granted && vote_request.founding {
                    self.defer_to_founder(now, from, out);
                } else if granted {
                    // Put off this member's own timeout, so that the candidate's election can finish. In a large
                    // cluster, some other member's timer is always about to run out.
                    self.deadline = self.deadline.max(now + self.random_up_to_double(self.view.settings.heartbeat));
                }
                let term = if granted { vote_request.term } else { self.saved.term };
                out.send(from, Message::PreVoteReply(VoteReply { term, granted, folder, offered }));
            }
            (AfterFence::AnswerVote(from, vote_request), _) => {
                let is_vote_free = self.ballot.vote.is_none_or(|vote| vote == from);
                let granted = vote_request.term == term && is_vote_free && qualifies(vote_request);
                if granted {
                    self.ballot.vote = Some(from);
                    self.restart_timer(now);
                }
                let reply = Message::VoteReply(VoteReply { term, granted, folder, offered });
                self.send_once_saved(vec![from], reply, out);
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
        self.set_role(Role::Follower(None), out);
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
                self.set_role(Role::Follower(Some(Following { leader, mode, heard: now, pinged: now })), out);
                self.with_failover(now, out, |failover, context| failover.on_heard(gap, context));
            }
            Input::PeerMayBeDead(peer, round_trip) => {
                _ = self.with_failover(now, out, |failover, context| failover.on_hint(peer, round_trip, context));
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
                // The candidate gives up, because votes that it requested under one membership must not be counted
                // under another.
                if changed && matches!(self.role, Role::Candidate(_)) {
                    self.set_role(Role::Follower(None), out);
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
            self.with_failover(now, out, |failover, context| failover.tick(may_lead, context));
            return;
        }
        self.leaderless_timeouts = self.leaderless_timeouts.saturating_add(1);
        let awaits_cluster = self.view.own.founding == Founding::Refuses && !self.view.membership.is_founded();
        if let Role::PreCandidate(grants) = &self.role {
            self.report_failed_pre_vote(grants, out);
        } else if awaits_cluster && self.leaderless_timeouts >= TIMEOUTS_BEFORE_REPORT {
            out.event(Event::AwaitsCluster);
        }
        self.restart_timer(now);
        // The election timeout has run out. A member whose ballot is not yet synced does not ask for pre-votes: with a
        // stalled disk it would only raise its term again and again. A member that may not lead does ask, because a
        // peer may answer by offering a more recent log.
        let should_ask = self.saved == self.ballot && !self.retired;
        if should_ask && self.may_lead() {
            self.set_role(Role::PreCandidate(Grants::new()), out);
        } else if self.saved == self.ballot || matches!(self.role, Role::Follower(_)) {
            self.set_role(Role::Follower(None), out);
        }
        if should_ask {
            self.fence(AfterFence::AskPreVotes { invited: false }, out);
        }
    }
}
