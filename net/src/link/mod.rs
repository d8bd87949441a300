//! A link is one established QUIC connection to a peer. It carries messages on three streams, called lanes, and as
//! datagrams. Each lane has a bounded queue, a writer task and a reader task. A link knows nothing of other peers, and
//! reports all that happens through its [`EventSender`].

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
pub use protocol::message::Lane;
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

/// A reader yields to other tasks after this many messages, or after `BYTES_PER_TURN` bytes, so that the actors that
/// consume the messages can keep up.
const MESSAGES_PER_TURN: usize = 32;
const BYTES_PER_TURN: usize = 256 << 10;
/// Each queued frame counts as this many bytes more than its size, so that the number of tiny frames is bounded too.
const FRAME_OVERHEAD_BYTES: usize = 128;
/// A change in the round trip is reported at most this often.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// How often [`Link::answers_probe`] checks for the acknowledgement.
const ANSWER_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// The lanes that are QUIC streams, from the highest priority to the lowest. Frames keep their order within a stream,
/// but not between streams. `lane as usize` must equal the lane's position in this array.
const STREAM_LANES: [Lane; LANES] = [Lane::Control, Lane::Entries, Lane::Bulk];

/// How many bytes may wait in the queue of a stream. An empty queue accepts a frame of any size, so that even the
/// largest frame can use every stream.
fn queue_limit(lane: Lane) -> usize {
    if lane == Lane::Control { 4 << 20 } else { 12 << 20 }
}

/// The frames that wait to be written to one lane.
#[derive(Default)]
struct Queue {
    frames: Mutex<Vec<Bytes>>,
    /// The size that counts against the queue's limit. It covers the frames in `frames` and those that the writer task
    /// has taken but not yet handed to QUIC, each with [`FRAME_OVERHEAD_BYTES`] added.
    cost: AtomicUsize,
    /// Wakes the writer task when a frame is added to the empty queue.
    filled: Notify,
}

/// What is known about whether the link works, and what was last reported about it.
struct Health {
    /// When the last write happened, or `None` if the peer has acknowledged everything that was written.
    unacknowledged: Option<Instant>,
    /// When the link was reported as silent because the peer had stopped acknowledging packets, or `None` if it is not
    /// silent.
    silent: Option<Instant>,
    reported_round_trip: Duration,
    reported_at: Instant,
}

/// What the process at the other end of a link said about itself in the handshake.
pub(crate) struct PeerProcess {
    /// Identifies one run of the peer's process. It changes when the peer restarts.
    pub run_id: u64,
    pub folder: Option<FolderId>,
    pub release: String,
    /// The highest feature level that the peer lets the cluster reach.
    pub offered: Level,
}

pub(crate) struct Link {
    pub peer: MemberId,
    /// A random number by which both ends know this link. It is set at the end of the handshake.
    pub number: OnceLock<u64>,
    pub process: PeerProcess,
    pub connection: Connection,
    /// When the peer's certificate was verified. A reload of the TLS files checks the certificate again as of this
    /// time.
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
        Arc::new(Self {
            peer,
            number: OnceLock::new(),
            process,
            connection,
            verified: UnixTime::now(),
            address_kind: address_kind.into(),
            queues: Default::default(),
            health: health.into(),
            events,
            watchdog,
        })
    }

    /// Whether the other end of this link is known to be the peer's registered address, its address in the config file,
    /// or neither.
    pub fn address_kind(&self) -> AddressKind {
        *self.address_kind.lock()
    }

    pub fn set_address_kind(&self, address_kind: AddressKind) {
        *self.address_kind.lock() = address_kind;
    }

    /// Sends a probe, and returns whether the process at the other end acknowledges a packet within `limit`.
    pub async fn answers_probe(&self, limit: Duration) -> bool {
        let probed_at = Instant::now();
        self.enqueue(Lane::Control, Frame::PROBE);
        while probed_at.elapsed() < limit && self.connection.close_reason().is_none() {
            if acknowledged(&self.connection) >= Some(probed_at) {
                return true;
            }
            tokio::time::sleep(ANSWER_POLL_INTERVAL).await;
        }
        false
    }

    /// Queues a frame on one of the [`STREAM_LANES`]. Returns false, and drops the frame, if the lane's queue is full.
    pub fn enqueue(&self, lane: Lane, frame: Frame) -> bool {
        let queue = &self.queues[lane as usize];
        let cost = frame.len() + FRAME_OVERHEAD_BYTES;
        let mut frames = queue.frames.lock();
        let queued = queue.cost.load(Ordering::Relaxed);
        if queued > 0 && queued + cost > queue_limit(lane) {
            return false;
        }
        queue.cost.fetch_add(cost, Ordering::Relaxed);
        frames.push(frame.0);
        if frames.len() == 1 {
            queue.filled.notify_one();
        }
        true
    }

    /// Sends a frame as a QUIC datagram, and returns false if it was dropped. If the frame is too large for a datagram,
    /// or the peer accepts no datagrams, the frame is queued on the reliable stream for control messages instead.
    pub fn send_datagram(self: &Arc<Self>, frame: Frame) -> bool {
        if self.connection.max_datagram_size().is_none_or(|limit| frame.len() > limit) {
            return self.enqueue(Lane::Control, frame);
        }
        self.await_acknowledgement();
        frame.len() <= self.connection.datagram_send_buffer_space()
            && self.connection.send_datagram(frame.0.slice(PREFIX_BYTES..)).is_ok()
    }

    /// Records the time of a write, and asks the watchdog to wait for the peer's acknowledgement. quinn sends packets
    /// on this same thread, so the packet is sent after the recorded time, and an acknowledgement of an earlier packet
    /// cannot be mistaken for its own.
    fn await_acknowledgement(self: &Arc<Self>) {
        if self.health.lock().unacknowledged.replace(Instant::now()).is_none() {
            self.watchdog.watch(self.clone());
        }
    }

    /// Reports the link as silent, so that the member routes messages around it. The link stays silent until the peer
    /// acknowledges a packet that is sent after this call.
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

    /// Updates the link's health from `acknowledged`, the send time of the newest packet that the peer has
    /// acknowledged. Returns true if there is nothing left to wait for, because all writes are acknowledged or the link
    /// is closed.
    ///
    /// Sends [`Event::Up`] if a silent link has answered, or if the round trip has changed. Only an acknowledgement can
    /// change the round trip, so no other code needs to check it.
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
        for lane in STREAM_LANES {
            match self.connection.open_uni().await {
                Ok(stream) => lanes.spawn(self.clone().write(lane, stream)),
                Err(cause) => return cause,
            };
        }
        lanes.spawn(self.clone().read_datagrams());
        // This loop cannot spawn readers without limit: QUIC limits the number of open streams, and the whole link is
        // closed as soon as any stream closes.
        loop {
            match self.connection.accept_uni().await {
                Ok(stream) => lanes.spawn(self.clone().read(stream)),
                Err(cause) => return cause,
            };
        }
    }

    /// Writes the lane's queued frames to its stream, until the link ends.
    async fn write(self: Arc<Self>, lane: Lane, mut stream: SendStream) {
        let queue = &self.queues[lane as usize];
        let mut batch = Vec::new();
        // Setting the priority fails only on a closed stream, and the first write then fails too.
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

    /// Reads frames from one of the peer's streams and delivers their messages, until the link ends. A frame that is
    /// too large or cannot be decoded closes the link.
    async fn read(self: Arc<Self>, mut stream: RecvStream) {
        let mut splitter = Splitter::default();
        let (mut messages, mut bytes) = (0, 0);
        // Every release opens its streams in the order of `STREAM_LANES`, so a stream's index gives its lane.
        let lane = STREAM_LANES.get(stream.id().index() as usize).copied().unwrap_or(Lane::Bulk);
        // When the incomplete frame began to arrive, or when it was last reported as slow.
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

    /// Closes the link because one of its streams has closed or failed. A link cannot work with a stream missing.
    fn end_lane(&self) {
        if self.connection.close_reason().is_none() {
            self.close("one of the link's QUIC streams has closed");
        }
    }
}

/// Whether the round trip has changed by enough to be reported: by more than a quarter, and by more than 5 ms. On a
/// busy machine, smaller changes come from scheduling and not from the network.
fn differs_materially(reported: Duration, measured: Duration) -> bool {
    reported.abs_diff(measured) > (reported / 4).max(Duration::from_millis(5))
}
