//! Wraps quinn's congestion controller, to learn which packets were acknowledged and how long that took.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::Connection;
use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// The peer is asked to send one acknowledgement for every this many packets, or sooner if its acknowledgement timer
/// runs out. Fewer acknowledgements save work, because a packet that only acknowledges costs as much CPU as one that
/// carries a message.
pub(crate) const PACKETS_PER_ACKNOWLEDGEMENT: u32 = 10;

/// A copy of the connection's congestion controller.
fn observed(connection: &Connection) -> Option<Box<ObservedCubic>> {
    connection.congestion_state().into_any().downcast().ok()
}

/// When the newest packet that the peer has acknowledged was sent.
pub(crate) fn acknowledged(connection: &Connection) -> Option<Instant> {
    observed(connection)?.acknowledged
}

/// The connection's round trip: QUIC's smoothed estimate, or the fastest of the last four measurements if that is less.
/// On a link that is seldom used, the estimate alone would stay high for minutes after one brief wait for a CPU core.
pub(crate) fn round_trip(connection: &Connection) -> Duration {
    observed(connection).iter().flat_map(|observed| observed.exchanges).fold(connection.rtt(), Duration::min)
}

/// The Cubic congestion controller, with a record of acknowledgements. The congestion controller is the only place
/// where quinn reveals which packets were acknowledged. Counting received packets would not show that a link works,
/// because the peer's packets keep arriving when only our direction is cut.
pub(crate) struct ObservedCubic {
    cubic: Box<dyn Controller>,
    /// When the newest packet that the peer has acknowledged was sent.
    acknowledged: Option<Instant>,
    /// The last four times from sending a packet to receiving its acknowledgement, the latest first.
    exchanges: [Duration; 4],
    /// How far the smoothed round trip is above the fastest one, which is about how long packets wait in queues.
    queueing: Duration,
    /// When the first acknowledgement arrived.
    first_answer: Option<Instant>,
}

/// Builds an [`ObservedCubic`] for each connection.
#[derive(Default)]
pub(crate) struct ObservedFactory(Arc<CubicConfig>);

impl ObservedCubic {
    /// Twice the number of packets after which the peer acknowledges. With a smaller congestion window, the sender would
    /// wait for the peer's acknowledgement timer after every burst.
    const MIN_WINDOW_BYTES: u64 = 2 * PACKETS_PER_ACKNOWLEDGEMENT as u64 * 1200;
    /// Packets may wait in queues for this long before the least window shrinks.
    const HARMLESS_QUEUEING: Duration = Duration::from_millis(10);

    /// The least congestion window. It shrinks as queues grow, because on a thin link even [`Self::MIN_WINDOW_BYTES`]
    /// overflows the router's queue. The lasting loss would then hit the acknowledgements that share the queue, and the
    /// peer would take the link for dead.
    fn least_window(&self) -> u64 {
        let share = Self::HARMLESS_QUEUEING.div_duration_f64(self.queueing.max(Self::HARMLESS_QUEUEING));
        (Self::MIN_WINDOW_BYTES as f64 * share) as u64
    }
}

impl ControllerFactory for ObservedFactory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let cubic = self.0.clone().build(now, mtu);
        Box::new(ObservedCubic {
            cubic,
            acknowledged: None,
            exchanges: [Duration::MAX; _],
            queueing: Duration::ZERO,
            first_answer: None,
        })
    }
}

impl Controller for ObservedCubic {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, round_trip: &RttEstimator) {
        self.acknowledged = self.acknowledged.max(Some(sent));
        self.first_answer.get_or_insert(now);
        self.queueing = round_trip.get().saturating_sub(round_trip.min());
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
        // A dial loses its first packets while the peer is still starting. Taking that for congestion would end slow start,
        // and the link would need over a hundred round trips to reach its speed, just when the peer has to catch up.
        if self.first_answer.is_some_and(|first| sent >= first) {
            self.cubic.on_congestion_event(now, sent, persistent, lost_bytes);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().max(self.least_window())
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
