//! Finds links on which nothing is acknowledged, with one timer for all of them and none while all are idle.
//! Such a link is first reported as silent, which an acknowledgement undoes, and is closed after `link_timeout`.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use protocol::{Patience, Time};
use quinn::Connection;
use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;
use tokio::sync::mpsc::UnboundedReceiver;

use crate::link::frame::Frame;
use crate::link::{Lane, Link};
use crate::mesh::network::Shared;
use crate::quic::endpoint::PACKETS_PER_ACKNOWLEDGEMENT;

/// Silence is counted in checks and not by the clock, so a pause of our own, however long, counts only once.
const CHECKS_PER_TIMEOUT: u32 = 10;
/// While a link is silent the checks come this many times as often, so that it is used again as soon as it works.
const HASTE: u32 = 4;
/// A check that comes late counts this many times less. We were then short of CPU, so the silence may be of our own
/// making, and redialling would only add to the load.
const PUNCTUAL_WEIGHT: u32 = 8;
const TIMER_SLACK: Duration = Duration::from_millis(25);

struct Watched {
    link: Arc<Link>,
    acknowledged: Option<Instant>,
    silence: Duration,
}

/// How long a link may be silent before that is reported. All links share it: a delay on one is most often a shortage
/// of CPU, which the others will show next.
struct SilenceLimit {
    least: Duration,
    patience: Patience,
    started: Instant,
}

impl SilenceLimit {
    fn now(&self) -> Time {
        Time(self.started.elapsed())
    }
}

/// A link enters `written` only while it is not watched, so the number of links bounds that queue.
pub(crate) async fn run(
    shared: Arc<Shared>,
    least_silence: Option<Duration>,
    mut written: UnboundedReceiver<(Arc<Link>, Instant)>,
) {
    let mut watched: Vec<Watched> = Vec::new();
    let watch = |link: Arc<Link>, silence| Watched { acknowledged: acknowledged(&link.connection), link, silence };
    let mut limit = least_silence.map(|least| SilenceLimit {
        least,
        patience: Patience::new(least, shared.link_timeout),
        started: Instant::now(),
    });
    loop {
        if watched.is_empty() {
            let Some((link, _)) = written.recv().await else { return };
            watched.push(watch(link, Duration::ZERO));
        }
        let haste = if watched.iter().any(|entry| entry.link.is_silent()) { HASTE } else { 1 };
        let (interval, since) = (shared.link_timeout / CHECKS_PER_TIMEOUT / haste, Instant::now());
        tokio::time::sleep(interval).await;
        let late = since.elapsed() > interval + (interval / 4).max(TIMER_SLACK);
        let passed = if late { interval / PUNCTUAL_WEIGHT } else { interval };
        watched.retain_mut(|entry| entry.check(passed, limit.as_mut(), &shared));
        while let Ok((link, when)) = written.try_recv() {
            let acknowledged = acknowledged(&link.connection);
            if !link.settle(acknowledged, &shared) {
                let silence = if acknowledged >= Some(when) { Duration::ZERO } else { when.elapsed().min(passed) };
                watched.push(watch(link, silence));
            }
        }
    }
}

impl Watched {
    /// Returns whether the link still needs watching.
    fn check(&mut self, passed: Duration, limit: Option<&mut SilenceLimit>, shared: &Shared) -> bool {
        let acknowledged = acknowledged(&self.link.connection);
        let has_answered = std::mem::replace(&mut self.acknowledged, acknowledged) != acknowledged;
        let before = self.silence;
        self.silence = if has_answered { Duration::ZERO } else { before + passed };
        let settled = self.link.settle(acknowledged, shared);
        if let Some(limit) = limit.filter(|_| !before.is_zero() || !settled) {
            let (now, travel) = (limit.now(), round_trip(&self.link.connection) * 2);
            if has_answered {
                limit.patience.on_delay(now, before.saturating_sub(travel + limit.least / 2));
            } else if !settled && self.silence >= travel + limit.patience.limit(now) {
                self.link.report_silent(shared);
            }
        }
        // QUIC's own probes back off, and nothing else may be sent on the link now.
        if self.link.is_silent() {
            self.link.enqueue(Lane::Control, Frame::PROBE);
        }
        if !settled && self.silence >= shared.link_timeout {
            self.link.close("nothing was acknowledged within link_timeout");
        }
        !settled && self.silence < shared.link_timeout
    }
}

/// Small wobbles are not worth a report: on a busy machine they are scheduling, not distance.
pub(crate) fn differs_materially(reported: Duration, measured: Duration) -> bool {
    reported.abs_diff(measured) > (reported / 4).max(Duration::from_millis(5))
}

fn observed(connection: &Connection) -> Option<Box<Observed>> {
    connection.congestion_state().into_any().downcast().ok()
}

/// When the newest packet that the peer has acknowledged was sent.
pub(crate) fn acknowledged(connection: &Connection) -> Option<Instant> {
    observed(connection)?.acknowledged
}

/// QUIC's estimate, or the quickest of the last few exchanges if that is less. The estimate alone would remember a
/// moment's wait for a core for minutes, on a link that is seldom used.
pub(crate) fn round_trip(connection: &Connection) -> Duration {
    observed(connection).iter().flat_map(|observed| observed.exchanges).fold(connection.rtt(), Duration::min)
}

/// Cubic, observed. The congestion controller is the one place where quinn tells which packets were acknowledged.
/// Counting what arrives would not do: behind a one-way cut the peer's own packets keep coming.
pub(crate) struct Observed {
    cubic: Box<dyn Controller>,
    acknowledged: Option<Instant>,
    /// From a packet to its acknowledgement, the latest first.
    exchanges: [Duration; 4],
}

struct ObservedFactory(Arc<CubicConfig>);

impl Observed {
    /// A window smaller than the packets that draw an acknowledgement would wait for the peer's timer every time.
    const MIN_WINDOW_BYTES: u64 = 2 * PACKETS_PER_ACKNOWLEDGEMENT as u64 * 1200;

    pub fn factory() -> impl ControllerFactory + Send + Sync {
        ObservedFactory(Arc::default())
    }
}

impl ControllerFactory for ObservedFactory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Observed { cubic: self.0.clone().build(now, mtu), acknowledged: None, exchanges: [Duration::MAX; _] })
    }
}

impl Controller for Observed {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, round_trip: &RttEstimator) {
        self.acknowledged = self.acknowledged.max(Some(sent));
        self.cubic.on_ack(now, sent, bytes, app_limited, round_trip);
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet: u64) {
        self.cubic.on_sent(now, bytes, last_packet);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, largest: Option<u64>) {
        if let Some(sent) = self.acknowledged {
            self.exchanges.rotate_right(1);
            self.exchanges[0] = now.saturating_duration_since(sent);
        }
        self.cubic.on_end_acks(now, in_flight, app_limited, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost_bytes: u64) {
        self.cubic.on_congestion_event(now, sent, persistent, lost_bytes);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().max(Self::MIN_WINDOW_BYTES)
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window().max(Self::MIN_WINDOW_BYTES)
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), ..*self })
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
