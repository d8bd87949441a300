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
pub(super) struct Meeting {
    met: Bitmap,
    /// Set while links to peers not met before keep coming up.
    pub until: Option<Time>,
}

impl Meeting {
    pub fn on_link_up(&mut self, now: Time, peer: MemberId, view: &View) {
        if !self.met.contains(peer) {
            self.met.insert(peer);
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
    hurried: u64,
    untold: usize,
    /// The last two different peers whose links went down.
    losses: VecDeque<(MemberId, Time)>,
    /// When to try every link at once, and when that was last done.
    sweep: Option<Time>,
    swept: Option<Time>,
    /// When a round last came, and when the map was last found changed.
    fed: Option<Time>,
    stirred: Time,
    /// Rounds arrive, every link works and the map is at rest, so digests have little to find.
    calm: bool,
}

impl Digests {
    pub fn new(view: &View, random: &mut impl Rng, now: Time) -> Self {
        let permutation = Permutation::new(view.others(), random);
        let (hurried, untold, losses, sweep, swept, fed) = Default::default();
        Self { permutation, sent: now, hurried, untold, losses, sweep, swept, fed, stirred: now, calm: false }
    }

    pub fn on_round(&mut self, now: Time) {
        self.fed = Some(now);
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

    fn has_news(&self, map: &LinkMap, view: &View) -> bool {
        let links = map.neighbours().len();
        links <= FEW_LINKS
            && links + 1 < view.membership.members().len()
            && (self.untold > 0 || map.changes() != self.hurried)
    }

    pub fn due(&self, meeting: &Meeting, map: &LinkMap, view: &View) -> Time {
        let next = self.sent
            + if meeting.until.is_none() && self.has_news(map, view) {
                view.settings.heartbeat / 10
            } else if self.calm && map.changes() == self.hurried {
                view.settings.election_timeout
            } else {
                view.settings.heartbeat
            };
        self.sweep.map_or(next, |sweep| sweep.min(next))
    }

    /// Who gets a digest now.
    pub fn take_turn(&mut self, now: Time, map: &LinkMap, view: &View) -> Vec<MemberId> {
        self.sent = now;
        if std::mem::replace(&mut self.hurried, map.changes()) != map.changes() {
            (self.untold, self.stirred) = (map.neighbours().len(), now);
        }
        self.calm = self.fed.is_some_and(|fed| now - fed < view.settings.heartbeat * 2)
            && now - self.stirred >= view.settings.election_timeout
            && map.all_work();
        self.untold = self.untold.saturating_sub(1);
        if self.sweep.take_if(|sweep| *sweep <= now).is_some() {
            self.swept = Some(now);
            return map.neighbours().collect();
        }
        self.permutation.next_where(|peer| map.is_up(peer)).into_iter().collect()
    }
}
