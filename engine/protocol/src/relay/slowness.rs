//! Finds the members that keep acknowledging rounds slowly, but never so late that the planner would take them for
//! failed.
//!
//! A relay delays the acknowledgements of its whole subtree, so a few slow relays would set the pace of the cluster. As
//! leaves, slow members delay only their own acknowledgements.

use std::collections::BTreeMap;
use std::time::Duration;

use super::links::LinkMap;
use crate::MemberId;
use crate::view::View;

/// A member counts as slow after this many slow periods in a row. Commit measures delays in periods of half an election
/// timeout.
const SLOW_PERIODS: u32 = 4;
/// A slow member counts as normal again after this many periods in a row in which it was quick. A period is half an
/// election timeout.
const QUICK_PERIODS: u32 = 20;

/// A period is slow for a member if its mean delay exceeds this many times the expected delay, plus a tenth of a
/// heartbeat.
const SLOW_FACTOR: u32 = 3;

/// The wait before the leader replaces another relay as an experiment doubles at most this many times. See [`Trials`].
const MAX_TRIAL_DOUBLINGS: u32 = 7;

/// Whether one member counts as slow, and how close that is to changing.
#[derive(Clone, Copy, Debug, Default)]
struct Pace {
    is_slow: bool,
    /// For how many periods in a row the member's measured delay has contradicted `is_slow`.
    opposite_periods: u32,
}

/// The schedule of trials. If every child of the leader is slow, there is no quick member to compare them with. The
/// leader then makes a trial: it replaces the slowest relay with another member, to see whether that helps. If it does
/// not, as when all members are short of CPU, the trials become rarer.
#[derive(Debug, Default)]
struct Trials {
    /// How many trials have been made since acknowledgements were last quick for [`QUICK_PERIODS`].
    made: u32,
    /// How many periods in a row all the leader's children have been slow, counted since the last trial.
    slow_periods: u32,
    /// For how many periods in a row the leader has had a quick child, or no relay left to replace.
    quick_periods: u32,
}

impl Trials {
    /// Counts one period, and returns whether a trial is due.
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

/// The leader's record of which members are slow.
#[derive(Debug, Default)]
pub(super) struct Slowness {
    paces: BTreeMap<MemberId, Pace>,
    trials: Trials,
}

/// The members that one period has newly marked as slow, and that should therefore become leaves.
#[derive(Debug, Default)]
pub(super) struct Findings {
    /// The members that were measured to be slow.
    pub slow: Vec<MemberId>,
    /// A relay that is made a leaf only as an experiment, because all the leader's children are slow. See [`Trials`].
    pub on_trial: Option<MemberId>,
}

impl Slowness {
    pub fn is_slow(&self, member: MemberId) -> bool {
        self.paces.get(&member).is_some_and(|pace| pace.is_slow)
    }

    pub fn on_membership(&mut self, view: &View) {
        self.paces.retain(|&id, _| view.membership.member(id).is_some());
    }

    /// Updates which members are slow, from their mean delays over one period in the tree with these edges.
    ///
    /// A member's acknowledgements pass through its parent, so it is expected to take as long as that parent. If the
    /// parent has no measured delay, as the leader has none, the quickest member's delay is used. If the parent is in
    /// another zone, the round trip to the member's zone is added.
    pub fn classify(
        &mut self,
        delays: &BTreeMap<MemberId, Duration>,
        edges: &[(MemberId, MemberId)],
        map: &LinkMap,
        view: &View,
    ) -> Findings {
        let quickest = delays.values().copied().min().unwrap_or_default();
        // Use the shortest round trip into the member's zone, because a member that stalls also inflates the round trip
        // that is measured to it.
        let into_zone = |member| {
            let zone = map.neighbours().filter(|&peer| view.membership.share_zone(peer, member));
            zone.filter_map(|peer| map.round_trip(peer)).min().unwrap_or_default()
        };
        // Only a minority may count as slow. If most members are slow, that is the cluster's pace, and the few others
        // could not relay for all of them.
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
        // Check whether all the leader's children are slow, so that one relay should be replaced as an experiment. A
        // healthy relay reports within a round trip plus the fifth of a heartbeat that it may wait for its children.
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
