//! One established connection: a bounded queue, a writer and a reader for each lane.

pub(crate) mod events;
pub(crate) mod exchange;
pub(crate) mod frame;
pub(crate) mod watchdog;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use protocol::handshake::AddressKind;
use protocol::replication::SLOW_ARRIVAL;
use protocol::{FolderId, Level, MemberId};
use quinn::{Connection, ConnectionError, RecvStream, SendStream};
use rustls::pki_types::UnixTime;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use self::events::{Event, EventSender};
use self::frame::{Frame, PREFIX_BYTES, Splitter};
use self::watchdog::Watchdog;
use crate::quic::congestion::{acknowledged, round_trip};
use crate::quic::endpoint::LANES;
use crate::refusal::CLOSED;

/// A reader lets other tasks run after this many messages or bytes, so that it cannot outrun their consumer.
const MESSAGES_PER_TURN: usize = 32;
const BYTES_PER_TURN: usize = 256 << 10;
/// What a queued frame costs beyond its bytes, so that tiny frames are bounded too.
const FRAME_OVERHEAD_BYTES: usize = 128;
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const ANSWER_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// A stream of a link, in falling priority. Order holds within a lane, not between lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Control,
    Entries,
    Bulk,
}

impl Lane {
    pub const ALL: [Self; LANES] = [Self::Control, Self::Entries, Self::Bulk];

    /// An empty queue takes any frame, so even the largest can use every lane.
    fn queue_limit(self) -> usize {
        match self {
            Self::Control => 4 << 20,
            Self::Entries | Self::Bulk => 16 << 20,
        }
    }
}

#[derive(Default)]
struct Queue {
    frames: Mutex<Vec<Bytes>>,
    /// Covers the frames above and those that the writer has not yet got rid of.
    cost: AtomicUsize,
    filled: Notify,
}

struct Health {
    /// The time of the last write, while the watchdog waits for its acknowledgement.
    unacknowledged: Option<Instant>,
    /// Since when the link has been reported as silent.
    silent: Option<Instant>,
    reported_round_trip: Duration,
    reported_at: Instant,
}

/// What the peer said of itself in the handshake.
pub(crate) struct PeerProcess {
    /// Which run of the peer's process is at the other end.
    pub run_id: u64,
    pub folder: Option<FolderId>,
    pub release: String,
    pub offered: Level,
}

pub(crate) struct Link {
    pub peer: MemberId,
    /// Both ends know the link by this number, from the moment that it is installed.
    pub number: OnceLock<u64>,
    pub process: PeerProcess,
    pub connection: Connection,
    /// When the peer's certificate was found valid.
    pub verified: UnixTime,
    address_kind: Mutex<AddressKind>,
    queues: [Queue; LANES],
    health: Mutex<Health>,
    events: Arc<EventSender>,
    watchdog: Watchdog,
}

impl Link {
    pub fn new(
        peer: MemberId,
        process: PeerProcess,
        address_kind: AddressKind,
        connection: Connection,
        events: Arc<EventSender>,
        watchdog: Watchdog,
    ) -> Arc<Self> {
        let health = Health {
            unacknowledged: None,
            silent: None,
            reported_round_trip: round_trip(&connection),
            reported_at: Instant::now(),
        };
        let (number, queues) = Default::default();
        let (verified, address_kind) = (UnixTime::now(), address_kind.into());
        Arc::new(Self {
            peer,
            number,
            process,
            connection,
            verified,
            address_kind,
            queues,
            health: health.into(),
            events,
            watchdog,
        })
    }

    pub fn address_kind(&self) -> AddressKind {
        *self.address_kind.lock()
    }

    pub fn set_address_kind(&self, address_kind: AddressKind) {
        *self.address_kind.lock() = address_kind;
    }

    /// Whether the process at the other end acknowledges a probe in time.
    pub async fn answers_probe(&self, limit: Duration) -> bool {
        let asked = Instant::now();
        self.enqueue(Lane::Control, Frame::PROBE);
        while asked.elapsed() < limit && self.connection.close_reason().is_none() {
            if acknowledged(&self.connection) >= Some(asked) {
                return true;
            }
            tokio::time::sleep(ANSWER_POLL_INTERVAL).await;
        }
        false
    }

    pub fn enqueue(&self, lane: Lane, frame: Frame) -> bool {
        let queue = &self.queues[lane as usize];
        let cost = frame.len() + FRAME_OVERHEAD_BYTES;
        let mut frames = queue.frames.lock();
        let queued = queue.cost.load(Ordering::Relaxed);
        if queued > 0 && queued + cost > lane.queue_limit() {
            return false;
        }
        queue.cost.fetch_add(cost, Ordering::Relaxed);
        frames.push(frame.0);
        if frames.len() == 1 {
            queue.filled.notify_one();
        }
        true
    }

    /// Sends a frame outside the lanes, if the peer takes datagrams and it fits one.
    pub fn send_datagram(self: &Arc<Self>, frame: Frame) -> bool {
        if self.connection.max_datagram_size().is_none_or(|limit| frame.len() > limit) {
            return self.enqueue(Lane::Control, frame);
        }
        self.await_acknowledgement();
        frame.len() <= self.connection.datagram_send_buffer_space()
            && self.connection.send_datagram(frame.0.slice(PREFIX_BYTES..)).is_ok()
    }

    /// The connection's driver shares this thread, so what was just written leaves after this instant.
    fn await_acknowledgement(self: &Arc<Self>) {
        if self.health.lock().unacknowledged.replace(Instant::now()).is_none() {
            self.watchdog.watch(self.clone());
        }
    }

    /// Has messages take another way, until the peer acknowledges a packet that is sent from now on.
    pub fn report_silent(&self) {
        if !self.is_silent() {
            self.health.lock().silent = Some(Instant::now());
            self.events.send(Event::Silent { peer: self.peer });
        }
    }

    pub fn is_silent(&self) -> bool {
        self.health.lock().silent.is_some()
    }

    pub fn close(&self, reason: &str) {
        tracing::debug!(peer = %self.peer, "closing a link: {reason}");
        self.connection.close(CLOSED, reason.as_bytes());
    }

    /// Takes the send time of the newest acknowledged packet, and returns whether nothing is left to wait for.
    /// Round trips change only with acknowledgements, so this is also where they are reported.
    pub fn update_health(&self, acknowledged: Option<Instant>) -> bool {
        if self.connection.close_reason().is_some() {
            return true;
        }
        let round_trip = round_trip(&self.connection);
        let mut health = self.health.lock();
        let all_acknowledged = acknowledged >= health.unacknowledged;
        if all_acknowledged {
            health.unacknowledged = None;
        }
        let is_back = health.silent.take_if(|since| acknowledged >= Some(*since)).is_some();
        let has_changed = differs_materially(health.reported_round_trip, round_trip)
            && health.reported_at.elapsed() >= REPORT_INTERVAL;
        if is_back || (has_changed && health.silent.is_none()) {
            health.reported_round_trip = round_trip;
            health.reported_at = Instant::now();
            drop(health);
            self.events.send(Event::Up { peer: self.peer, round_trip });
        }
        all_acknowledged
    }

    /// Carries frames both ways until the connection ends, and returns why it did.
    pub async fn run(self: &Arc<Self>) -> ConnectionError {
        let mut lanes = JoinSet::new();
        for lane in Lane::ALL {
            match self.connection.open_uni().await {
                Ok(stream) => lanes.spawn(self.clone().write(lane, stream)),
                Err(cause) => return cause,
            };
        }
        lanes.spawn(self.clone().read_datagrams());
        // A lane that ends takes the link with it, so the transport's limit on streams bounds this loop.
        loop {
            match self.connection.accept_uni().await {
                Ok(stream) => lanes.spawn(self.clone().read(stream)),
                Err(cause) => return cause,
            };
        }
    }

    async fn write(self: Arc<Self>, lane: Lane, mut stream: SendStream) {
        let queue = &self.queues[lane as usize];
        let mut batch = Vec::new();
        // This fails only on a closed stream, which the first write then reports.
        let _ = stream.set_priority(-(lane as i32));
        loop {
            queue.filled.notified().await;
            std::mem::swap(&mut batch, &mut *queue.frames.lock());
            let mut rest = &mut batch[..];
            while !rest.is_empty() {
                let Ok(written) = stream.write_chunks(rest).await else { return self.end_lane() };
                rest = &mut rest[written.chunks..];
                queue.cost.fetch_sub(written.bytes + written.chunks * FRAME_OVERHEAD_BYTES, Ordering::Relaxed);
                self.await_acknowledgement();
            }
            batch.clear();
        }
    }

    async fn read(self: Arc<Self>, mut stream: RecvStream) {
        let mut splitter = Splitter::default();
        let (mut messages, mut bytes) = (0, 0);
        // Every release opens its streams in the order of the lanes.
        let lane = Lane::ALL.get(stream.id().index() as usize).copied().unwrap_or(Lane::Bulk);
        // When the frame that is arriving began to, or was last reported as slow.
        let mut partial_since = None;
        while let Ok(Some(chunk)) = stream.read_chunk(BYTES_PER_TURN, true).await {
            splitter.push(&chunk.bytes);
            bytes += chunk.bytes.len();
            while let Some(body) = splitter.next_body().transpose() {
                let delivered = body.and_then(|body| match body {
                    [] => Ok(()),
                    _ => self.events.deliver(self.peer, body),
                });
                if let Err(refusal) = delivered {
                    return self.events.refuse(&self.connection, refusal);
                }
                (messages, partial_since) = (messages + 1, None);
                if messages >= MESSAGES_PER_TURN || bytes >= BYTES_PER_TURN {
                    (messages, bytes) = (0, 0);
                    tokio::task::yield_now().await;
                }
            }
            if splitter.is_partial() && partial_since.get_or_insert_with(Instant::now).elapsed() >= SLOW_ARRIVAL {
                partial_since = Some(Instant::now());
                self.events.send(Event::SlowArrival { peer: self.peer, lane });
            }
        }
        self.end_lane();
    }

    async fn read_datagrams(self: Arc<Self>) {
        for count in 1.. {
            let Ok(body) = self.connection.read_datagram().await else { return };
            if let Err(refusal) = self.events.deliver(self.peer, &body) {
                return self.events.refuse(&self.connection, refusal);
            }
            if count % MESSAGES_PER_TURN == 0 {
                tokio::task::yield_now().await;
            }
        }
    }

    fn end_lane(&self) {
        if self.connection.close_reason().is_none() {
            self.close("a lane ended");
        }
    }
}

/// Small wobbles are not worth a report: on a busy machine they are scheduling, not distance.
fn differs_materially(reported: Duration, measured: Duration) -> bool {
    reported.abs_diff(measured) > (reported / 4).max(Duration::from_millis(5))
}
