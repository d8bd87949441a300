//! What the network layer does for a member: it finds a link dead a while after using it, redials until it works
//! again, shows a peer with an older roster its own, and links only members that list each other.

use std::time::Duration;

use protocol::{Effect, MemberId, Message, relay, replication};
use rand::RngExt;

use crate::Cluster;
use crate::cluster::{Event, Task};

impl Cluster {
    /// The round trip, if the link works and the peer answers.
    fn reach(&mut self, from: MemberId, to: MemberId) -> Option<Duration> {
        let answers = self.is_running(to) && self.now() >= self.host(to).paused_until;
        self.network.round_trip(from, to).filter(|_| answers)
    }

    /// Each knows the other, and itself, by the right id. Of a peer that is down nothing can be said.
    fn agree(&self, one: MemberId, other: MemberId) -> bool {
        [(one, other), (other, one)].into_iter().all(|(own, peer)| {
            self.process(own).is_none_or(|process| process.machines.me == own && process.peers.contains(peer))
        })
    }

    fn measure(&mut self, from: MemberId, to: MemberId) -> Option<Duration> {
        self.reach(from, to).filter(|_| self.agree(from, to))
    }

    pub(crate) fn transmit(&mut self, from: MemberId, to: MemberId, message: &Message) {
        match (self.network.link(from, to).reported, self.measure(from, to)) {
            (Some(_), None) => {
                let timeout = self.setup.settings.link_timeout;
                self.check_link_later(from, to, timeout, timeout / 4);
            }
            (None, Some(_)) => return,
            // Behind a one-way cut the message still gets through, which is harder on the protocol than QUIC is.
            _ => {}
        }
        if self.agree(from, to) {
            let departure = self.spend_on_message(from, message);
            let arrivals = self.network.arrivals(departure, from, to, message.lane(), &mut self.random);
            for time in arrivals.into_iter().flatten() {
                self.schedule.add(time, Event::Arrival { from, to, message: message.clone() });
            }
        }
    }

    fn check_link_later(&mut self, from: MemberId, to: MemberId, after: Duration, spread: Duration) {
        if !std::mem::replace(&mut self.network.link(from, to).check_due, true) {
            let time = self.now() + after + spread.mul_f64(self.random.random());
            self.add_task(from, time, Duration::ZERO, Task::CheckLink(to));
        }
    }

    fn exchange_rosters(&mut self, dialler: MemberId, peer: MemberId) {
        let (Some(own), Some(theirs)) = (self.process(dialler), self.process(peer)) else { return };
        if own.dialled.contains(peer) && own.roster.index() != theirs.roster.index() {
            let (behind, ahead) =
                if own.roster.index() < theirs.roster.index() { (dialler, peer) } else { (peer, dialler) };
            self.show_roster(behind, ahead);
        }
    }

    /// Shows one member the roster of another, as a handshake between them would.
    pub fn show_roster(&mut self, to: MemberId, from: MemberId) {
        let roster = self.running(from).roster.clone();
        self.post(to, Effect::Replication(replication::Input::Roster(roster)));
    }

    pub(crate) fn check_link(&mut self, from: MemberId, to: MemberId) {
        let (measured, link) = (self.measure(from, to), self.network.link(from, to));
        link.check_due = false;
        let before = std::mem::replace(&mut link.reported, measured);
        if (before.is_none() || measured.is_none()) && self.reach(from, to).is_some() {
            self.exchange_rosters(from, to);
            if measured.is_none() && self.running(from).dialled.contains(to) {
                self.check_link_later(from, to, Duration::from_millis(500), Duration::from_millis(500));
            }
        }
        if before != measured {
            self.post(from, Effect::Relay(relay::Input::Link(to, measured)));
        }
        if self.now() < self.host(to).paused_until {
            let frozen = self.host(to).paused_until - self.now();
            self.check_link_later(from, to, frozen, self.setup.redial_time);
        }
    }

    /// A member that starts dials everyone at once.
    pub(crate) fn dial_all(&mut self, member: MemberId) {
        for peer in self.hosts().into_iter().filter(|&peer| peer != member) {
            self.network.link(member, peer).reported = None;
            self.check_link(member, peer);
            if self.is_running(peer) && self.reach(peer, member).is_some() {
                self.check_link(peer, member);
            }
        }
    }

    /// Looks again at those links of a member that work, and are not as last reported.
    pub(crate) fn redial(&mut self, member: MemberId) {
        for peer in self.hosts().into_iter().filter(|&peer| peer != member) {
            for (from, to) in [(member, peer), (peer, member)] {
                let Some(round_trip) = self.network.round_trip(from, to) else { continue };
                let settled = self.agree(from, to) && self.network.link(from, to).reported == Some(round_trip);
                if !settled && self.is_running(from) && self.is_running(to) {
                    self.check_link_later(from, to, Duration::ZERO, self.setup.redial_time);
                }
            }
        }
    }

    pub(crate) fn redial_mended_links(&mut self) {
        if std::mem::take(&mut self.network.mended) {
            self.hosts().into_iter().for_each(|member| self.redial(member));
        }
    }
}
