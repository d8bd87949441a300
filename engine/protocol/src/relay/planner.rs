//! Maintains the leader's tree. It finds the members that delay rounds, and decides when to build a new tree.
//!
//! A member that is late in reporting a round becomes a *suspect*, and new trees make it a leaf. A broken tree is
//! replaced at once. Two rules keep the tree from flapping: a working tree is replaced only by a cheaper one, and a
//! member stays a suspect for longer each time that it is late.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::links::LinkMap;
use super::slowness::Slowness;
use super::tree::{LinkQuality, Tree};
use super::{Effects, Event};
use crate::mail::commit::ProgressVector;
use crate::message::Subtree;
use crate::view::View;
use crate::{Index, MemberId, Round, Time};

const MAX_PROGRESS_RECORDS: usize = 256;
/// A member that is late in acknowledging a round is kept as a leaf of the tree for a while. That time doubles with
/// each repeat, at most this many times.
const MAX_DOUBLINGS: u32 = 6;
/// A member that is late in acknowledging a round for the first time is a suspect for this many election timeouts, and
/// new trees make it a leaf. Each repeat doubles that time.
const SUSPECT_TIMEOUTS: u32 = 5;

/// A member is taken to be dead when this many members report their link to it as down. A cluster of up to
/// [`SMALL_CLUSTER`] members needs one more report, because there the member may be alive behind a partition that has
/// left it a single link.
const LOST_BY_MANY: usize = 3;
const SMALL_CLUSTER: usize = 9;

/// The leader's log index and round at one moment. A member that has not reached both within the allowed delay is late.
#[derive(Clone, Copy, Debug)]
struct LeaderProgress {
    time: Time,
    index: Index,
    round: Round,
}

/// The record of one member's lateness.
#[derive(Debug, Default)]
struct Suspicion {
    /// How many times the member has been found late, up to [`MAX_DOUBLINGS`]. A long time without lateness resets the
    /// count.
    times_late: u32,
    last_late: Time,
    /// Until this time the member is a suspect, which means that new trees make it a leaf.
    until: Time,
    /// The parents under which the member failed to answer. New trees avoid those edges, because the link may be at
    /// fault.
    parents: Vec<MemberId>,
}

/// The leader's current tree, and what the leader has observed about the members in it.
#[derive(Debug)]
pub(super) struct TreePlanner {
    tree: Tree,
    /// The leader's recent progress, the oldest first.
    leader_progress: VecDeque<LeaderProgress>,
    suspicions: BTreeMap<MemberId, Suspicion>,
    slowness: Slowness,
    /// Whether a slow relay has been found since the last call of [`Self::inspect`].
    has_slow_relay: bool,
    /// When a tree was last computed, with the link map's change counter and the number of suspects at that time.
    grown: (Time, u64, usize),
}

/// The planner's knowledge of links and members at one moment, from which a tree is built.
struct Conditions<'a> {
    now: Time,
    map: &'a LinkMap,
    suspicions: &'a BTreeMap<MemberId, Suspicion>,
    slowness: &'a Slowness,
}

impl Conditions<'_> {
    /// The record of the times that `member` was late with a round, if new trees must still make it a leaf because of
    /// them.
    fn suspicion(&self, member: MemberId) -> Option<&Suspicion> {
        self.suspicions.get(&member).filter(|suspicion| self.now < suspicion.until)
    }

    fn suspects(&self) -> usize {
        self.suspicions.keys().filter(|&&member| self.suspicion(member).is_some()).count()
    }

    fn grow(&self, view: &View) -> Tree {
        Tree::grow(view.me, view.membership.members(), view.settings.fanout, self)
    }
}

impl LinkQuality for Conditions<'_> {
    fn works(&self, parent: MemberId, child: MemberId) -> bool {
        self.map.works(parent, child)
    }

    fn is_poor(&self, parent: MemberId, child: MemberId) -> bool {
        self.map.is_slow(parent, child)
            || self.suspicion(child).is_some_and(|suspicion| suspicion.parents.contains(&parent))
    }

    fn is_suspect(&self, member: MemberId) -> bool {
        self.suspicion(member).is_some() || self.slowness.is_slow(member)
    }
}

impl TreePlanner {
    /// Builds the first tree of a term. The previous leader starts as a suspect, and so as a leaf, because it has most
    /// likely failed or is stopping.
    pub fn new(now: Time, last_leader: Option<MemberId>, map: &LinkMap, view: &View) -> Self {
        let until = now + view.settings.election_timeout * SUSPECT_TIMEOUTS;
        let suspicions = last_leader.into_iter().map(|id| (id, Suspicion { until, ..Suspicion::default() })).collect();
        let slowness = Slowness::default();
        let conditions = Conditions { now, map, suspicions: &suspicions, slowness: &slowness };
        let (tree, grown) = (conditions.grow(view), (now, map.changes(), conditions.suspects()));
        Self { tree, leader_progress: VecDeque::new(), suspicions, slowness, has_slow_relay: false, grown }
    }

    pub fn on_membership(&mut self, now: Time, map: &LinkMap, view: &View, out: &mut Effects) {
        self.suspicions.retain(|&id, _| view.membership.member(id).is_some());
        self.slowness.on_membership(view);
        let tree = Conditions { now, map, suspicions: &self.suspicions, slowness: &self.slowness }.grow(view);
        self.replace(tree, out);
    }

    fn replace(&mut self, tree: Tree, out: &mut Effects) {
        self.tree = tree;
        // Forget the leader's earlier progress, so that a member is not found late under its new parent for a delay in
        // the old tree.
        self.leader_progress.clear();
        out.event(Event::TreeChanged);
    }

    /// Takes each member's mean delay in acknowledging rounds, which Commit sends twice in an election timeout. If a
    /// relay turns out to be slow, the next call of [`Self::inspect`] replaces the tree.
    pub fn on_delays(&mut self, delays: &BTreeMap<MemberId, Duration>, map: &LinkMap, view: &View, out: &mut Effects) {
        let found = self.slowness.classify(delays, &self.tree.edges, map, view);
        self.has_slow_relay |= found.on_trial.is_some();
        for member in found.slow {
            if self.tree.edges.iter().any(|&(parent, _)| parent == member) {
                self.has_slow_relay = true;
                out.event(Event::SlowRelay(member));
            }
        }
    }

    /// The whole tree below the leader, in the form that a round carries.
    pub fn below_leader(&self) -> &Subtree {
        &self.tree.below_root
    }

    /// The head of the zone that the member `zone_of` is in. The head is the member through which the tree first enters
    /// that zone.
    pub fn head(&self, zone_of: MemberId, view: &View) -> Option<MemberId> {
        self.tree.edges.iter().map(|&(_, child)| child).find(|&child| view.membership.share_zone(child, zone_of))
    }

    /// Whether every follower in the tree is a direct child of the leader.
    pub fn is_star(&self) -> bool {
        self.tree.edges.windows(2).all(|pair| pair[0].0 == pair[1].0)
    }

    /// Checks the tree against the members' progress and the link map, and replaces it if it is broken or if a cheaper
    /// tree exists. Returns whether the tree was replaced.
    pub fn inspect(
        &mut self,
        now: Time,
        progress_vector: &ProgressVector,
        commit_time: Duration,
        map: &LinkMap,
        view: &View,
        out: &mut Effects,
    ) -> bool {
        let allowed_delay = view.settings.heartbeat * 2 + (commit_time * 3).max(map.usual_round_trip() * 2);
        let has_slow_relay = std::mem::take(&mut self.has_slow_relay);
        let found_late = self
            .overdue_progress(now, progress_vector, allowed_delay, view)
            .is_some_and(|expected| self.suspect_late_members(now, expected, progress_vector, allowed_delay, view));
        let conditions = Conditions { now, map, suspicions: &self.suspicions, slowness: &self.slowness };
        let (grown, changes, suspects) = self.grown;
        let map_changed = changes != map.changes();
        let many = LOST_BY_MANY + usize::from(view.membership.members().len() <= SMALL_CLUSTER);
        // A leaf that is probably dead causes at most one new tree in each link timeout.
        let can_wait = |child| {
            now - grown < view.settings.link_timeout
                && map.lost_by(child) >= many
                && self.tree.edges.iter().all(|&(parent, _)| parent != child)
        };
        let failing = |&(parent, child): &(MemberId, MemberId)| {
            (!map.works(parent, child) || map.is_slow(parent, child)) && !can_wait(child)
        };
        let broken = found_late || has_slow_relay || (map_changed && self.tree.edges.iter().any(failing));
        let incomplete = self.tree.edges.len() + 1 < view.membership.members().len();
        let may_optimize = now - grown >= view.settings.election_timeout * 2;
        if !(broken
            || (map_changed && incomplete)
            || (may_optimize && (map_changed || suspects != conditions.suspects())))
        {
            return false;
        }
        let tree = conditions.grow(view);
        self.grown = (now, map.changes(), conditions.suspects());
        if tree.edges == self.tree.edges || !(broken || tree.cost < self.tree.cost) {
            return false;
        }
        self.replace(tree, out);
        true
    }

    /// Records the leader's current log index and round. Returns the newest such record that is at least
    /// `allowed_delay` old: a member that has not reached that record is late.
    ///
    /// The two newest records are never returned, because after a pause of the leader they can be old although no
    /// member has had time to answer.
    fn overdue_progress(
        &mut self,
        now: Time,
        progress_vector: &ProgressVector,
        allowed_delay: Duration,
        view: &View,
    ) -> Option<LeaderProgress> {
        let (index, round) = progress_vector.of(view.me);
        self.leader_progress.push_back(LeaderProgress { time: now, index, round });
        let overdue =
            self.leader_progress.iter().rev().skip(2).find(|record| now - record.time >= allowed_delay).copied();
        while self.leader_progress.len() > MAX_PROGRESS_RECORDS
            || self.leader_progress.front().zip(overdue).is_some_and(|(first, record)| first.time < record.time)
        {
            self.leader_progress.pop_front();
        }
        overdue
    }

    /// Finds each member that has not reached the leader's progress at `expected` although its parent has, and makes
    /// it a suspect, so that new trees use it as a leaf. Returns whether any member became a suspect, or had its time
    /// as one extended.
    fn suspect_late_members(
        &mut self,
        now: Time,
        expected: LeaderProgress,
        progress_vector: &ProgressVector,
        allowed_delay: Duration,
        view: &View,
    ) -> bool {
        let silent = |member| progress_vector.of(member).1 < expected.round;
        let behind = |member| progress_vector.of(member).0 < expected.index;
        let relays = |member| self.tree.edges.iter().any(|&(parent, _)| parent == member);
        let mut found_late = false;
        for &(parent, child) in &self.tree.edges {
            // A member that acknowledges rounds but is behind on syncing is suspected only if it is a relay. As a leaf
            // it delays no other member.
            if silent(parent) || !(silent(child) || (behind(child) && !behind(parent) && relays(child))) {
                continue;
            }
            let suspicion_time =
                |times_late: u32| view.settings.election_timeout * SUSPECT_TIMEOUTS * (1 << times_late);
            let suspicion = self.suspicions.entry(child).or_default();
            if now >= suspicion.until + suspicion_time(suspicion.times_late) {
                suspicion.times_late = 0;
            }
            if now >= suspicion.until {
                suspicion.parents.clear();
            } else if now - suspicion.last_late < allowed_delay * (1 << suspicion.times_late) / 2 {
                // Renew a suspicion less often each time, so that a dead member is not constantly moved from parent to
                // parent.
                continue;
            }
            (suspicion.last_late, suspicion.until) = (now, now + suspicion_time(suspicion.times_late));
            suspicion.times_late = MAX_DOUBLINGS.min(suspicion.times_late + 1);
            if silent(child) && !suspicion.parents.contains(&parent) {
                suspicion.parents.push(parent);
            }
            found_late = true;
        }
        found_late
    }
}
