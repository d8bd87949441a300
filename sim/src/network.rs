//! The virtual network: which links work, how long they take, and what they have carried.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use protocol::message::Lane;
use protocol::{MemberId, Time};
use rand::{Rng, RngExt};

#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    /// One way.
    pub delay: Duration,
    pub jitter: Duration,
    /// The shares of messages that are lost, that arrive twice, and that are held up and overtaken.
    pub loss: f64,
    pub repeats: f64,
    pub stragglers: f64,
}

impl Conditions {
    pub const LAN: Self = Self {
        delay: Duration::from_micros(200),
        jitter: Duration::from_micros(100),
        loss: 0.0,
        repeats: 0.0,
        stragglers: 0.0,
    };
}

pub struct Network {
    pub conditions: Conditions,
    /// The directions in which nothing passes.
    blocked: BTreeSet<(MemberId, MemberId)>,
    /// When each stream's last message arrives.
    streams: BTreeMap<(MemberId, MemberId, Lane), Time>,
}

impl Network {
    pub(crate) fn new(conditions: Conditions) -> Self {
        Self { conditions, blocked: BTreeSet::new(), streams: BTreeMap::new() }
    }

    pub fn block(&mut self, from: MemberId, to: MemberId) {
        self.blocked.insert((from, to));
    }

    pub fn cut(&mut self, one: MemberId, other: MemberId) {
        self.block(one, other);
        self.block(other, one);
    }

    pub fn heal(&mut self) {
        self.blocked.clear();
    }

    pub(crate) fn passes(&self, from: MemberId, to: MemberId) -> bool {
        !self.blocked.contains(&(from, to))
    }

    /// When a message arrives: never, once or twice.
    pub(crate) fn arrivals(
        &mut self,
        now: Time,
        stream: (MemberId, MemberId, Lane),
        random: &mut impl Rng,
    ) -> [Option<Time>; 2] {
        let Conditions { delay, jitter, loss, repeats, stragglers } = self.conditions;
        if !self.passes(stream.0, stream.1) || random.random_bool(loss) {
            return [None, None];
        }
        let prompt = now + delay + jitter.mul_f64(random.random());
        let (again, straggles) = (random.random_bool(repeats), random.random_bool(stragglers));
        // From a millisecond to four seconds, so that a straggler can outlive a term.
        let mut late = || prompt + Duration::from_micros(1000 << random.random_range(0..13));
        let last = self.streams.entry(stream).or_default();
        *last = prompt.max(*last);
        [Some(if straggles { late() } else { *last }), again.then(late)]
    }
}
