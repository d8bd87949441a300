//! Finds the members that keep answering rounds slowly, though never so late that the planner would blame them at once.
//!
//! A relay delays the answers of its whole subtree, so a few slow relays would set the pace of the cluster. As leaves
//! they delay only their own.

use std::collections::BTreeMap;
use std::time::Duration;

use super::links::LinkMap;
use crate::MemberId;
use crate::view::View;

/// A member is slow after this many slow periods in a row, and no longer after this many quick ones. Commit measures in
/// periods of half an election timeout.
const SLOW_PERIODS: u32 = 4;
const QUICK_PERIODS: u32 = 20;

/// A period is slow if the member took over this many times the expected delay, and a tenth of a heartbeat more.
const SLOW_FACTOR: u32 = 3;

/// The wait between two trials doubles up to this often.
const MAX_TRIAL_DOUBLINGS: u32 = 7;

#[derive(Clone, Copy, Debug, Default)]
struct Pace {
    is_slow: bool,
    /// How many periods in a row have said otherwise.
    opposite_periods: u32,
}

/// If every child of the leader is slow, no answer is quick enough to show that. The leader then tries another member in
/// the place of one of them. Where that is no quicker, as when all members are short of CPU, the trials become rare.
#[derive(Debug, Default)]
struct Trials {
    made: u32,
    /// How many periods in a row have had no quick answer since the last trial, and how many in a row have had one.
    slow_periods: u32,
    quick_periods: u32,
}

impl Trials {
    /// Returns whether a trial is due.
    fn on_period(&mut self, is_all_slow: bool) -> bool {
        (self.slow_periods, self.quick_periods) =
            if is_all_slow { (self.slow_periods + 1, 0) } else { (0, self.quick_periods.saturating_add(1)) };
        if self.quick_periods >= QUICK_PERIODS {
            self.made = 0;
        }
        let is_due = self.slow_periods >= SLOW_PERIODS << self.made.saturating_sub(2).min(MAX_TRIAL_DOUBLINGS);
        if is_due {
            (self.made, self.slow_periods) = (self.made.saturating_add(1), 0);
        }
        is_due
    }
}

#[derive(Debug, Default)]
pub(super) struct Slowness {
    paces: BTreeMap<MemberId, Pace>,
    trials: Trials,
}

/// The members that must no longer relay.
#[derive(Debug, Default)]
pub(super) struct Findings {
    pub slow: Vec<MemberId>,
    /// This one is replaced only as a trial.
    pub on_trial: Option<MemberId>,
}

impl Slowness {
    pub fn is_slow(&self, member: MemberId) -> bool {
        self.paces.get(&member).is_some_and(|pace| pace.is_slow)
    }

    pub fn on_membership(&mut self, view: &View) {
        self.paces.retain(|&id, _| view.membership.member(id).is_some());
    }

    /// Takes the mean delays of one period, in a tree with these edges.
    ///
    /// A member's answers pass through its parent, so it is expected to take as long as that parent, or as the quickest
    /// member. The round trip to its zone comes on top.
    pub fn classify(
        &mut self,
        delays: &BTreeMap<MemberId, Duration>,
        edges: &[(MemberId, MemberId)],
        map: &LinkMap,
        view: &View,
    ) -> Findings {
        let quickest = delays.values().copied().min().unwrap_or_default();
        // The round trip to a member that stalls is itself too long, so the shortest into its zone stands for it.
        let into_zone = |member| {
            let zone = map.neighbours().filter(|&peer| view.membership.share_zone(peer, member));
            zone.filter_map(|peer| map.round_trip(peer)).min().unwrap_or_default()
        };
        // If most members are slow then that is the cluster's pace, and the few others could not relay for them all.
        let slow = self.paces.values().filter(|pace| pace.is_slow).count();
        let mut slots_left = (view.membership.members().len().saturating_sub(1) / 2).saturating_sub(slow);
        let mut found = Findings::default();
        for &(parent, child) in edges {
            let Some(&delay) = delays.get(&child) else { continue };
            let crossing = if view.membership.share_zone(parent, child) { Duration::ZERO } else { into_zone(child) };
            let expected = delays.get(&parent).copied().unwrap_or(quickest) + crossing;
            let was_slow = delay > expected * SLOW_FACTOR + view.settings.heartbeat / 10;
            let pace = self.paces.entry(child).or_default();
            pace.opposite_periods = if was_slow == pace.is_slow { 0 } else { pace.opposite_periods.saturating_add(1) };
            if pace.is_slow && pace.opposite_periods >= QUICK_PERIODS {
                *pace = Pace::default();
            } else if !pace.is_slow && pace.opposite_periods >= SLOW_PERIODS && slots_left > 0 {
                (*pace, slots_left) = (Pace { is_slow: true, opposite_periods: 0 }, slots_left - 1);
                found.slow.push(child);
            }
        }
        // A sound relay reports within a round trip and the fifth of a heartbeat that it may wait for its children.
        let top = edges.iter().filter(|(parent, _)| *parent == view.me);
        let mut top = top.filter_map(|&(_, child)| Some((*delays.get(&child)?, child)));
        let relays = |member| edges.iter().any(|&(parent, _)| parent == member);
        let slowest = top.clone().filter(|&(_, child)| relays(child) && !self.is_slow(child)).max();
        let is_all_slow =
            top.all(|(delay, child)| delay > into_zone(child) * SLOW_FACTOR + view.settings.heartbeat / 4);
        if self.trials.on_period(is_all_slow && slowest.is_some())
            && let Some((_, relay)) = slowest.filter(|_| slots_left > 0)
        {
            self.paces.insert(relay, Pace { is_slow: true, opposite_periods: 0 });
            found.on_trial = Some(relay);
        }
        found
    }
}
