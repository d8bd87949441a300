//! What QUIC does for a member: it finds a link dead a while after using it, and redials until it works again.

use std::time::Duration;

use protocol::{Effect, MemberId, Message, relay};
use rand::RngExt;

use crate::Cluster;
use crate::cluster::{Event, Task};

impl Cluster {
    /// The round trip, if the link works and the peer answers.
    fn measure(&mut self, from: MemberId, to: MemberId) -> Option<Duration> {
        let answers = self.is_running(to) && self.now() >= self.host(to).paused_until;
        self.network.round_trip(from, to).filter(|_| answers)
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
        let arrivals = self.network.arrivals(self.now(), from, to, message.lane(), &mut self.random);
        for time in arrivals.into_iter().flatten() {
            self.schedule.add(time, Event::Arrival { from, to, message: message.clone() });
        }
    }

    fn check_link_later(&mut self, from: MemberId, to: MemberId, after: Duration, spread: Duration) {
        if !std::mem::replace(&mut self.network.link(from, to).check_due, true) {
            let time = self.now() + after + spread.mul_f64(self.random.random());
            self.add_task(from, time, Duration::ZERO, Task::CheckLink(to));
        }
    }

    pub(crate) fn check_link(&mut self, from: MemberId, to: MemberId) {
        let measured = self.measure(from, to);
        let link = self.network.link(from, to);
        link.check_due = false;
        if std::mem::replace(&mut link.reported, measured) != measured {
            self.post(from, Effect::Relay(relay::Input::Link(to, measured)));
        }
        if measured.is_none() && self.now() < self.host(to).paused_until {
            let frozen = self.host(to).paused_until - self.now();
            self.check_link_later(from, to, frozen, self.setup.redial_time);
        }
    }

    /// A member that starts dials everyone at once.
    pub(crate) fn dial_all(&mut self, member: MemberId) {
        for peer in self.members().into_iter().filter(|&peer| peer != member) {
            self.network.link(member, peer).reported = None;
            self.check_link(member, peer);
            if self.is_running(peer) && self.measure(peer, member).is_some() {
                self.check_link(peer, member);
            }
        }
    }

    pub(crate) fn redial_mended_links(&mut self) {
        if !std::mem::take(&mut self.network.mended) {
            return;
        }
        let running: Vec<MemberId> = self.members().into_iter().filter(|&id| self.is_running(id)).collect();
        for &from in &running {
            for &to in running.iter().filter(|&&to| to != from) {
                let round_trip = self.network.round_trip(from, to);
                if round_trip.is_some() && round_trip != self.network.link(from, to).reported {
                    self.check_link_later(from, to, Duration::ZERO, self.setup.redial_time);
                }
            }
        }
    }
}
