//! Fast failover: replacing a suspected leader before the election timeout has run out. Raft has no such rule.
//!
//! A follower that suspects its leader waits for its turn in the order of succession, and then asks for pre-votes. It
//! goes on following meanwhile, and only members that also suspect the leader grant those pre-votes. So a false alarm
//! changes nothing unless a majority shares it.

use std::cmp::Reverse;
use std::time::Duration;

use super::detector::{Action, Detector};
use super::{AfterFence, Effects, Event, Grants};
use crate::mail::{relay, replication};
use crate::message::{Pong, VoteRequest};
use crate::view::View;
use crate::{MemberId, Membership, Message, Priority, Settings, Term, Time};

/// A follower that sees a sign of the leader's death, such as a closed port, asks this many members to ping the leader.
/// It picks the members that are first in line to succeed the leader.
const SUCCESSORS_ASKED_TO_PING: usize = 2;

/// The members that may lead, in the order in which they try to succeed `leader`. The highest priority comes first.
/// Equal priorities go by rising id, starting after the leader's id and wrapping round. All members that hold the same
/// membership compute the same order.
fn succession(members: &Membership, leader: MemberId) -> Vec<MemberId> {
    let mut order: Vec<_> = members.others(leader).filter(|&id| members.priority(id) != Priority::NEVER).collect();
    order.sort_by_key(|&id| (Reverse(members.priority(id)), id < leader, id));
    order
}

/// What [`Failover`] needs from Election for one step: the time, the current leader and term, and the list of effects.
pub(super) struct FailoverContext<'a> {
    pub now: Time,
    pub leader: MemberId,
    pub term: Term,
    pub view: &'a View,
    pub out: &'a mut Effects,
}

impl FailoverContext<'_> {
    /// The member's position in the order of succession, from 0. A member that may not lead comes last.
    fn succession_rank(&self, member: MemberId) -> usize {
        let order = succession(&self.view.membership, self.leader);
        order.iter().position(|&id| id == member).unwrap_or(order.len())
    }

    /// How long this member waits before it asks for pre-votes: a quarter of a heartbeat for each successor before it.
    /// That gives the earlier successors time to be heard, so that the vote is seldom split.
    fn succession_delay(&self) -> Duration {
        self.view.settings.heartbeat / 4 * self.succession_rank(self.view.me) as u32
    }

    fn fence(&mut self, purpose: AfterFence) {
        self.out.replication(replication::Input::Fence { term: self.term, purpose });
    }
}

/// A follower's state for fast failover.
#[derive(Debug)]
pub(super) struct Failover {
    detector: Detector,
    /// When this member last pinged the leader.
    pinged: Option<Time>,
    /// When this member next asks for pre-votes in order to replace the leader. It is set only while the leader is
    /// suspected.
    ask_at: Option<Time>,
    /// The pre-votes granted since this member last asked for them, or `None` if it is not asking.
    grants: Option<Grants>,
    /// A request for a pre-vote that was refused only because this member still trusted the leader, with its sender and
    /// a deadline. If this member comes to suspect the leader before the deadline, it answers the request again.
    kept_request: Option<(MemberId, VoteRequest, Time)>,
}

impl Failover {
    pub fn new(settings: &Settings) -> Self {
        Self { detector: Detector::new(settings), pinged: None, ask_at: None, grants: None, kept_request: None }
    }

    pub fn suspects(&self) -> bool {
        self.detector.suspects()
    }

    /// The pre-votes that this member has collected, if it is asking for them ahead of the election timeout.
    pub fn grants(&mut self) -> Option<&mut Grants> {
        self.grants.as_mut()
    }

    /// Abandons the attempt to replace the leader. The detector keeps its state.
    pub fn abandon_attempt(&mut self) {
        (self.ask_at, self.grants, self.kept_request) = (None, None, None);
    }

    /// Notes a message from the leader. If the message clears the leader of suspicion, this member abandons its attempt
    /// to replace the leader.
    pub fn on_heard(&mut self, gap: Duration, context: &mut FailoverContext) {
        let suspected = self.suspects();
        self.detector.on_heard(context.now, context.leader, context.term, gap);
        if suspected && !self.suspects() {
            self.abandon_attempt();
        }
    }

    /// Notes a reply to a ping. `context` is `None` if this member is not watching a leader at present.
    pub fn on_pong(&mut self, now: Time, from: MemberId, pong: Pong, context: Option<&mut FailoverContext>) {
        if let (Some(action), Some(context)) = (self.detector.on_pong(now, from, pong.term, pong.leads), context) {
            self.on_action(action, context);
        } else if pong.leads && !self.suspects() {
            self.abandon_attempt();
        }
    }

    /// Handles a sign that a peer's process has died. If the peer is the leader, this member pings it, and asks the
    /// first members in the order of succession to do the same. A closed port is reported only to a member that sends
    /// to it, so those members may not have noticed anything yet.
    pub fn on_hint(&mut self, peer: MemberId, round_trip: Duration, context: &mut FailoverContext) {
        if self.detector.on_hint(context.now, peer, round_trip) {
            self.ping(context);
            let mut first = succession(&context.view.membership, context.leader);
            first.truncate(SUCCESSORS_ASKED_TO_PING);
            first.retain(|&id| id != context.view.me);
            context.out.send_all(first, Message::PingRequest(context.term));
        }
    }

    /// Pings the leader because another member doubts that it is alive, but at most once in a quarter of a heartbeat.
    /// If the leader's process has died, the ping hits a closed port, and so this member learns of the death too.
    pub fn ping_unless_recent(&mut self, context: &mut FailoverContext) {
        if self.pinged.is_none_or(|pinged| context.now - pinged >= context.view.settings.heartbeat / 4) {
            self.ping(context);
        }
    }

    fn ping(&mut self, context: &mut FailoverContext) {
        self.pinged = Some(context.now);
        context.out.send(context.leader, Message::Ping(context.term));
    }

    /// Notes a request for a pre-vote from a member whose log is up to date. `is_ahead` says that the candidate's log
    /// is more recent than this member's.
    ///
    /// Returns false if the request must be refused because this member is asking for pre-votes too, with an equal log
    /// and an earlier position in the order of succession.
    pub fn on_candidate(
        &mut self,
        from: MemberId,
        vote_request: VoteRequest,
        is_ahead: bool,
        context: &mut FailoverContext,
    ) -> bool {
        let heartbeat = context.view.settings.heartbeat;
        if from == context.view.me {
            return true;
        }
        if !self.suspects() {
            // Keep the request, in case the leader does not answer the ping. Of two requests, keep the one from the
            // earlier successor.
            let stays = |&(earlier, _, until): &_| {
                context.now < until && context.succession_rank(earlier) < context.succession_rank(from)
            };
            self.kept_request =
                self.kept_request.filter(stays).or(Some((from, vote_request, context.now + heartbeat * 2)));
            self.ping_unless_recent(context);
        } else if self.grants.is_some()
            && !is_ahead
            && context.succession_rank(context.view.me) < context.succession_rank(from)
        {
            return false;
        } else {
            // This member will grant the pre-vote, so it puts off its own request for pre-votes to let the candidate
            // finish.
            self.grants = None;
            self.ask_at = Some(context.now + heartbeat + context.succession_delay());
        }
        true
    }

    /// Does what the detector asks. When the leader becomes suspected, this member schedules its own request for
    /// pre-votes. It also reconsiders the request that it last refused while it still trusted the leader, if that is
    /// recent.
    fn on_action(&mut self, action: Action, context: &mut FailoverContext) {
        if action == Action::LastPing {
            context.out.relay(relay::Input::PingIndirectly(context.leader, context.term));
        }
        if action != Action::Suspect {
            return self.ping(context);
        }
        context.out.event(Event::LeaderSuspected(context.leader));
        self.ask_at = Some(context.now + context.succession_delay());
        if let Some((from, vote_request, _)) = self.kept_request.take().filter(|&(.., until)| context.now < until) {
            self.ask_at = self.ask_at.map(|ask_at| ask_at + context.view.settings.heartbeat);
            context.fence(AfterFence::AnswerPreVote(from, vote_request));
        }
    }

    /// When [`Self::tick`] must next be called.
    pub fn due(&self) -> Option<Time> {
        self.detector.due().or(self.ask_at)
    }

    /// Runs the detector's timer. Also asks for pre-votes if the time for that has come and this member `may_lead`.
    pub fn tick(&mut self, may_lead: bool, context: &mut FailoverContext) {
        if let Some(action) = self.detector.tick(context.now) {
            self.on_action(action, context);
        }
        if self.ask_at.take_if(|ask_at| *ask_at <= context.now).is_some() && may_lead {
            // Schedule another attempt, because the routes to the other members may be under repair just now. The
            // election timeout ends these repeats.
            self.ask_at = Some(context.now + context.view.settings.heartbeat * 2 + context.succession_delay());
            self.grants = Some(Grants::new());
            self.ping(context);
            context.fence(AfterFence::AskPreVotes { invited: false });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::membership::tests::cluster_of;

    #[test]
    fn successors_go_by_priority_and_then_round_the_ring() {
        let mut members = cluster_of(6);
        members.member_mut(MemberId(2)).unwrap().priority = Priority(200);
        members.member_mut(MemberId(5)).unwrap().priority = Priority::NEVER;
        assert_eq!(succession(&members, MemberId(4)), [2, 6, 1, 3].map(MemberId));
    }
}
