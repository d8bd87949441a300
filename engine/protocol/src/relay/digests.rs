//! The gossip under the tree: digests that spread the link map, and tell a member who is ahead of it.

use std::collections::VecDeque;

use rand::Rng;

use super::Permutation;
use super::links::LinkMap;
use crate::view::View;
use crate::{Bitmap, MemberId, Time};

/// A member with no more live links than this hurries news to each: along a chain, one digest a heartbeat is slow.
const FEW_LINKS: usize = 8;

/// Links that go down within this many link timeouts of each other suggest a partition.
const RELATED_TIMEOUTS: u32 = 10;

/// A large cluster takes a while to make its links, and until then every member looks cut off. Spreading that news,
/// and relaying around it, would take the CPU that the handshakes need.
#[derive(Debug, Default)]
pub(super) struct LinkWarmup {
    connected: Bitmap,
    /// Set while links to peers not met before keep coming up.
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

#[derive(Debug)]
pub(super) struct Digests {
    permutation: Permutation,
    sent: Time,
    /// The state of the map when its news was last hurried, and how many neighbours have yet to hear it.
    seen_changes: u64,
    neighbours_to_update: usize,
    /// The last two different peers whose links went down.
    losses: VecDeque<(MemberId, Time)>,
    /// When to try every link at once, and when that was last done.
    sweep: Option<Time>,
    swept: Option<Time>,
    /// When a round last came, and when the map was last found changed.
    last_round: Option<Time>,
    map_changed: Time,
    /// Rounds arrive, every link works and the map is at rest, so digests have little to find.
    is_stable: bool,
}

impl Digests {
    pub fn new(view: &View, random: &mut impl Rng, now: Time) -> Self {
        let permutation = Permutation::new(view.others(), random);
        let (seen_changes, neighbours_to_update, losses, sweep, swept, last_round) = Default::default();
        Self { permutation, sent: now, seen_changes, neighbours_to_update, losses, sweep, swept, last_round, map_changed: now, is_stable: false }
    }

    pub fn on_round(&mut self, now: Time) {
        self.last_round = Some(now);
    }

    /// A dead link is only found by using it. One loss is likely a dead member; after two, all links are tried. A
    /// small cluster can afford that after one.
    pub fn on_link_down(&mut self, now: Time, peer: MemberId, view: &View) {
        let timeout = view.settings.link_timeout;
        self.losses.retain(|&(earlier, when)| earlier != peer && now - when < timeout * RELATED_TIMEOUTS);
        self.losses.push_front((peer, now));
        self.losses.truncate(2);
        if self.losses.len() == 2 || (view.settings.fast_failover && view.others().len() <= FEW_LINKS) {
            self.sweep.get_or_insert(self.swept.map_or(now, |swept| swept + timeout * 2));
        }
    }

    fn has_urgent_changes(&self, map: &LinkMap, view: &View) -> bool {
        let links = map.neighbours().len();
        links <= FEW_LINKS
            && links + 1 < view.membership.members().len()
            && (self.neighbours_to_update > 0 || map.changes() != self.seen_changes)
    }

    pub fn due(&self, warmup: &LinkWarmup, map: &LinkMap, view: &View) -> Time {
        let next = self.sent
            + if warmup.until.is_none() && self.has_urgent_changes(map, view) {
                view.settings.heartbeat / 10
            } else if self.is_stable && map.changes() == self.seen_changes {
                view.settings.election_timeout
            } else {
                view.settings.heartbeat
            };
        self.sweep.map_or(next, |sweep| sweep.min(next))
    }

    /// Who gets a digest now.
    pub fn next_recipients(&mut self, now: Time, map: &LinkMap, view: &View) -> Vec<MemberId> {
        self.sent = now;
        if std::mem::replace(&mut self.seen_changes, map.changes()) != map.changes() {
            (self.neighbours_to_update, self.map_changed) = (map.neighbours().len(), now);
        }
        self.is_stable = self.last_round.is_some_and(|last_round| now - last_round < view.settings.heartbeat * 2)
            && now - self.map_changed >= view.settings.election_timeout
            && map.all_work();
        self.neighbours_to_update = self.neighbours_to_update.saturating_sub(1);
        if self.sweep.take_if(|sweep| *sweep <= now).is_some() {
            self.swept = Some(now);
            return map.neighbours().collect();
        }
        self.permutation.next_where(|peer| map.is_up(peer)).into_iter().collect()
    }
}
