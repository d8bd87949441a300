//! Replacing a leader that is suspected, before the election timeout is over.
//!
//! A follower that suspects its leader waits for its turn in the order of succession, and then asks for pre-votes. It
//! goes on following meanwhile, and only members that suspect the leader themselves grant them. So a false alarm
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

/// How many of the first successors are told of a hint.
const SUCCESSORS_TOLD: usize = 2;

/// The members that may lead, in the order in which they try to succeed `leader`: by priority, and then round the ring
/// of ids. All who hold the same membership find the same order.
fn succession(members: &Membership, leader: MemberId) -> Vec<MemberId> {
    let mut order: Vec<_> = members.others(leader).filter(|&id| members.priority(id) != Priority::NEVER).collect();
    order.sort_by_key(|&id| (Reverse(members.priority(id)), id < leader, id));
    order
}

/// The leader that a member follows, and what it has to act with.
pub(super) struct Scene<'a> {
    pub now: Time,
    pub leader: MemberId,
    pub term: Term,
    pub view: &'a View,
    pub out: &'a mut Effects,
}

impl Scene<'_> {
    fn place_of(&self, member: MemberId) -> usize {
        let order = succession(&self.view.membership, self.leader);
        order.iter().position(|&id| id == member).unwrap_or(order.len())
    }

    /// Each successor gives those before it the time to be heard.
    fn wait_for_turn(&self) -> Duration {
        self.view.settings.heartbeat / 4 * self.place_of(self.view.me) as u32
    }

    fn fence(&mut self, purpose: AfterFence) {
        self.out.replication(replication::Input::Fence { term: self.term, purpose });
    }
}

#[derive(Debug)]
pub(super) struct Failover {
    detector: Detector,
    pinged: Option<Time>,
    /// While the leader is suspected: when to ask for pre-votes next, and those that were granted since the last time.
    turn: Option<Time>,
    grants: Option<Grants>,
    /// A pre-vote that was refused only because the leader was trusted, and until when it may yet be granted.
    held: Option<(MemberId, VoteRequest, Time)>,
}

impl Failover {
    pub fn new(settings: &Settings) -> Self {
        Self { detector: Detector::new(settings), pinged: None, turn: None, grants: None, held: None }
    }

    pub fn suspects(&self) -> bool {
        self.detector.suspects()
    }

    pub fn grants(&mut self) -> Option<&mut Grants> {
        self.grants.as_mut()
    }

    /// Forgets all but the detector's state.
    pub fn stand_down(&mut self) {
        (self.turn, self.grants, self.held) = (None, None, None);
    }

    pub fn on_heard(&mut self, gap: Duration, scene: &mut Scene) {
        let suspected = self.suspects();
        self.detector.on_heard(scene.now, scene.leader, scene.term, gap);
        if suspected && !self.suspects() {
            self.stand_down();
        }
    }

    /// `scene` is missing if this member follows no leader now.
    pub fn on_pong(&mut self, now: Time, from: MemberId, pong: Pong, scene: Option<&mut Scene>) {
        if let (Some(alarm), Some(scene)) = (self.detector.on_pong(now, from, pong.term, pong.leads), scene) {
            self.on_alarm(alarm, scene);
        } else if pong.leads && !self.suspects() {
            self.stand_down();
        }
    }

    /// The first successors may have had nothing to send to the leader, and so have had no hint.
    pub fn on_hint(&mut self, peer: MemberId, round_trip: Duration, scene: &mut Scene) {
        if self.detector.on_hint(scene.now, peer, round_trip) {
            self.ping(scene);
            let mut first = succession(&scene.view.membership, scene.leader);
            first.truncate(SUCCESSORS_TOLD);
            first.retain(|&id| id != scene.view.me);
            scene.out.send_all(first, Message::PingRequest(scene.term));
        }
    }

    /// Another member has lost the leader. If its process is gone, a ping draws a hint here too.
    pub fn verify(&mut self, scene: &mut Scene) {
        if self.pinged.is_none_or(|pinged| scene.now - pinged >= scene.view.settings.heartbeat / 4) {
            self.ping(scene);
        }
    }

    fn ping(&mut self, scene: &mut Scene) {
        self.pinged = Some(scene.now);
        scene.out.send(scene.leader, Message::Ping(scene.term));
    }

    /// Notes a request for a pre-vote from a member whose log is good enough. Returns false if it must be refused,
    /// because this member is asking too, with as good a log and a better place.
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
            let stays = |&(held, _, until): &_| scene.now < until && scene.place_of(held) < scene.place_of(from);
            self.held = self.held.filter(stays).or(Some((from, vote_request, scene.now + heartbeat * 2)));
            self.verify(scene);
        } else if self.grants.is_some() && !is_ahead && scene.place_of(scene.view.me) < scene.place_of(from) {
            return false;
        } else {
            self.grants = None;
            self.turn = Some(scene.now + heartbeat + scene.wait_for_turn());
        }
        true
    }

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

    pub fn due(&self) -> Option<Time> {
        self.detector.due().or(self.turn)
    }

    pub fn tick(&mut self, may_lead: bool, scene: &mut Scene) {
        if let Some(alarm) = self.detector.tick(scene.now) {
            self.on_alarm(alarm, scene);
        }
        if self.turn.take_if(|turn| *turn <= scene.now).is_some() && may_lead {
            // The way to the others may just be being mended. The election timeout ends these repeats.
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
