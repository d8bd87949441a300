//! The clock by which tokens age, and the exchange in which two members compare their clocks.
//!
//! The token clock belongs to the whole cluster, and depends on no wall clock and on no quorum. At each member it runs
//! with the time since the machine booted. A member that hears a later reading from a peer takes that over, so the
//! clock never goes back, and all linked members agree to within the delay of a message. Readings travel in the
//! handshake, so a member has heard a peer's before it gets any message from that peer. They also travel in each later
//! exchange, which makes up for the drift between machines.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use quinn::Connection;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use crate::handshake::{receive, send};

/// No real reading comes near this, and sums of readings up to it do not overflow.
const MAX_READING: u64 = 1 << 53;
const MAX_MESSAGE_BYTES: usize = 256;
const EXCHANGE_DEADLINE: Duration = Duration::from_secs(2);

/// All readings are in milliseconds.
#[derive(Debug)]
pub struct TokenClock {
    /// The reading less the time since boot.
    offset: AtomicI64,
    is_confirmed: AtomicBool,
}

/// It includes any time for which the machine was suspended.
fn milliseconds_since_boot() -> i64 {
    let time = clock_gettime(ClockId::Boottime);
    time.tv_sec * 1000 + time.tv_nsec / 1_000_000
}

impl Default for TokenClock {
    /// A clock that reads zero now.
    fn default() -> Self {
        Self { offset: (-milliseconds_since_boot()).into(), is_confirmed: false.into() }
    }
}

impl TokenClock {
    pub fn now(&self) -> u64 {
        (milliseconds_since_boot() + self.offset()).max(0) as u64
    }

    /// The reading that the clock would have had when this machine booted. It only ever grows.
    pub fn offset(&self) -> i64 {
        self.offset.load(Relaxed)
    }

    /// Sets the clock forward to `reading`, if it is behind that.
    pub fn advance_to(&self, reading: u64) {
        if reading <= MAX_READING {
            self.offset.fetch_max(reading as i64 - milliseconds_since_boot(), Relaxed);
        }
    }

    /// Readings are whole milliseconds. Without the subtraction, rounding would let two members push each other ahead.
    pub(crate) fn on_peer_reading(&self, reading: u64) {
        self.advance_to(reading.saturating_sub(1));
    }

    /// Goes on from an [`offset`](Self::offset) that an earlier process saved since this machine booted.
    pub fn resume(&self, offset: i64) {
        self.advance_to(milliseconds_since_boot().saturating_add(offset).max(0) as u64);
    }

    /// Whether the clock is known not to lag behind the cluster's. It may lag after a reboot or in a new data folder.
    pub fn is_confirmed(&self) -> bool {
        self.is_confirmed.load(Relaxed)
    }

    pub fn confirm(&self) {
        self.is_confirmed.store(true, Relaxed);
    }
}

/// What each side of an exchange sends.
#[derive(Serialize, Deserialize)]
struct Readings {
    token_clock: u64,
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
pub(crate) async fn compare(clock: &TokenClock, connection: &Connection) -> Option<f64> {
    let exchange = async {
        let (mut outgoing, mut incoming) = connection.open_bi().await.ok()?;
        let (began, own) = (Instant::now(), Readings::now(clock));
        send(&mut outgoing, &own).await.ok()?;
        let theirs: Readings = receive(&mut incoming, MAX_MESSAGE_BYTES).await.ok()?;
        clock.on_peer_reading(theirs.token_clock);
        let most = theirs.wall_clock - own.wall_clock;
        let least = most - began.elapsed().as_secs_f64();
        most.is_finite().then(|| least.max(0.0) + most.min(0.0))
    };
    tokio::time::timeout(EXCHANGE_DEADLINE, exchange).await.ok()?
}

/// Answers the peer's exchanges, one at a time. It never returns.
pub(crate) async fn answer<T>(clock: &TokenClock, connection: &Connection) -> T {
    while let Ok((mut outgoing, mut incoming)) = connection.accept_bi().await {
        let exchange = async {
            let theirs: Readings = receive(&mut incoming, MAX_MESSAGE_BYTES).await?;
            clock.on_peer_reading(theirs.token_clock);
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

    #[test]
    fn the_clock_takes_over_only_later_readings_that_are_plausible() {
        let clock = TokenClock::default();
        for reading in [2 * DAY, DAY, u64::MAX] {
            clock.advance_to(reading);
            assert!((2 * DAY..3 * DAY).contains(&clock.now()), "after {reading}");
        }
        let restarted = TokenClock::default();
        restarted.resume(clock.offset());
        assert!((2 * DAY..3 * DAY).contains(&restarted.now()));
    }
}
