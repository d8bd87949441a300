//! Decides when this member sends a digest, and to which peer. A digest holds the sender's term, its commit index and a
//! checksum of its link map. Digests spread the link map, test each link in turn, and show a member which peers are
//! ahead of it. They belong to mode `tree`, and are not part of the gossip paper.

use std::collections::VecDeque;

use rand::Rng;

use super::Permutation;
use super::links::LinkMap;
use crate::view::View;
use crate::{Bitmap, MemberId, Time};

/// A member that has lost links, and has at most this many left, sends each change of the link map to all its
/// neighbours quickly. Along a chain of such members, the usual one digest in each heartbeat would spread a change too
/// slowly.
const FEW_LINKS: usize = 8;

/// Two links that go down within this many link timeouts of each other suggest a network partition.
const RELATED_TIMEOUTS: u32 = 10;

/// Tracks the period in which this member is still making its first connections. In a large cluster that takes a while,
/// and until it ends every member looks cut off. Spreading the link map and relaying around the missing links would use
/// the CPU that the handshakes need.
#[derive(Debug, Default)]
pub(super) struct LinkWarmup {
    /// The peers to which a link has been up at least once.
    connected: Bitmap,
    /// When the warm-up ends, or `None` outside it. Each first link to a peer extends the warm-up.
    pub until: Option<Time>,
}

impl LinkWarmup {
    pub fn on_link_up(&mut self, now: Time, peer: MemberId, view: &View) {
        if !self.connected.contains(peer) {
            self.connected.insert(peer);
            let members = view.membership.members().len() as u32;
            self.until = Some(now + view.settings.election_timeout * members.min(128) / 64);
        }
    }
}

/// The schedule of this member's digests.
#[derive(Debug, Default)]
pub(super) struct Digests {
    permutation: Permutation,
    /// When the latest digest was sent.
    sent: Time,
    /// The link map's change counter when the latest digest was sent.
    seen_changes: u64,
    /// How many more digests are needed before every neighbour has had one since the map last changed.
    neighbours_to_update: usize,
    /// The last two distinct peers whose links went down, with the time of each loss.
    losses: VecDeque<(MemberId, Time)>,
    /// When this member next sends a digest on every link at once, in order to find the links that are dead.
    next_test_of_all: Option<Time>,
    /// When this member last sent a digest on every link at once.
    last_test_of_all: Option<Time>,
    /// When this member last received or started a round.
    last_round: Option<Time>,
    /// When the link map was last found to have changed.
    map_changed: Time,
    /// Whether rounds are arriving, every link works, and the map has not changed for an election timeout. Digests then
    /// have little to find, and are sent less often.
    is_stable: bool,
}

impl Digests {
    pub fn new(view: &View, random: &mut impl Rng, now: Time) -> Self {
        let permutation = Permutation::new(view.others(), random);
        Self { permutation, sent: now, map_changed: now, ..Self::default() }
    }

    pub fn on_round(&mut self, now: Time) {
        self.last_round = Some(now);
    }

    /// Notes a lost link. If a network partition is likely, schedules a digest on every link, because a dead link is
    /// found only by using it. One lost link is probably a dead member, so this takes two. A small cluster with fast
    /// failover can afford to test every link after one loss.
    pub fn on_link_down(&mut self, now: Time, peer: MemberId, view: &View) {
        let timeout = view.settings.link_timeout;
        self.losses.retain(|&(earlier, when)| earlier != peer && now - when < timeout * RELATED_TIMEOUTS);
        self.losses.push_front((peer, now));
        self.losses.truncate(2);
        if self.losses.len() == 2 || (view.settings.fast_failover && view.others().len() <= FEW_LINKS) {
            self.next_test_of_all.get_or_insert(self.last_test_of_all.map_or(now, |last| last + timeout * 2));
        }
    }

    /// Whether this member is poorly connected and has changes of the map that some neighbour has not been sent.
    fn has_urgent_changes(&self, map: &LinkMap, view: &View) -> bool {
        let links = map.neighbours().len();
        links <= FEW_LINKS
            && links + 1 < view.membership.members().len()
            && (self.neighbours_to_update > 0 || map.changes() != self.seen_changes)
    }

    /// When the next digest is due, whether to one peer or to all.
    pub fn due(&self, warmup: &LinkWarmup, map: &LinkMap, view: &View) -> Time {
        let next = self.sent
            + if warmup.until.is_none() && self.has_urgent_changes(map, view) {
                view.settings.heartbeat / 10
            } else if self.is_stable && map.changes() == self.seen_changes {
                view.settings.election_timeout
            } else {
                view.settings.heartbeat
            };
        self.next_test_of_all.map_or(next, |due| due.min(next))
    }

    /// Returns the peers that get a digest now, and updates the schedule. If a test of all links is due, that is every
    /// neighbour. Otherwise it is the next connected peer of the permutation.
    pub fn next_recipients(&mut self, now: Time, map: &LinkMap, view: &View) -> Vec<MemberId> {
        self.sent = now;
        if std::mem::replace(&mut self.seen_changes, map.changes()) != map.changes() {
            (self.neighbours_to_update, self.map_changed) = (map.neighbours().len(), now);
        }
        self.is_stable = self.last_round.is_some_and(|last_round| now - last_round < view.settings.heartbeat * 2)
            && now - self.map_changed >= view.settings.election_timeout
            && map.all_work();
        self.neighbours_to_update = self.neighbours_to_update.saturating_sub(1);
        if self.next_test_of_all.take_if(|due| *due <= now).is_some() {
            self.last_test_of_all = Some(now);
            return map.neighbours().collect();
        }
        self.permutation.next_where(|peer| map.is_up(peer)).into_iter().collect()
    }
}
