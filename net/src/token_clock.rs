//! The clock by which tokens age, and the exchange in which two members compare their clocks.
//!
//! The token clock belongs to the whole cluster, and depends on no wall clock. At each member it runs with the time
//! since the machine booted. A member either knows the time on it or does not, and never guesses. It learns the time
//! from a peer that knows it, or from its own earlier process in the same boot. Readings travel in the handshake, and
//! in each later exchange, which makes up for the drift between machines.
//!
//! If a leader does not know the time, it cannot tell which tokens have ended. It then begins a new *era*, in which the
//! time starts at zero, and that ends the tokens of all earlier eras. A member takes over any later era that it hears
//! of, and any later time within its era, so the clock never goes back.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use quinn::Connection;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::link::exchange::{receive, send};

/// No real era or time comes near this, and sums of numbers up to it do not overflow.
const MAX_READING: u64 = 1 << 53;
const LOGGED_STEP_MILLISECONDS: i64 = 1000;
const MAX_MESSAGE_BYTES: usize = 256;
const EXCHANGE_DEADLINE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClockReading {
    /// The latest era that the member has heard of. The first is 1.
    #[serde(rename = "era")]
    pub epoch: u64,
    /// Milliseconds since that era began, if the member knows them.
    pub time: Option<u64>,
}

/// The order of the fields makes a later clock compare as greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClockSetting {
    pub epoch: u64,
    /// The time in that era less the time since this machine booted, in milliseconds.
    pub offset: Option<i64>,
}

#[derive(Debug, Default)]
pub struct TokenClock(watch::Sender<ClockSetting>);

/// It includes any time for which the machine was suspended.
pub fn milliseconds_since_boot() -> u64 {
    let time = clock_gettime(ClockId::Boottime);
    (time.tv_sec * 1000 + time.tv_nsec / 1_000_000) as u64
}

impl TokenClock {
    pub fn now(&self) -> ClockReading {
        let ClockSetting { epoch, offset } = *self.0.borrow();
        ClockReading { epoch, time: offset.map(|offset| milliseconds_since_boot().saturating_add_signed(offset)) }
    }

    pub fn is_known(&self) -> bool {
        self.0.borrow().offset.is_some()
    }

    pub fn setting(&self) -> watch::Receiver<ClockSetting> {
        self.0.subscribe()
    }

    /// Takes over `setting` if it is later than the clock's own, and then returns the one that it has replaced.
    pub fn advance_to(&self, setting: ClockSetting) -> Option<ClockSetting> {
        let mut replaced = None;
        self.0.send_if_modified(|own| {
            replaced = (setting > *own).then(|| std::mem::replace(own, setting));
            replaced.is_some()
        });
        replaced
    }

    /// Begins a new era unless the time is known, and returns whether it did. Only the leader of `term` may call it.
    /// The era is named for the term, so it is later than all others even if this member has lost its record of them.
    pub fn begin_epoch_unless_known(&self, term: u64) -> bool {
        self.0.send_if_modified(|own| {
            let is_unknown = own.offset.is_none();
            if is_unknown {
                *own =
                    ClockSetting { epoch: term.max(own.epoch + 1), offset: Some(-(milliseconds_since_boot() as i64)) };
            }
            is_unknown
        })
    }

    pub(crate) fn on_peer_reading(&self, peer: &str, ClockReading { epoch, time }: ClockReading) {
        if epoch.max(time.unwrap_or(0)) > MAX_READING {
            return;
        }
        // Times are whole milliseconds. Without the subtraction, rounding would let two members push each other ahead.
        let offset = time.map(|time| time as i64 - 1 - milliseconds_since_boot() as i64);
        let Some(ClockSetting { epoch: old_epoch, offset: Some(old) }) =
            self.advance_to(ClockSetting { epoch, offset })
        else {
            return;
        };
        let step = offset.unwrap_or(old).saturating_sub(old);
        if epoch > old_epoch {
            tracing::info!("{peer} reports a new era of the token clock, so any earlier tokens have ended");
        } else if step > LOGGED_STEP_MILLISECONDS {
            let seconds = step as f64 / 1000.0;
            tracing::warn!(
                "{peer} has set the token clock forward by {seconds:.1} s, so tokens may end that much sooner"
            );
        }
    }
}

/// What each side of an exchange sends.
#[derive(Serialize, Deserialize)]
struct Readings {
    token_clock: ClockReading,
    /// In seconds since 1970.
    wall_clock: f64,
}

impl Readings {
    fn now(clock: &TokenClock) -> Self {
        let since = SystemTime::now().duration_since(UNIX_EPOCH);
        let wall_clock = since.map_or_else(|before| -before.duration().as_secs_f64(), |span| span.as_secs_f64());
        Self { token_clock: clock.now(), wall_clock }
    }
}

/// Exchanges readings with the peer. Returns by how many seconds its wall clock is certainly ahead of ours, which is
/// negative if it is behind. The peer read its clock at some moment of the round trip, so a slow link can hide a
/// difference, and cannot feign one.
pub(crate) async fn compare(clock: &TokenClock, peer: &str, connection: &Connection) -> Option<f64> {
    let exchange = async {
        let (mut outgoing, mut incoming) = connection.open_bi().await.ok()?;
        let (began, own) = (Instant::now(), Readings::now(clock));
        send(&mut outgoing, &own).await.ok()?;
        let theirs: Readings = receive(&mut incoming, MAX_MESSAGE_BYTES).await.ok()?;
        clock.on_peer_reading(peer, theirs.token_clock);
        let most = theirs.wall_clock - own.wall_clock;
        let least = most - began.elapsed().as_secs_f64();
        most.is_finite().then(|| least.max(0.0) + most.min(0.0))
    };
    tokio::time::timeout(EXCHANGE_DEADLINE, exchange).await.ok()?
}

/// Answers the peer's exchanges, one at a time. It never returns.
pub(crate) async fn answer<T>(clock: &TokenClock, peer: &str, connection: &Connection) -> T {
    while let Ok((mut outgoing, mut incoming)) = connection.accept_bi().await {
        let exchange = async {
            let theirs: Readings = receive(&mut incoming, MAX_MESSAGE_BYTES).await?;
            clock.on_peer_reading(peer, theirs.token_clock);
            send(&mut outgoing, &Readings::now(clock)).await
        };
        // The peer may have given up on this exchange, and will begin another.
        let _ = tokio::time::timeout(EXCHANGE_DEADLINE, exchange).await;
    }
    std::future::pending().await
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 86_400_000;

    fn reading(epoch: u64, days: Option<u64>) -> ClockReading {
        ClockReading { epoch, time: days.map(|days| days * DAY + DAY / 2) }
    }

    #[test]
    fn a_reading_keeps_its_released_field_names_on_the_wire() {
        let encoded = rmp_serde::to_vec_named(&ClockReading { epoch: 3, time: Some(7) }).unwrap();
        assert_eq!(encoded, b"\x82\xa3era\x03\xa4time\x07");
    }

    #[test]
    fn the_clock_takes_over_only_later_readings_that_are_plausible() {
        let clock = TokenClock::default();
        for (heard, expected) in [
            (reading(3, None), (3, None)),
            (reading(2, Some(9)), (3, None)),
            (reading(3, Some(2)), (3, Some(2))),
            (reading(3, Some(1)), (3, Some(2))),
            (reading(3, None), (3, Some(2))),
            (reading(u64::MAX, None), (3, Some(2))),
            (ClockReading { epoch: 3, time: Some(u64::MAX) }, (3, Some(2))),
            (reading(4, Some(1)), (4, Some(1))),
            (reading(5, None), (5, None)),
        ] {
            clock.on_peer_reading("peer", heard);
            assert_eq!((clock.now().epoch, clock.now().time.map(|time| time / DAY)), expected, "after {heard:?}");
        }
    }

    #[test]
    fn an_epoch_begins_only_if_the_time_is_unknown_and_is_later_than_all_known_epochs() {
        let clock = TokenClock::default();
        assert!(clock.begin_epoch_unless_known(4) && !clock.begin_epoch_unless_known(5));
        assert_eq!(clock.now().epoch, 4);
        clock.on_peer_reading("peer", reading(7, None));
        assert!(clock.begin_epoch_unless_known(5));
        assert_eq!(clock.now().epoch, 8);
    }
}
