//! The link map, which records the links of the cluster that are down or slow, and finds routes around them. Each
//! member writes one versioned row about its own links, and learns the other rows from its peers.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::mail::relay::Topology;
use crate::message::{LinkRow, Subtree};
use crate::view::View;
use crate::{Bitmap, MemberId};

#[derive(Debug)]
pub(super) struct LinkMap {
    me: MemberId,
    /// The round-trip time of each of this member's links that is up.
    round_trips: BTreeMap<MemberId, Duration>,
    /// The newest known row of each member, including this one.
    rows: BTreeMap<MemberId, LinkRow>,
    /// The first hop to each member that can be reached. This cache is cleared when the map changes, and is filled on
    /// demand.
    routes: Option<BTreeMap<MemberId, MemberId>>,
    changes: u64,
}

impl LinkMap {
    pub fn new(view: &View) -> Self {
        let mut map =
            Self { me: view.me, round_trips: BTreeMap::new(), rows: BTreeMap::new(), routes: None, changes: 0 };
        map.write_own_row(view);
        map
    }

    /// A counter that rises whenever the map changes.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn is_up(&self, peer: MemberId) -> bool {
        self.round_trips.contains_key(&peer)
    }

    /// The peers to which this member's direct link is up.
    pub fn neighbours(&self) -> impl ExactSizeIterator<Item = MemberId> + '_ {
        self.round_trips.keys().copied()
    }

    pub fn round_trip(&self, peer: MemberId) -> Option<Duration> {
        self.round_trips.get(&peer).copied()
    }

    pub fn on_membership(&mut self, view: &View) {
        self.rows.retain(|&id, _| id == view.me || view.membership.member(id).is_some());
        self.routes = None;
        self.changes += 1;
        self.write_own_row(view);
    }

    /// The median round-trip time of this member's links that are up.
    pub fn usual_round_trip(&self) -> Duration {
        let mut round_trips: Vec<Duration> = self.round_trips.values().copied().collect();
        round_trips.sort_unstable();
        round_trips.get(round_trips.len().saturating_sub(1) / 2).copied().unwrap_or_default()
    }

    /// Records that the link to `peer` is up with this round-trip time, or that it is down if the time is `None`.
    pub fn set_link(&mut self, peer: MemberId, round_trip: Option<Duration>, view: &View) {
        match round_trip {
            Some(round_trip) => self.round_trips.insert(peer, round_trip),
            None => self.round_trips.remove(&peer),
        };
        self.write_own_row(view);
    }

    /// Recomputes which of this member's links are down or slow, and raises the row's version if that has changed.
    fn write_own_row(&mut self, view: &View) {
        let old = self.rows.get(&self.me).cloned().unwrap_or_default();
        let usual = self.usual_round_trip();
        // A link becomes slow when its round trip exceeds twice the median plus one heartbeat. It recovers at twice the
        // median plus half a heartbeat. The gap between the two limits keeps a link from flapping.
        let limit = |peer| usual * 2 + view.settings.heartbeat / if old.slow.contains(peer) { 2 } else { 1 };
        let slow =
            self.round_trips.iter().filter(|&(&peer, &taken)| taken > limit(peer)).map(|(&peer, _)| peer).collect();
        let down = view.membership.others(self.me).filter(|&peer| !self.is_up(peer)).collect();
        let row = LinkRow { member: self.me, down, slow, ..old.clone() };
        if row != old {
            self.store(LinkRow { version: old.version.saturating_add(1), ..row });
        }
    }

    /// Puts the leader's tree into this member's row, so that other members can display it.
    pub fn set_tree(&mut self, tree: Subtree) {
        if let Some(own) = self.rows.get(&self.me).filter(|own| own.tree != tree) {
            self.store(LinkRow { version: own.version.saturating_add(1), tree, ..own.clone() });
        }
    }

    pub fn topology(&self, view: &View) -> Topology {
        let listed = |list: fn(&LinkRow) -> &Bitmap| {
            let pairs =
                self.rows.values().flat_map(|row| view.membership.others(row.member).map(move |peer| (row, peer)));
            pairs.filter(|(row, peer)| list(row).contains(*peer)).map(|(row, peer)| (row.member, peer)).collect()
        };
        let leader = view.leadership.leader.and_then(|leader| self.rows.get(&leader));
        let tree = leader.map(|row| row.tree.edges(row.member)).unwrap_or_default();
        Topology { tree, down: listed(|row| &row.down), slow: listed(|row| &row.slow) }
    }

    fn store(&mut self, row: LinkRow) {
        self.rows.insert(row.member, row);
        self.routes = None;
        self.changes += 1;
    }

    /// Stores each row that is newer than the known row of the same member.
    pub fn merge(&mut self, rows: &[LinkRow], view: &View) {
        for row in rows.iter().filter(|row| view.membership.member(row.member).is_some()) {
            match self.rows.get(&row.member) {
                // A peer holds a row that this member wrote before it restarted. Give this member's current row a
                // higher version, so that it replaces the old row everywhere.
                Some(own) if row.member == self.me && row.version >= own.version && row != own => {
                    self.store(LinkRow { version: row.version.saturating_add(1), ..own.clone() });
                }
                Some(known) if known.version >= row.version => {}
                _ => self.store(row.clone()),
            }
        }
    }

    /// The rows of this map that are missing from `theirs`, or that have an older version there.
    pub fn newer_than(&self, theirs: &[LinkRow]) -> Vec<LinkRow> {
        let versions: BTreeMap<MemberId, u64> = theirs.iter().map(|row| (row.member, row.version)).collect();
        self.rows.values().filter(|row| versions.get(&row.member) < Some(&row.version)).cloned().collect()
    }

    /// A checksum with which two members compare their maps. It covers the content of the rows as well as their
    /// versions, because a restarted member reuses version numbers.
    pub fn checksum(&self) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        for row in self.rows.values() {
            hasher.update(&row.member.0.to_le_bytes());
            hasher.update(&row.version.to_le_bytes());
            hasher.update(row.down.bytes());
            hasher.update(row.slow.bytes());
            hasher.update(&[row.tree.len() as u8]);
        }
        hasher.finalize()
    }

    /// Whether the row of either member has the other member in the set that `list` selects.
    fn either_lists(&self, one: MemberId, other: MemberId, list: impl Fn(&LinkRow) -> &Bitmap) -> bool {
        let lists = |owner, peer| self.rows.get(&owner).is_some_and(|row| list(row).contains(peer));
        lists(one, other) || lists(other, one)
    }

    /// Whether the link from `from` to `to` is believed to work. For a link from this member, its own observation
    /// decides. Any other link counts as working until one of its ends reports it as down.
    pub fn works(&self, from: MemberId, to: MemberId) -> bool {
        if from == self.me { self.is_up(to) } else { !self.either_lists(from, to, |row| &row.down) }
    }

    /// How many members report that their link to `member` is down.
    pub fn lost_by(&self, member: MemberId) -> usize {
        self.rows.values().filter(|row| row.down.contains(member)).count()
    }

    pub fn all_work(&self) -> bool {
        self.rows.values().all(|row| row.down.bytes().is_empty())
    }

    pub fn is_slow(&self, one: MemberId, other: MemberId) -> bool {
        self.either_lists(one, other, |row| &row.slow)
    }

    /// The first hop on a shortest route to the member `to`, or `None` if no route is known.
    pub fn route(&mut self, to: MemberId, view: &View) -> Option<MemberId> {
        if self.routes.is_none() {
            self.routes = Some(self.search(view));
        }
        self.routes.as_ref()?.get(&to).copied()
    }

    /// Finds the first hop to every reachable member by a breadth-first search. Among routes of equal length, it
    /// prefers the first hop with the shortest round trip.
    fn search(&self, view: &View) -> BTreeMap<MemberId, MemberId> {
        let (mut near, mut unreached): (Vec<_>, Vec<_>) =
            view.membership.others(self.me).partition(|&id| self.is_up(id));
        near.sort_by_key(|id| self.round_trips[id]);
        let mut frontier: VecDeque<(MemberId, MemberId)> = near.into_iter().map(|id| (id, id)).collect();
        let mut routes = BTreeMap::new();
        while let Some((member, first_hop)) = frontier.pop_front() {
            routes.insert(member, first_hop);
            frontier
                .extend(unreached.extract_if(.., |&mut next| self.works(member, next)).map(|next| (next, first_hop)));
        }
        routes
    }
}
