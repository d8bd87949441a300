//! The virtual network: which links work, and how long they take.

use std::time::Duration;

use protocol::message::Lane;
use protocol::{MemberId, Time};
use rand::{Rng, RngExt};

/// The delays and faults that apply to every link.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    /// The one-way delay, which is added to each link's own delay.
    pub delay: Duration,
    pub jitter: Duration,
    /// The share of messages that are lost.
    pub loss: f64,
    /// The share of messages that arrive twice.
    pub repeats: f64,
    /// The share of messages that are delayed, so that later messages overtake them.
    pub stragglers: f64,
    /// The share of packets that are lost. A stream sends a lost packet again, which delays the messages behind it. A
    /// datagram is simply lost.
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
    /// Whether a check of this link is already scheduled.
    pub check_due: bool,
    /// When each stream's last message arrives.
    lanes: [Time; 3],
}

pub struct Network {
    pub conditions: Conditions,
    size: usize,
    links: Vec<Link>,
    /// Whether some link may have started to work or changed its delay since the members last redialled.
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

    /// Draws the times at which a message arrives. It may arrive never, once or twice.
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
            // The sender takes a round trip and a quarter to notice the loss.
            prompt = prompt + delay * 5 / 2;
        }
        let (again, straggles) = (random.random_bool(repeats), random.random_bool(stragglers));
        // The delay ranges from a millisecond to four seconds, so that a late message can outlive a term.
        let mut late = || prompt + Duration::from_micros(1000 << random.random_range(0..13));
        let mut unordered = prompt;
        let last = link.lanes.get_mut(lane as usize).unwrap_or(&mut unordered);
        *last = prompt.max(*last);
        [Some(if straggles { late() } else { *last }), again.then(late)]
    }
}
