//! Fast failover: replacing a suspected leader before the election timeout has run out. Raft has no such rule.
//!
//! A follower that suspects its leader waits for its turn in the order of succession, and then asks for pre-votes. It
//! goes on following meanwhile, and only members that also suspect the leader grant those pre-votes. So a false alarm
//! changes nothing unless a majority shares it.

use std::cmp::Reverse;
use std::time::Duration;

use super::detector::{Alarm, Detector};
use super::{AfterFence, Grants};
use super::{Effects, Event};
use crate::mail::{relay, replication};
use crate::message::{Pong, VoteRequest};
use crate::view::View;
use crate::{MemberId, Membership, Message, Priority, Settings, Term, Time};

/// A follower that gets a hint of the leader's death asks this many of the first successors to ping the leader.
const SUCCESSORS_TOLD: usize = 2;

/// The members that may lead, in the order in which they try to succeed `leader`. The highest priority comes first.
/// Equal priorities go by rising id, starting after the leader's id and wrapping round. All members that hold the same
/// membership compute the same order.
fn succession(members: &Membership, leader: MemberId) -> Vec<MemberId> {
    let mut order: Vec<_> = members.others(leader).filter(|&id| members.priority(id) != Priority::NEVER).collect();
    order.sort_by_key(|&id| (Reverse(members.priority(id)), id < leader, id));
    order
}

/// What [`Failover`] needs from Election for one step: the time, the current leader and term, and the list of effects.
pub(super) struct Scene<'a> {
    pub now: Time,
    pub leader: MemberId,
    pub term: Term,
    pub view: &'a View,
    pub out: &'a mut Effects,
}

impl Scene<'_> {
    /// The member's position in the order of succession, from 0. A member that may not lead comes last.
    fn place_of(&self, member: MemberId) -> usize {
        let order = succession(&self.view.membership, self.leader);
        order.iter().position(|&id| id == member).unwrap_or(order.len())
    }

    /// How long this member waits before it asks for pre-votes: a quarter of a heartbeat for each successor before it.
    /// That gives the earlier successors time to be heard, so that the vote is seldom split.
    fn wait_for_turn(&self) -> Duration {
        self.view.settings.heartbeat / 4 * self.place_of(self.view.me) as u32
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
    /// When this member next asks for pre-votes. It is set only while the leader is suspected.
    turn: Option<Time>,
    /// The pre-votes granted since this member last asked for them, or `None` if it is not asking.
    grants: Option<Grants>,
    /// A request for a pre-vote that was refused only because this member still trusted the leader, with its sender and
    /// a deadline. If this member comes to suspect the leader before the deadline, it answers the request again.
    held: Option<(MemberId, VoteRequest, Time)>,
}

impl Failover {
    pub fn new(settings: &Settings) -> Self {
        Self { detector: Detector::new(settings), pinged: None, turn: None, grants: None, held: None }
    }

    pub fn suspects(&self) -> bool {
        self.detector.suspects()
    }

    /// The pre-votes that this member has collected, if it is asking for them ahead of the election timeout.
    pub fn grants(&mut self) -> Option<&mut Grants> {
        self.grants.as_mut()
    }

    /// Abandons the attempt to replace the leader. The detector keeps its state.
    pub fn stand_down(&mut self) {
        (self.turn, self.grants, self.held) = (None, None, None);
    }

    /// Notes a message from the leader. If that ends the suspicion, the attempt to replace the leader ends too.
    pub fn on_heard(&mut self, gap: Duration, scene: &mut Scene) {
        let suspected = self.suspects();
        self.detector.on_heard(scene.now, scene.leader, scene.term, gap);
        if suspected && !self.suspects() {
            self.stand_down();
        }
    }

    /// Notes an answer to a ping. `scene` is `None` if this member is not watching a leader at present.
    pub fn on_pong(&mut self, now: Time, from: MemberId, pong: Pong, scene: Option<&mut Scene>) {
        if let (Some(alarm), Some(scene)) = (self.detector.on_pong(now, from, pong.term, pong.leads), scene) {
            self.on_alarm(alarm, scene);
        } else if pong.leads && !self.suspects() {
            self.stand_down();
        }
    }

    /// Handles a sign that a peer's process has ended. If the peer is the leader, this member pings it, and asks the
    /// first successors to do the same. A closed port is reported only to a member that sends to it, so the successors
    /// may have had no hint yet.
    pub fn on_hint(&mut self, peer: MemberId, round_trip: Duration, scene: &mut Scene) {
        if self.detector.on_hint(scene.now, peer, round_trip) {
            self.ping(scene);
            let mut first = succession(&scene.view.membership, scene.leader);
            first.truncate(SUCCESSORS_TOLD);
            first.retain(|&id| id != scene.view.me);
            scene.out.send_all(first, Message::PingRequest(scene.term));
        }
    }

    /// Pings the leader because another member doubts it, but at most once in a quarter of a heartbeat. If the leader's
    /// process has ended, the ping hits a closed port, and this member gets a hint of its own.
    pub fn verify(&mut self, scene: &mut Scene) {
        if self.pinged.is_none_or(|pinged| scene.now - pinged >= scene.view.settings.heartbeat / 4) {
            self.ping(scene);
        }
    }

    fn ping(&mut self, scene: &mut Scene) {
        self.pinged = Some(scene.now);
        scene.out.send(scene.leader, Message::Ping(scene.term));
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
        scene: &mut Scene,
    ) -> bool {
        let heartbeat = scene.view.settings.heartbeat;
        if from == scene.view.me {
            return true;
        }
        if !self.suspects() {
            // Keep the request, in case the leader does not answer the ping. Of two requests, keep the one from the
            // earlier successor.
            let stays = |&(held, _, until): &_| scene.now < until && scene.place_of(held) < scene.place_of(from);
            self.held = self.held.filter(stays).or(Some((from, vote_request, scene.now + heartbeat * 2)));
            self.verify(scene);
        } else if self.grants.is_some() && !is_ahead && scene.place_of(scene.view.me) < scene.place_of(from) {
            return false;
        } else {
            // This member will grant the pre-vote, so it puts off its own turn to let the candidate finish.
            self.grants = None;
            self.turn = Some(scene.now + heartbeat + scene.wait_for_turn());
        }
        true
    }

    /// Does what the detector asks. On a suspicion it schedules this member's turn, and answers any request for a
    /// pre-vote that was kept for this case.
    fn on_alarm(&mut self, alarm: Alarm, scene: &mut Scene) {
        if alarm == Alarm::LastPing {
            scene.out.relay(relay::Input::PingIndirectly(scene.leader, scene.term));
        }
        if alarm != Alarm::Suspect {
            return self.ping(scene);
        }
        scene.out.event(Event::LeaderSuspected(scene.leader));
        self.turn = Some(scene.now + scene.wait_for_turn());
        if let Some((from, vote_request, _)) = self.held.take().filter(|&(.., until)| scene.now < until) {
            self.turn = self.turn.map(|turn| turn + scene.view.settings.heartbeat);
            scene.fence(AfterFence::AnswerPreVote(from, vote_request));
        }
    }

    /// When [`Self::tick`] must next be called.
    pub fn due(&self) -> Option<Time> {
        self.detector.due().or(self.turn)
    }

    /// Runs the detector's timer, and asks for pre-votes if this member's turn has come and it `may_lead`.
    pub fn tick(&mut self, may_lead: bool, scene: &mut Scene) {
        if let Some(alarm) = self.detector.tick(scene.now) {
            self.on_alarm(alarm, scene);
        }
        if self.turn.take_if(|turn| *turn <= scene.now).is_some() && may_lead {
            // Schedule another attempt, because the routes to the other members may be under repair just now. The
            // election timeout ends these repeats.
            self.turn = Some(scene.now + scene.view.settings.heartbeat * 2 + scene.wait_for_turn());
            self.grants = Some(Grants::new());
            self.ping(scene);
            scene.fence(AfterFence::AskPreVotes { invited: false });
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
