//! How soon a member of high priority gets the lead back after it has lost it.
//!
//! Every member keeps this record from the leaders that it sees, because any member may be the one that leads meanwhile.

use std::collections::BTreeMap;

use crate::view::View;
use crate::{MemberId, Time};

/// A leader first looks for a member of higher priority after this many election timeouts. Each hand-over that fails
/// doubles that wait, and each time that such a member loses the lead again doubles its wait twice, up to a limit.
pub(super) const REVIEW_TIMEOUTS: u32 = 3;
pub(super) const MAX_DOUBLINGS: u32 = 6;

/// A member's losses are forgotten after this many election timeouts without another: ten minutes on a LAN.
const MEMORY_TIMEOUTS: u32 = 600;

#[derive(Clone, Debug, Default)]
pub(super) struct PriorityBackoff {
    last_leader: Option<MemberId>,
    /// For each member that has lost the lead to one of lower priority: when it last did, and the doublings of its wait.
    losses: BTreeMap<MemberId, (Time, u32)>,
}

impl PriorityBackoff {
    /// Call it with each change of the era.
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

    /// Whether a member has waited long enough to be given the lead for its priority.
    pub fn has_waited(&self, now: Time, member: MemberId, view: &View) -> bool {
        let wait = |doublings: u32| view.settings.election_timeout * REVIEW_TIMEOUTS * (1 << doublings);
        self.losses.get(&member).is_none_or(|&(lost, doublings)| now - lost >= wait(doublings))
    }
}
