//! Finds the members that keep answering rounds slowly, though never so late that the planner would blame them at once.
//!
//! A relay delays the answers of its whole subtree, so a few slow relays would set the pace of the cluster. As leaves
//! they delay only their own.

use std::collections::BTreeMap;
use std::time::Duration;

use super::links::LinkMap;
use crate::MemberId;
use crate::member::View;

/// A member is slow after this many slow periods in a row, and no longer after this many quick ones. Commit measures in
/// periods of half an election timeout.
const SLOW_PERIODS: u32 = 4;
const QUICK_PERIODS: u32 = 20;

/// A period is slow if the member took over this many times the expected delay, and a tenth of a heartbeat more.
const SLOW_FACTOR: u32 = 3;

#[derive(Clone, Copy, Debug, Default)]
struct Pace {
    is_slow: bool,
    /// How many periods in a row have said otherwise.
    contrary: u32,
}

#[derive(Debug, Default)]
pub(super) struct Slowness(BTreeMap<MemberId, Pace>);

impl Slowness {
    pub fn is_slow(&self, member: MemberId) -> bool {
        self.0.get(&member).is_some_and(|pace| pace.is_slow)
    }

    pub fn on_membership(&mut self, view: &View) {
        self.0.retain(|&id, _| view.membership.member(id).is_some());
    }

    /// Takes the mean delays of one period, in a tree with these edges. Returns the members that have just become slow.
    ///
    /// A member's answers pass through its parent, so it is expected to take as long as that parent, or as the quickest
    /// member. The round trip to its zone comes on top.
    pub fn judge(
        &mut self,
        delays: &BTreeMap<MemberId, Duration>,
        edges: &[(MemberId, MemberId)],
        map: &LinkMap,
        view: &View,
    ) -> Vec<MemberId> {
        let quickest = delays.values().copied().min().unwrap_or_default();
        // The round trip to a member that stalls is itself too long, so the shortest into its zone stands for it.
        let into_zone = |member| {
            let zone = map.neighbours().filter(|&peer| view.membership.share_zone(peer, member));
            zone.filter_map(|peer| map.round_trip(peer)).min().unwrap_or_default()
        };
        // If most members are slow then that is the cluster's pace, and the few others could not relay for them all.
        let slow = self.0.values().filter(|pace| pace.is_slow).count();
        let mut room = (view.membership.members().len().saturating_sub(1) / 2).saturating_sub(slow);
        let mut found = Vec::new();
        for &(parent, child) in edges {
            let Some(&delay) = delays.get(&child) else { continue };
            let crossing = if view.membership.share_zone(parent, child) { Duration::ZERO } else { into_zone(child) };
            let expected = delays.get(&parent).copied().unwrap_or(quickest) + crossing;
            let was_slow = delay > expected * SLOW_FACTOR + view.settings.heartbeat / 10;
            let pace = self.0.entry(child).or_default();
            pace.contrary = if was_slow == pace.is_slow { 0 } else { pace.contrary.saturating_add(1) };
            if pace.is_slow && pace.contrary >= QUICK_PERIODS {
                *pace = Pace::default();
            } else if !pace.is_slow && pace.contrary >= SLOW_PERIODS && room > 0 {
                (*pace, room) = (Pace { is_slow: true, contrary: 0 }, room - 1);
                found.push(child);
            }
        }
        found
    }
}
