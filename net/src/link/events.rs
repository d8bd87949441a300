//! What the network reports to the member that runs it: decoded messages, and events about links.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use protocol::{Level, MemberId};
use quinn::Connection;
use serde::de::DeserializeOwned;

use super::Lane;
use super::frame::{self, PREFIX_BYTES};
use crate::refusal::{REFUSED, Refusal};

/// Every refusal is counted, but each reason is logged at most this often, so that outsiders cannot fill the log.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(10);

/// Something that has happened to a link, or in a handshake.
#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// A large message from `peer` is still arriving: its bytes keep coming, but it is not complete yet. This is
    /// reported at most once per [`SLOW_ARRIVAL`](protocol::replication::SLOW_ARRIVAL) for each lane.
    SlowArrival { peer: MemberId, lane: Lane },
    /// The link to `peer` works. This is reported for a new link, for a link that replaces another (whose last frames
    /// may be lost), for a silent link that has answered again, and when the round trip has changed.
    Up { peer: MemberId, round_trip: Duration },
    /// The release that a peer runs, and the highest feature level that it lets the cluster reach. This is reported
    /// just before `Up` for each new link.
    PeerRelease { peer: MemberId, release: String, offered: Level },
    /// A peer reports that another process runs as this member, at this member's registered address. This process is
    /// therefore a duplicate, and must stop.
    Duplicate,
    /// A link that was up has ended, perhaps because `set_peers` dropped the peer.
    Down { peer: MemberId },
    /// The peer has not acknowledged recent packets, so the link may be broken. `Up` or `Down` follows.
    Silent { peer: MemberId },
    /// A hint that the peer's process has exited: the peer has announced its shutdown, or a restarted process of the
    /// peer has made a new link.
    ProcessEnded { peer: MemberId },
    /// ICMP reports that the peer's port is closed, which hints that its process has exited. Anyone on the network can
    /// forge this report, so allow a live peer `round_trip` to show that it is still there.
    PortClosed { peer: MemberId, round_trip: Duration },
    /// A peer has presented a revoked certificate, so it gets no link or is losing its link. This may be reported
    /// repeatedly.
    Revoked { peer: MemberId },
    /// A peer with a member's certificate has sent this encoded membership, which is newer than ours. The same
    /// membership may be reported repeatedly.
    Membership(Bytes),
    /// A connection was refused or cut off. `reason` is one of [`REFUSAL_REASONS`](crate::REFUSAL_REASONS).
    Refused { reason: &'static str },
}

/// A callback that decodes the body of a frame and gives the message to the member. Boxing it saves the rest of the
/// crate from being generic over the message type.
type Deliver = dyn Fn(MemberId, &[u8]) -> Result<(), Refusal> + Send + Sync;

/// Passes messages and events to the member, by calling the two callbacks that were given to `Network::start`. There is
/// no queue in between.
pub(crate) struct EventSender {
    deliver: Box<Deliver>,
    on_event: Box<dyn Fn(Event) + Send + Sync>,
    /// When each reason for a refusal was last logged.
    refusals_logged: Mutex<BTreeMap<&'static str, Instant>>,
}

impl EventSender {
    pub fn new<M: DeserializeOwned>(
        on_message: impl Fn(MemberId, M, usize) + Send + Sync + 'static,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> Self {
        let deliver = move |from, body: &[u8]| {
            frame::decode(body).map(|message| on_message(from, message, PREFIX_BYTES + body.len()))
        };
        Self { deliver: Box::new(deliver), on_event: Box::new(on_event), refusals_logged: Mutex::default() }
    }

    pub fn send(&self, event: Event) {
        (self.on_event)(event);
    }

    /// Decodes the body of a frame, and gives the message to the member.
    pub fn deliver(&self, from: MemberId, body: &[u8]) -> Result<(), Refusal> {
        (self.deliver)(from, body)
    }

    /// Closes a connection, tells the other side why, and reports the refusal.
    pub fn refuse(&self, connection: &Connection, refusal: Refusal) {
        connection.close(REFUSED, refusal.wire_text.as_bytes());
        self.report_refusal(connection.remote_address(), refusal);
    }

    /// Counts a refusal, and logs it unless the same reason has been logged recently.
    pub fn report_refusal(&self, address: SocketAddr, refusal: Refusal) {
        match self.count_refusal(refusal) {
            true if Refusal::USUAL_AT_FIRST.contains(&refusal) => {
                tracing::info!(
                    %address,
                    "refused a peer connection for now; this is normal while a member joins, and needs no action \
                     unless it persists: {refusal}"
                );
            }
            true if refusal == Refusal::CERTIFICATE => {
                tracing::warn!(%address, "refused a peer connection: this member does not accept the peer's certificate: {refusal}");
            }
            true => tracing::warn!(%address, "refused a peer connection: {refusal}"),
            false => {}
        }
    }

    /// Sends [`Event::Refused`], and returns whether the caller should also log the refusal.
    pub fn count_refusal(&self, refusal: Refusal) -> bool {
        self.send(Event::Refused { reason: refusal.reason });
        let mut logged = self.refusals_logged.lock();
        let due = logged.get(refusal.reason).is_none_or(|last| last.elapsed() >= REFUSAL_LOG_INTERVAL);
        if due {
            logged.insert(refusal.reason, Instant::now());
        }
        due
    }
}
