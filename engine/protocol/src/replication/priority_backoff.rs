//! Decides how long a member of high priority must wait to get the leadership back after losing it, so that an unstable
//! member does not cause one election after another.
//!
//! Every member keeps this record of the leaders that it sees, because any member may be the next leader.

use std::collections::BTreeMap;

use crate::view::View;
use crate::{MemberId, Time};

/// A leader first looks for a member of higher priority after this many election timeouts. Each failed transfer doubles
/// that wait. The same number is a member's wait after it first loses the leadership, and each further loss multiplies
/// that wait by four.
pub(super) const REVIEW_TIMEOUTS: u32 = 3;
/// Neither of the waits that start at [`REVIEW_TIMEOUTS`] is doubled more than this many times.
pub(super) const MAX_DOUBLINGS: u32 = 6;

/// A member's losses of the leadership are forgotten after this many election timeouts without a new loss. That is ten
/// minutes with the LAN profile.
const MEMORY_TIMEOUTS: u32 = 600;

/// The record of which members have recently lost the leadership to a member of lower priority.
#[derive(Clone, Debug, Default)]
pub(super) struct PriorityBackoff {
    last_leader: Option<MemberId>,
    /// For each such member, the time of its latest loss and how many times its wait has been doubled.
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
        let wait = |doublings: u32| view.settings.election_timeout * REVIEW_TIMEOUTS * (1 << doublings);
        self.losses.get(&member).is_none_or(|&(lost, doublings)| now - lost >= wait(doublings))
    }
}
