//! What this member knows about each peer in addition to the membership: its release, and the state of the link to it.

use std::collections::BTreeMap;
use std::time::Duration;

use metrics::Metrics;
use protocol::{Level, MemberId};

/// The version that a member runs, and the highest feature level that the member lets the cluster reach.
pub struct Release {
    pub name: String,
    pub offered: Level,
}

/// The name and last known release of each member, including this one, and the round trip of each link that is up.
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

    /// Replaces the list of members, and forgets the releases, links and gauges of the members that have left.
    pub fn set_peers(&mut self, peers: Vec<net::Peer>, metrics: &Metrics) {
        self.names = peers.into_iter().map(|peer| (peer.id, peer.name)).collect();
        self.round_trips.retain(|id, _| self.names.contains_key(id));
        self.releases.retain(|id, _| self.names.contains_key(id));
        metrics.peer_round_trip.reset();
        for (peer, round_trip) in self.round_trips.clone() {
            self.set_link(peer, Some(round_trip), metrics);
        }
        self.count_unreachable(metrics);
    }

    /// Records a link's round trip, or with `None` that the link is down.
    pub fn set_link(&mut self, peer: MemberId, round_trip: Option<Duration>, metrics: &Metrics) {
        let Some(name) = self.names.get(&peer) else { return };
        if let Some(round_trip) = round_trip {
            self.round_trips.insert(peer, round_trip);
            metrics.peer_round_trip.with_label_values(&[name]).set(round_trip.as_secs_f64());
        } else if self.round_trips.remove(&peer).is_some() {
            // Removing a gauge fails only if the gauge does not exist, which is harmless.
            let _ = metrics.peer_round_trip.remove_label_values(&[name]);
        }
        self.count_unreachable(metrics);
    }

    fn count_unreachable(&self, metrics: &Metrics) {
        metrics.unreachable_peers.set(self.names.len().saturating_sub(1 + self.round_trips.len()) as i64);
    }
}
