//! Wraps quinn's congestion controller, to learn which packets were acknowledged and how long that took.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::Connection;
use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// A packet that only acknowledges costs as much CPU as one with a message.
pub(crate) const PACKETS_PER_ACKNOWLEDGEMENT: u32 = 10;

fn observed(connection: &Connection) -> Option<Box<ObservedCubic>> {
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
pub(crate) struct ObservedCubic {
    cubic: Box<dyn Controller>,
    acknowledged: Option<Instant>,
    /// From a packet to its acknowledgement, the latest first.
    exchanges: [Duration; 4],
}

struct ObservedFactory(Arc<CubicConfig>);

impl ObservedCubic {
    /// A window smaller than the packets that draw an acknowledgement would wait for the peer's timer every time.
    const MIN_WINDOW_BYTES: u64 = 2 * PACKETS_PER_ACKNOWLEDGEMENT as u64 * 1200;

    pub fn factory() -> impl ControllerFactory + Send + Sync {
        ObservedFactory(Arc::default())
    }
}

impl ControllerFactory for ObservedFactory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(ObservedCubic {
            cubic: self.0.clone().build(now, mtu),
            acknowledged: None,
            exchanges: [Duration::MAX; _],
        })
    }
}

impl Controller for ObservedCubic {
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
