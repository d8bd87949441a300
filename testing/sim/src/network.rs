//! The virtual network: which links work, and how long they take.

use std::time::Duration;

use protocol::message::Lane;
use protocol::{MemberId, Time};
use rand::{Rng, RngExt};

#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    /// One way, on top of the link's own delay.
    pub delay: Duration,
    pub jitter: Duration,
    /// The shares of messages that are lost, that arrive twice, and that are held up and overtaken.
    pub loss: f64,
    pub repeats: f64,
    pub stragglers: f64,
    /// The share of packets lost under a stream, which sends them again and holds up what is behind them.
    pub packet_loss: f64,
}

impl Conditions {
    pub const LAN: Self = Self {
        delay: Duration::from_micros(200),
        jitter: Duration::from_micros(100),
        loss: 0.0,
        repeats: 0.0,
        stragglers: 0.0,
        packet_loss: 0.0,
    };
}

/// One direction of a link.
#[derive(Clone, Default)]
pub(crate) struct Link {
    blocked: bool,
    delay: Duration,
    /// The transport is about to look at the link again.
    pub check_due: bool,
    /// When each stream's last message arrives.
    lanes: [Time; 3],
}

pub struct Network {
    pub conditions: Conditions,
    size: usize,
    links: Vec<Link>,
    /// Some link may have started to work, or changed its delay.
    pub(crate) mended: bool,
}

impl Network {
    pub(crate) fn new(conditions: Conditions, size: usize) -> Self {
        Self { conditions, size, links: vec![Link::default(); size * size], mended: false }
    }

    pub(crate) fn link(&mut self, from: MemberId, to: MemberId) -> &mut Link {
        &mut self.links[(from.0 as usize - 1) * self.size + to.0 as usize - 1]
    }

    pub fn block(&mut self, from: MemberId, to: MemberId) {
        self.link(from, to).blocked = true;
    }

    pub fn cut(&mut self, one: MemberId, other: MemberId) {
        self.block(one, other);
        self.block(other, one);
    }

    pub fn heal(&mut self) {
        self.links.iter_mut().for_each(|link| link.blocked = false);
        self.mended = true;
    }

    /// Leaves only these links working.
    pub fn keep_only(&mut self, links: impl IntoIterator<Item = (MemberId, MemberId)>) {
        self.links.iter_mut().for_each(|link| link.blocked = true);
        for (one, other) in links {
            self.link(one, other).blocked = false;
            self.link(other, one).blocked = false;
        }
        self.mended = true;
    }

    /// Sets the link's own delay, each way.
    pub fn set_delay(&mut self, one: MemberId, other: MemberId, delay: Duration) {
        self.link(one, other).delay = delay;
        self.link(other, one).delay = delay;
        self.mended = true;
    }

    /// The round trip, if the link works both ways.
    pub(crate) fn round_trip(&mut self, from: MemberId, to: MemberId) -> Option<Duration> {
        let open = !self.link(from, to).blocked && !self.link(to, from).blocked;
        open.then(|| (self.link(from, to).delay + self.conditions.delay) * 2 + self.conditions.jitter)
    }

    /// When a message arrives: never, once or twice.
    pub(crate) fn arrivals(
        &mut self,
        now: Time,
        from: MemberId,
        to: MemberId,
        lane: Lane,
        random: &mut impl Rng,
    ) -> [Option<Time>; 2] {
        let Conditions { delay, jitter, loss, repeats, stragglers, packet_loss } = self.conditions;
        let link = self.link(from, to);
        if link.blocked || random.random_bool(loss) {
            return [None, None];
        }
        let delay = delay + link.delay;
        let mut prompt = now + delay + jitter.mul_f64(random.random());
        while random.random_bool(packet_loss) {
            if lane == Lane::Datagram {
                return [None, None];
            }
            // A round trip and a quarter, to notice the loss.
            prompt = prompt + delay * 5 / 2;
        }
        let (again, straggles) = (random.random_bool(repeats), random.random_bool(stragglers));
        // From a millisecond to four seconds, so that a straggler can outlive a term.
        let mut late = || prompt + Duration::from_micros(1000 << random.random_range(0..13));
        let mut unordered = prompt;
        let last = link.lanes.get_mut(lane as usize).unwrap_or(&mut unordered);
        *last = prompt.max(*last);
        [Some(if straggles { late() } else { *last }), again.then(late)]
    }
}
