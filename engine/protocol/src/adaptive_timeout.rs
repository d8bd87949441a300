//! A timeout that adapts to the delays that the network has shown.

use std::time::Duration;

use crate::Time;

/// A delay lengthens the timeout by this many times the delay, because the next delay may well be longer.
const MARGIN: u32 = 3;

/// The remembered delay halves each time that this many times the longest timeout has passed. With the default timers
/// for a LAN, that is 60 times 1 s, or one minute.
const HALF_LIFE_CEILINGS: u32 = 60;

/// How long a peer or a link may be silent before it is taken for dead. The timeout rises at once with the worst delay
/// that is seen, and falls back slowly.
///
/// It follows the peak delay, and not a mean and a deviation, because delays come from stalls, which are rare and far
/// longer than the mean.
#[derive(Clone, Copy, Debug)]
pub struct AdaptiveTimeout {
    /// The timeout when no delay has been seen.
    floor: Duration,
    /// The longest that the timeout can become.
    ceiling: Duration,
    /// The worst recent delay, before any decay.
    worst: Duration,
    /// When the `worst` delay was seen.
    seen: Time,
}

impl AdaptiveTimeout {
    pub fn new(floor: Duration, ceiling: Duration) -> Self {
        Self { floor, ceiling, worst: Duration::ZERO, seen: Time::default() }
    }

    /// The worst delay, decayed to `now`. It falls to half in a straight line over each half-life. That needs no
    /// floating point, so the simulator gets the same result on every machine.
    fn worst(&self, now: Time) -> Duration {
        let (age, half_life) = ((now - self.seen).as_nanos(), (self.ceiling * HALF_LIFE_CEILINGS).as_nanos().max(1));
        let halved = self.worst.as_nanos() >> (age / half_life).min(64);
        Duration::from_nanos((halved - halved * (age % half_life) / half_life / 2) as u64)
    }

    /// Notes that a message came `delay` later than it was due. A delay of `ceiling` or more is ignored: it was a real
    /// failure, which even the longest timeout would not have outlasted.
    pub fn on_delay(&mut self, now: Time, delay: Duration) {
        if delay < self.ceiling && delay > self.worst(now) {
            (self.worst, self.seen) = (delay, now);
        }
    }

    /// The current length of the timeout.
    pub fn limit(&self, now: Time) -> Duration {
        self.ceiling.min(self.floor + self.worst(now) * MARGIN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timeout_rises_at_once_up_to_the_ceiling_and_falls_back_slowly() {
        let (millis, at) = (Duration::from_millis, |seconds| Time(Duration::from_secs(seconds)));
        let mut timeout = AdaptiveTimeout::new(millis(300), millis(1000));
        assert_eq!(timeout.limit(at(0)), millis(300));
        timeout.on_delay(at(10), millis(100));
        timeout.on_delay(at(11), millis(5));
        timeout.on_delay(at(12), millis(5000));
        assert_eq!([10, 40, 70, 130].map(|time| timeout.limit(at(time))), [600, 525, 450, 375].map(millis));
        assert_eq!(timeout.limit(at(100_000)), millis(300));
        timeout.on_delay(at(200), millis(900));
        assert_eq!(timeout.limit(at(200)), millis(1000));
    }
}
