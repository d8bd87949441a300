//! Connects the actors to the network. Incoming messages and link events are posted to the actors' mailboxes, outgoing
//! messages are encoded and queued, and both directions are counted in the metrics.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use metrics::{IntCounter, IntCounterVec};
use net::{Frame, Network};
use parking_lot::Mutex;
use protocol::{Effect, MemberId, Message, election, relay, replication};

use super::timers::TimerCheck;
use crate::shared::directory::Release;
use crate::shared::mailboxes::Mailboxes;
use crate::shared::state::Shared;

/// The actors' handle for sending messages to peers.
pub struct Links {
    pub network: Network,
    sent: MessageCounters,
    dropped: IntCounter,
    revoked: Arc<Revoked>,
}

/// The peers that have shown a revoked certificate, and have not linked with a valid one since. Relayed messages from
/// and to these peers are dropped, because a member that has not yet loaded the revocation list would still relay for
/// them.
type Revoked = Mutex<BTreeSet<MemberId>>;

/// Counts messages and their bytes by kind of message. The counters of each kind are cached, because looking them up by
/// label would cost more than passing the message to an actor.
struct MessageCounters {
    messages: IntCounterVec,
    bytes: IntCounterVec,
    kinds: Mutex<Vec<(&'static str, IntCounter, IntCounter)>>,
}

impl MessageCounters {
    fn new(messages: &IntCounterVec, bytes: &IntCounterVec) -> Self {
        Self { messages: messages.clone(), bytes: bytes.clone(), kinds: Mutex::default() }
    }

    fn count(&self, kind: &'static str, messages: usize, bytes_each: usize) {
        let mut kinds = self.kinds.lock();
        let position = kinds.iter().position(|(known, ..)| *known == kind).unwrap_or_else(|| {
            kinds.push((kind, self.messages.with_label_values(&[kind]), self.bytes.with_label_values(&[kind])));
            kinds.len() - 1
        });
        kinds[position].1.inc_by(messages as u64);
        kinds[position].2.inc_by((messages * bytes_each) as u64);
    }
}

impl Links {
    /// Starts the network, and routes all that it reports to the actors and the metrics.
    pub fn start(
        options: net::Options,
        timers: TimerCheck,
        mailboxes: Arc<Mailboxes>,
        shared: Arc<Shared>,
    ) -> Result<Self, net::Error> {
        let metrics = shared.metrics.clone();
        let sent = MessageCounters::new(&metrics.messages_sent, &metrics.bytes_sent);
        let received = MessageCounters::new(&metrics.messages_received, &metrics.bytes_received);
        let dropped = metrics.messages_dropped.clone();
        for reason in net::REFUSAL_REASONS {
            metrics.peer_refusals.with_label_values(&[reason]).reset();
        }
        let on_link = {
            let (mailboxes, shared, metrics) = (mailboxes.clone(), shared.clone(), metrics.clone());
            move |peer, round_trip| {
                if let Some(round_trip) = round_trip {
                    timers.on_round_trip(&shared.name(peer), round_trip);
                }
                mailboxes.relay.post(relay::Input::Link(peer, round_trip));
                shared.directory.lock().set_link(peer, round_trip, &metrics);
            }
        };
        let revoked = Arc::<Revoked>::default();
        let revoked_peers = revoked.clone();
        let on_message = {
            let (mailboxes, revoked, dropped) = (mailboxes.clone(), revoked.clone(), dropped.clone());
            move |from, message: Message, bytes| match message {
                Message::Relayed(relayed) if revoked.lock().contains(&relayed.origin) => dropped.inc(),
                message => {
                    received.count(message.kind(), 1, bytes);
                    mailboxes.deliver(Effect::deliver(from, message));
                }
            }
        };
        let network = Network::start(options, on_message, move |event| match event {
            net::Event::SlowArrival { peer, lane } => {
                mailboxes.replication.post(replication::Input::SlowArrival(peer, lane));
            }
            net::Event::Membership(content) => match rmp_serde::from_slice(&content) {
                Ok(membership) => mailboxes.replication.post(replication::Input::PeerMembership(membership)),
                Err(error) => tracing::warn!(
                    "ignored a membership from a peer's handshake, because it cannot be decoded; if this repeats, \
                     check whether the peer runs a newer release: {error}"
                ),
            },
            net::Event::Refused { reason } => {
                metrics.peer_refusals.with_label_values(&[reason]).inc();
                shared.health.on_refusal(reason);
            }
            net::Event::Revoked { peer } => _ = revoked_peers.lock().insert(peer),
            net::Event::PeerRelease { peer, release, offered } => {
                revoked_peers.lock().remove(&peer);
                shared.directory.lock().set_release(peer, Release { name: release, offered });
            }
            net::Event::Duplicate => shared.stop(protocol::StopReason::Duplicate),
            net::Event::Up { peer, round_trip } => on_link(peer, Some(round_trip)),
            net::Event::Down { peer } => on_link(peer, None),
            net::Event::Silent { peer } => {
                metrics.link_silences.inc();
                mailboxes.relay.post(relay::Input::Silent(peer));
            }
            net::Event::ProcessEnded { peer } => {
                mailboxes.election.post(election::Input::PeerMayBeDead(peer, Duration::ZERO))
            }
            net::Event::PortClosed { peer, round_trip } => {
                mailboxes.election.post(election::Input::PeerMayBeDead(peer, round_trip))
            }
        })?;
        Ok(Self { network, sent, dropped, revoked })
    }

    /// Encodes a message once, and queues it for each peer in `to`. A copy that cannot be queued is dropped and
    /// counted.
    pub fn transmit(&self, to: &[MemberId], message: &Message) {
        if let Message::Relayed(relayed) = message
            && relayed.to.iter().all(|member| self.revoked.lock().contains(member))
        {
            return self.dropped.inc_by(to.len() as u64);
        }
        let (lane, mut queued) = (message.lane(), 0);
        match Frame::encode(message) {
            Ok(frame) => {
                queued = to.iter().filter(|&&peer| self.network.send(peer, lane, frame.clone())).count();
                self.sent.count(message.kind(), queued, frame.len());
            }
            Err(error) => tracing::error!(
                "dropped a `{}` message to a peer, because it cannot be encoded; please report this as a bug: {error}",
                message.kind()
            ),
        }
        self.dropped.inc_by((to.len() - queued) as u64);
    }
}
