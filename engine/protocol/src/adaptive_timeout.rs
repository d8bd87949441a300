//! How long to bear a silence, by what the network has shown.

use std::time::Duration;

use crate::Time;

/// A delay raises the limit by this many times its length, since the next may well be longer.
const MARGIN: u32 = 3;

/// A delay counts half after this many ceilings: a minute on a LAN.
const HALF_LIFE_CEILINGS: u32 = 60;

/// A limit on silence. It rises at once with the worst delay that is seen, and falls back slowly.
///
/// It follows the peak and not a mean and its deviation, as delays come from stalls: rare, and far beyond the mean.
#[derive(Clone, Copy, Debug)]
pub struct AdaptiveTimeout {
    floor: Duration,
    ceiling: Duration,
    worst: Duration,
    seen: Time,
}

impl AdaptiveTimeout {
    pub fn new(floor: Duration, ceiling: Duration) -> Self {
        Self { floor, ceiling, worst: Duration::ZERO, seen: Time::default() }
    }

    /// Halves in a straight line over each half-life, so that the simulator needs no floating point.
    fn worst(&self, now: Time) -> Duration {
        let (age, half_life) = ((now - self.seen).as_nanos(), (self.ceiling * HALF_LIFE_CEILINGS).as_nanos().max(1));
        let halved = self.worst.as_nanos() >> (age / half_life).min(64);
        Duration::from_nanos((halved - halved * (age % half_life) / half_life / 2) as u64)
    }

    /// Notes that something came this much later than it was due. A delay beyond the ceiling was a failure, which no
    /// patience would have outlasted, and teaches nothing.
    pub fn on_delay(&mut self, now: Time, delay: Duration) {
        if delay < self.ceiling && delay > self.worst(now) {
            (self.worst, self.seen) = (delay, now);
        }
    }

    pub fn limit(&self, now: Time) -> Duration {
        self.ceiling.min(self.floor + self.worst(now) * MARGIN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_rises_at_once_up_to_the_ceiling_and_falls_back_slowly() {
        let (millis, at) = (Duration::from_millis, |seconds| Time(Duration::from_secs(seconds)));
        let mut patience = AdaptiveTimeout::new(millis(300), millis(1000));
        assert_eq!(patience.limit(at(0)), millis(300));
        patience.on_delay(at(10), millis(100));
        patience.on_delay(at(11), millis(5));
        patience.on_delay(at(12), millis(5000));
        assert_eq!([10, 40, 70, 130].map(|time| patience.limit(at(time))), [600, 525, 450, 375].map(millis));
        assert_eq!(patience.limit(at(100_000)), millis(300));
        patience.on_delay(at(200), millis(900));
        assert_eq!(patience.limit(at(200)), millis(1000));
    }
}
