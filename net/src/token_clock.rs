//! The clock by which login tokens expire, and the exchange in which two members compare their clocks.
//!
//! The whole cluster shares one token clock, which depends on no wall clock. Each member advances it with the time
//! since its machine booted. A member either knows the token clock's time or does not, and never guesses. It learns the
//! time from a peer that knows it, or from a file that an earlier process saved during the same boot. Members send
//! their readings in the handshake and in later exchanges, which corrects the drift between machines.
//!
//! A leader that does not know the time cannot tell which tokens have expired. It then begins a new *epoch*, in which
//! the time starts at zero, and all tokens of earlier epochs expire. A member adopts any later epoch that it hears of,
//! and any later time within its epoch, so the clock never goes back.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use quinn::Connection;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::link::exchange::{receive, send};

/// A peer's reading above this limit is ignored. No real epoch or time comes near it, and sums of readings up to it do
/// not overflow.
const MAX_READING: u64 = 1 << 53;
/// A warning is logged when a peer moves the token clock forward by more than this.
const LOGGED_STEP_MILLISECONDS: i64 = 1000;
const MAX_MESSAGE_BYTES: usize = 256;
const EXCHANGE_DEADLINE: Duration = Duration::from_secs(2);

/// What the token clock shows at one moment. Members send readings to each other, encoded by field name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClockReading {
    /// The latest epoch that the member has heard of. The first epoch is 1.
    #[serde(rename = "era")]
    pub epoch: u64,
    /// Milliseconds since that epoch began, or `None` if the member does not know the time.
    pub time: Option<u64>,
}

/// The relation between the token clock and this machine's time since boot. The order of the fields matters: the
/// derived comparison makes a later epoch, or a later time within an epoch, the greater setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClockSetting {
    pub epoch: u64,
    /// The token clock's time minus the time since this machine booted, in milliseconds. `None` if the time is unknown.
    pub offset: Option<i64>,
}

/// This member's copy of the cluster's token clock.
#[derive(Debug, Default)]
pub struct TokenClock(watch::Sender<ClockSetting>);

/// The time since this machine booted, including any time for which it was suspended.
pub fn milliseconds_since_boot() -> u64 {
    let time = clock_gettime(ClockId::Boottime);
    (time.tv_sec * 1000 + time.tv_nsec / 1_000_000) as u64
}

impl TokenClock {
    pub fn now(&self) -> ClockReading {
        let ClockSetting { epoch, offset } = *self.0.borrow();
        ClockReading { epoch, time: offset.map(|offset| milliseconds_since_boot().saturating_add_signed(offset)) }
    }

    /// Whether this member knows the time within the current epoch.
    pub fn is_known(&self) -> bool {
        self.0.borrow().offset.is_some()
    }

    /// Subscribes to changes of the clock's setting.
    pub fn setting(&self) -> watch::Receiver<ClockSetting> {
        self.0.subscribe()
    }

    /// Adopts `setting` if it is later than the current one. Returns the replaced setting, or `None` if nothing
    /// changed.
    pub fn advance_to(&self, setting: ClockSetting) -> Option<ClockSetting> {
        let mut replaced = None;
        self.0.send_if_modified(|own| {
            replaced = (setting > *own).then(|| std::mem::replace(own, setting));
            replaced.is_some()
        });
        replaced
    }

    /// Begins a new epoch, which makes all login tokens expire, unless this member knows the token clock's time.
    /// Returns whether it began one. Only the leader of `term` may call this. The epoch's number is at least the term,
    /// so it is higher than all earlier epochs even if this member has lost its record of them.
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

    /// Advances the clock to a peer's reading, if that reading is later and plausible.
    pub(crate) fn on_peer_reading(&self, peer: &str, ClockReading { epoch, time }: ClockReading) {
        if epoch.max(time.unwrap_or(0)) > MAX_READING {
            return;
        }
        // Times are rounded to whole milliseconds. Subtract one millisecond, so that rounding errors cannot make two
        // members push each other's clocks further ahead at every exchange.
        let offset = time.map(|time| time as i64 - 1 - milliseconds_since_boot() as i64);
        let Some(ClockSetting { epoch: old_epoch, offset: Some(old) }) =
            self.advance_to(ClockSetting { epoch, offset })
        else {
            return;
        };
        let step = offset.unwrap_or(old).saturating_sub(old);
        if epoch > old_epoch {
            tracing::info!(
                "{peer} reports a new epoch of the token clock, which means that the clock by which login tokens \
                 expire was reset. All earlier tokens are invalid, so clients must log in again; nothing else needs \
                 doing"
            );
        } else if step > LOGGED_STEP_MILLISECONDS {
            let seconds = step as f64 / 1000.0;
            tracing::warn!(
                "{peer} has set the token clock, by which login tokens expire, forward by {seconds:.1} s on this \
                 member. Tokens may expire that much sooner, and their clients must then log in again"
            );
        }
    }
}

/// The message that each side sends when two members compare their clocks.
#[derive(Serialize, Deserialize)]
struct Readings {
    token_clock: ClockReading,
    /// The sender's wall clock, in seconds since 1970.
    wall_clock: f64,
}

impl Readings {
    fn now(clock: &TokenClock) -> Self {
        let since = SystemTime::now().duration_since(UNIX_EPOCH);
        let wall_clock = since.map_or_else(|before| -before.duration().as_secs_f64(), |span| span.as_secs_f64());
        Self { token_clock: clock.now(), wall_clock }
    }
}

/// Exchanges clock readings with a peer. Returns the number of seconds by which the peer's wall clock is at least ahead
/// of ours, or a negative number if it is behind.
///
/// The peer read its clock at an unknown moment during the round trip, so the true difference lies in a range. The
/// result is the value in that range that is closest to zero. A slow link can therefore hide a difference, but cannot
/// create one.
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

/// Replies to the peer's requests to compare clocks, one at a time. This function never returns, even after the
/// connection has closed.
pub(crate) async fn answer<T>(clock: &TokenClock, peer: &str, connection: &Connection) -> T {
    while let Ok((mut outgoing, mut incoming)) = connection.accept_bi().await {
        let exchange = async {
            let theirs: Readings = receive(&mut incoming, MAX_MESSAGE_BYTES).await?;
            clock.on_peer_reading(peer, theirs.token_clock);
            send(&mut outgoing, &Readings::now(clock)).await
        };
        // A failed exchange is ignored. The peer may have given up on it, and will begin another later.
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
