//! Decides how long a member of high priority must wait to get the leadership back after losing it, so that an unstable
//! member does not cause one election after another.
//!
//! Every member keeps this record of the leaders that it sees, because any member may be the next leader.

use std::collections::BTreeMap;

use crate::view::View;
use crate::{MemberId, Time};

/// A member that has lost the leadership to one of lower priority must wait this many election timeouts before its
/// priority gets it the leadership back. Each further such loss quadruples the wait.
const WAIT_AFTER_LOSS_TIMEOUTS: u32 = 3;
/// A member's wait to get the leadership back is doubled at most this many times, which makes it 64 times as long.
const MAX_DOUBLINGS: u32 = 6;

/// A member's losses of the leadership are forgotten after this many election timeouts without a new loss. That is ten
/// minutes with the LAN profile.
const MEMORY_TIMEOUTS: u32 = 600;

/// The record of which members have recently lost the leadership to a member of lower priority.
#[derive(Clone, Debug, Default)]
pub(super) struct PriorityBackoff {
    last_leader: Option<MemberId>,
    /// For each member that has lost the leadership to one of lower priority: the time of its latest loss, and how many
    /// times its wait has been doubled.
    losses: BTreeMap<MemberId, (Time, u32)>,
}

impl PriorityBackoff {
    /// Records a loss if the new leader has a lower priority than the previous one. Call it on every change of
    /// leadership.
    pub fn on_leadership(&mut self, now: Time, view: &View) {
        let Some(leader) = view.leadership.leader else { return };
        self.losses.retain(|_, (lost, _)| now - *lost < view.settings.election_timeout * MEMORY_TIMEOUTS);
        if let Some(loser) = self.last_leader.replace(leader)
            && view.membership.priority(loser) > view.membership.priority(leader)
        {
            let doublings = self.losses.get(&loser).map_or(0, |(_, doublings)| MAX_DOUBLINGS.min(doublings + 2));
            self.losses.insert(loser, (now, doublings));
        }
    }

    /// Whether `member` has waited long enough since its latest loss to be given the leadership because of its
    /// priority.
    pub fn has_waited(&self, now: Time, member: MemberId, view: &View) -> bool {
        let wait = |doublings: u32| view.settings.election_timeout * WAIT_AFTER_LOSS_TIMEOUTS * (1 << doublings);
        self.losses.get(&member).is_none_or(|&(lost, doublings)| now - lost >= wait(doublings))
    }
}
