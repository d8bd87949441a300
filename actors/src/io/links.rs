//! Joins the actors to the network, and counts what passes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use metrics::{IntCounter, IntCounterVec, Metrics};
use net::{Frame, Network};
use parking_lot::Mutex;
use protocol::message::Lane;
use protocol::{Effect, Level, MemberId, Message, relay, replication};

use crate::host::wiring::Mailboxes;
use crate::io::timers::TimerCheck;
use crate::node::{Ending, Shared};

pub struct Links {
    pub network: Network,
    sent: Traffic,
    dropped: IntCounter,
}

/// Messages and bytes by kind. It keeps each kind's counters, as looking them up costs more than a hop.
struct Traffic {
    messages: IntCounterVec,
    bytes: IntCounterVec,
    kinds: Mutex<Vec<(&'static str, IntCounter, IntCounter)>>,
}

impl Traffic {
    fn new(messages: &IntCounterVec, bytes: &IntCounterVec) -> Self {
        Self { messages: messages.clone(), bytes: bytes.clone(), kinds: Mutex::default() }
    }

    fn count(&self, kind: &'static str, messages: usize, bytes_each: usize) {
        let mut kinds = self.kinds.lock();
        let place = kinds.iter().position(|(known, ..)| *known == kind).unwrap_or_else(|| {
            kinds.push((kind, self.messages.with_label_values(&[kind]), self.bytes.with_label_values(&[kind])));
            kinds.len() - 1
        });
        kinds[place].1.inc_by(messages as u64);
        kinds[place].2.inc_by((messages * bytes_each) as u64);
    }
}

/// What a member runs, and the highest feature level that it lets the cluster reach.
pub struct Release {
    pub name: String,
    pub offered: Level,
}

/// The peers' names and last known releases, and the round trips of the links that are up. It includes this member.
#[derive(Default)]
pub struct Directory {
    names: BTreeMap<MemberId, String>,
    releases: BTreeMap<MemberId, Release>,
    round_trips: BTreeMap<MemberId, Duration>,
}

impl Directory {
    pub fn name(&self, member: MemberId) -> String {
        self.names.get(&member).cloned().unwrap_or_else(|| format!("member {member}"))
    }

    pub fn names(&self, members: &[MemberId]) -> String {
        members.iter().map(|&member| self.name(member)).collect::<Vec<_>>().join(", ")
    }

    pub fn release(&self, member: MemberId) -> Option<&Release> {
        self.releases.get(&member)
    }

    pub fn set_release(&mut self, member: MemberId, release: Release) {
        self.releases.insert(member, release);
    }

    pub fn round_trip(&self, member: MemberId) -> Option<Duration> {
        self.round_trips.get(&member).copied()
    }

    pub fn is_linked(&self, member: MemberId) -> bool {
        self.round_trips.contains_key(&member)
    }

    pub fn set_peers(&mut self, peers: Vec<net::Peer>, metrics: &Metrics) {
        self.names = peers.into_iter().map(|peer| (peer.id, peer.name)).collect();
        self.round_trips.retain(|id, _| self.names.contains_key(id));
        self.releases.retain(|id, _| self.names.contains_key(id));
        metrics.peer_round_trip.reset();
        self.round_trips
            .clone()
            .into_iter()
            .for_each(|(peer, round_trip)| self.set_link(peer, Some(round_trip), metrics));
        self.count_unreachable(metrics);
    }

    fn set_link(&mut self, peer: MemberId, round_trip: Option<Duration>, metrics: &Metrics) {
        let Some(name) = self.names.get(&peer) else { return };
        if let Some(round_trip) = round_trip {
            self.round_trips.insert(peer, round_trip);
            metrics.peer_round_trip.with_label_values(&[name]).set(round_trip.as_secs_f64());
        } else if self.round_trips.remove(&peer).is_some() {
            // It fails only if there is no such series.
            let _ = metrics.peer_round_trip.remove_label_values(&[name]);
        }
        self.count_unreachable(metrics);
    }

    fn count_unreachable(&self, metrics: &Metrics) {
        metrics.unreachable_peers.set(self.names.len().saturating_sub(1 + self.round_trips.len()) as i64);
    }
}

impl Links {
    pub fn start(
        options: net::Options,
        timers: TimerCheck,
        mailboxes: Mailboxes,
        shared: Arc<Shared>,
        metrics: Arc<Metrics>,
    ) -> Result<Self, net::Error> {
        let sent = Traffic::new(&metrics.messages_sent, &metrics.bytes_sent);
        let received = Traffic::new(&metrics.messages_received, &metrics.bytes_received);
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
                mailboxes.post(Effect::Relay(relay::Input::Link(peer, round_trip)));
                shared.directory.lock().set_link(peer, round_trip, &metrics);
            }
        };
        let network = Network::start(options, move |event: net::Event<Message>| match event {
            net::Event::Message { from, message, bytes } => {
                received.count(message.kind(), 1, bytes);
                mailboxes.post(Effect::deliver(from, message));
            }
            net::Event::Membership(content) => match rmp_serde::from_slice(&content) {
                Ok(membership) => mailboxes.post(Effect::Replication(replication::Input::PeerMembership(membership))),
                Err(error) => tracing::warn!("a peer sent an unreadable list of members: {error}"),
            },
            net::Event::Refused { reason } => {
                metrics.peer_refusals.with_label_values(&[reason]).inc();
                shared.health.on_refusal(reason);
            }
            net::Event::Met { peer, release, offered } => {
                shared.directory.lock().set_release(peer, Release { name: release, offered });
            }
            net::Event::Twin => shared.end(Ending::Twin),
            net::Event::Up { peer, round_trip } => on_link(peer, Some(round_trip)),
            net::Event::Down { peer } => on_link(peer, None),
        })?;
        Ok(Self { network, sent, dropped })
    }

    pub fn transmit(&self, to: &[MemberId], message: &Message) {
        let lane = match message.lane() {
            Lane::Control => net::Lane::Control,
            Lane::Entries => net::Lane::Entries,
            Lane::Bulk => net::Lane::Bulk,
        };
        let mut queued = 0;
        match Frame::encode(message) {
            Ok(frame) => {
                queued = to.iter().filter(|&&peer| self.network.send(peer, lane, frame.clone())).count();
                self.sent.count(message.kind(), queued, frame.len());
            }
            Err(error) => tracing::error!("cannot send a message of kind {}: {error}", message.kind()),
        }
        self.dropped.inc_by((to.len() - queued) as u64);
    }
}
