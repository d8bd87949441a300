//! Stands in for a member's network layer, which notices a dead link only some time after using it, and redials with a
//! back-off.
//!
//! A [`MemberId`] here is either a member's id or a machine's number. The two are equal, except for a duplicate, and
//! for a new member that has not yet learnt its id.

use std::sync::Arc;
use std::time::Duration;

use protocol::handshake::AddressKind;
use protocol::{Claims, Effect, MemberId, Membership, Message, Time, election, relay};
use rand::RngExt;

use crate::Cluster;
use crate::cluster::Event;
use crate::host::Link;
use crate::tasks::Task;

const BACK_OFF: Duration = Duration::from_millis(500);

impl Cluster {
    /// The round trip between two machines, if the path works and a process on `to` can answer.
    fn reach(&mut self, from: MemberId, to: MemberId) -> Option<Duration> {
        let answers = self.is_running(to) && self.now() >= self.host(to).paused_until;
        self.network.round_trip(from, to).filter(|_| answers)
    }

    /// Whether the present processes of two machines have shaken hands, and neither has dropped the other since.
    fn are_linked(&self, one: MemberId, other: MemberId) -> bool {
        [(one, other), (other, one)].into_iter().all(|(own, peer)| {
            let link = self.process(peer).and_then(|process| self.process(own)?.links.get(&process.machines.me));
            link.is_some_and(|link| (link.host, link.run) == (peer, self.host_ref(peer).run))
        })
    }

    /// The round trip between two machines, if their processes have a working link.
    pub(crate) fn measure(&mut self, from: MemberId, to: MemberId) -> Option<Duration> {
        self.reach(from, to).filter(|_| self.are_linked(from, to))
    }

    /// Sends a message to the member `id`. If the link has died or recovered, this also schedules the sender's
    /// discovery of that.
    pub(crate) fn transmit(&mut self, from: MemberId, id: MemberId, message: &Message) {
        let Some(&Link { host: to, reported, is_silent, .. }) = self.running(from).links.get(&id) else { return };
        let linked = self.are_linked(from, to);
        match (reported, self.reach(from, to).filter(|_| linked)) {
            (Some(_), None) => {
                let (timeout, least) = (self.setup.settings.link_timeout, self.setup.settings.min_link_silence());
                let early = least.zip(reported).map(|(least, round_trip)| least + round_trip * 2);
                let spread = timeout / if early.is_some() { 10 } else { 4 };
                self.check_link_later(from, to, early.unwrap_or(timeout), spread);
                let is_closed = self.setup.passes_icmp && !self.is_running(to) && !self.host(to).lost_power;
                if let Some(round_trip) = self.network.round_trip(from, to).filter(|_| is_closed && least.is_some()) {
                    self.add_task(from, self.now() + round_trip, Duration::ZERO, Task::PortClosed(id));
                }
            }
            (None, Some(round_trip)) if is_silent => {
                self.add_task(from, self.now() + round_trip, Duration::ZERO, Task::CheckLink(to));
            }
            (None, Some(_)) => return,
            // If only the way back is cut, the message still gets through. That is harder on the protocol than real
            // QUIC is.
            _ => {}
        }
        if linked {
            let departure = self.charge_for_message(from, message);
            if !self.queue_on_limited_link(from, to, message) {
                self.put_on_wire(departure, from, to, message);
            }
        }
    }

    pub(crate) fn put_on_wire(&mut self, departure: Time, from: MemberId, to: MemberId, message: &Message) {
        let (sender, folder) = (self.running(from).machines.me, self.host(to).folder);
        let arrivals = self.network.arrivals(departure, from, to, message.lane(), &mut self.random);
        for time in arrivals.into_iter().flatten() {
            self.schedule.add(time, Event::Arrival { sender, to, folder, message: message.clone() });
        }
    }

    /// Tells a member, falsely, that the port of a peer is closed.
    pub fn report_false_port_closed(&mut self, member: MemberId, peer: MemberId) {
        self.add_task(member, self.now(), Duration::ZERO, Task::PortClosed(peer));
    }

    pub(crate) fn report_closed_port(&mut self, member: MemberId, peer: MemberId) {
        let round_trip = self.running(member).links.get(&peer).and_then(|link| link.reported).unwrap_or_default();
        self.post(member, Effect::Election(election::Input::PeerMayBeDead(peer, round_trip)));
    }

    pub(crate) fn close_link(&mut self, member: MemberId, peer: MemberId) {
        if self.running(member).links.get_mut(&peer).is_some_and(|link| std::mem::take(&mut link.is_silent)) {
            self.post(member, Effect::Relay(relay::Input::Link(peer, None)));
        }
    }

    fn check_link_later(&mut self, from: MemberId, to: MemberId, after: Duration, spread: Duration) {
        if !std::mem::replace(&mut self.network.link(from, to).check_due, true) {
            let time = self.now() + after + spread.mul_f64(self.random.random());
            self.add_task(from, time, Duration::ZERO, Task::CheckLink(to));
        }
    }

    /// Tells Relay what has become of a member's links to a machine.
    fn report(&mut self, from: MemberId, to: MemberId) {
        let (measured, present) = (self.measure(from, to), self.process(to).map(|process| process.machines.me));
        let (settings, mut changed) = (self.setup.settings.clone(), Vec::new());
        for (&id, link) in self.running(from).links.iter_mut().filter(|(_, link)| link.host == to) {
            let round_trip = measured.filter(|_| Some(id) == present);
            if std::mem::replace(&mut link.reported, round_trip) != round_trip {
                link.is_silent = round_trip.is_none() && settings.min_link_silence().is_some();
                changed.push((id, round_trip, link.is_silent));
            }
        }
        for (id, round_trip, is_silent) in changed {
            if is_silent {
                let rest = settings.link_timeout.saturating_sub(settings.min_link_silence().unwrap_or_default());
                self.add_task(from, self.now() + rest, Duration::ZERO, Task::CloseLink(id));
            }
            let input = if is_silent { relay::Input::Silent(id) } else { relay::Input::Link(id, round_trip) };
            self.post(from, Effect::Relay(input));
        }
    }

    /// Whether `from` would dial the machine `to`. A member dials the addresses that it knows for a peer while it has
    /// no link to that peer. It also dials the registered address while its only link is from another address.
    fn dials(&self, from: MemberId, to: MemberId) -> bool {
        let (Some(process), Some(file)) = (self.process(from), &self.host_ref(to).file) else { return false };
        let link = process.peer(&file.name).and_then(|peer| process.links.get(&peer.id));
        let address = self.address_kind(from, to);
        match link.filter(|link| link.reported.is_some()) {
            None => address != AddressKind::Unknown,
            Some(link) => {
                address == AddressKind::Registered && self.address_kind(from, link.host) != AddressKind::Registered
            }
        }
    }

    /// Reports the state of a link to Relay, and dials and shakes hands if the link should be made.
    pub(crate) fn check_link(&mut self, from: MemberId, to: MemberId) {
        self.network.link(from, to).check_due = false;
        self.report(from, to);
        if self.dials(from, to) && self.reach(from, to).is_some() {
            if !self.shake_hands(from, to) {
                return self.check_link_later(from, to, BACK_OFF, BACK_OFF);
            }
            let ends = [(from, to), (to, from)];
            let mut restarted = Vec::new();
            for (own, host) in ends {
                let (id, run) = (self.running(host).machines.me, self.host(host).run);
                let earlier = self.running(own).links.insert(id, Link { host, run, reported: None, is_silent: false });
                restarted.extend(earlier.filter(|link| (link.host, link.run) != (host, run)).map(|_| (own, id)));
            }
            ends.into_iter().for_each(|(own, host)| self.report(own, host));
            for (own, id) in restarted.into_iter().filter(|_| self.setup.settings.fast_failover).collect::<Vec<_>>() {
                self.post(own, Effect::Election(election::Input::PeerMayBeDead(id, Duration::ZERO)));
            }
        }
        if self.now() < self.host(to).paused_until {
            let frozen = self.host(to).paused_until - self.now();
            self.check_link_later(from, to, frozen, self.setup.redial_time);
        }
    }

    /// Makes a member that has just started dial its peers at once. Peers that it does not know of dial it later.
    pub(crate) fn dial_all(&mut self, member: MemberId) {
        for peer in self.hosts().into_iter().filter(|&peer| peer != member) {
            self.check_link(member, peer);
        }
        self.redial(member);
    }

    /// Gives the network layer a new membership. The links that the new membership invalidates are closed, and the
    /// peers at their other ends notice that.
    pub(crate) fn set_members(&mut self, member: MemberId, newest: Arc<Membership>, committed: Arc<Membership>) {
        let process = self.running(member);
        let earlier = std::mem::replace(&mut process.claims, Claims::new(&process.own, &newest, &committed));
        let outdated = process.claims.requires_relink(&earlier, &newest);
        let stays = |id: &MemberId| !outdated && newest.member(*id).or(committed.member(*id)).is_some();
        let ended: Vec<_> =
            process.links.iter().filter(|(id, _)| !stays(id)).map(|(&id, link)| (id, link.host)).collect();
        process.links.retain(|id, _| stays(id));
        (process.newest, process.committed) = (newest, committed);
        for (id, peer) in ended {
            self.post(member, Effect::Relay(relay::Input::Link(id, None)));
            if self.reach(member, peer).is_some() {
                self.check_link_later(peer, member, Duration::ZERO, Duration::ZERO);
            }
        }
        self.redial(member);
    }

    /// Schedules a check of each link to or from the member that could now be dialled, or whose round trip has changed.
    fn redial(&mut self, member: MemberId) {
        for peer in self.hosts().into_iter().filter(|&peer| peer != member) {
            for (from, to) in [(member, peer), (peer, member)] {
                let Some(round_trip) = self.network.round_trip(from, to) else { continue };
                let (Some(own), Some(other)) = (self.process(from), self.process(to)) else { continue };
                let reported = own.links.get(&other.machines.me).and_then(|link| link.reported);
                let due = match reported.filter(|_| self.are_linked(from, to)) {
                    Some(reported) => reported != round_trip,
                    None => self.dials(from, to),
                };
                if due {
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
