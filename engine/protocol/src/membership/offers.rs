//! The leader's count of the feature levels that members offer.
//!
//! A member can go back to an older binary at any time before the level rises, so no offer is good for long, and one
//! that is down is never known to support anything. Once all have offered, all must do so again.

use std::collections::BTreeMap;

use super::{LeaderState, Offer};
use crate::{Level, MemberId, Round, Time};

/// An offer expires after this many election timeouts. Members repeat theirs twice in each.
const OFFER_TIMEOUTS: u32 = 2;

#[derive(Debug, Default)]
pub(crate) struct Offers {
    latest: BTreeMap<MemberId, (Offer, Time)>,
    /// The first round since all members had offered the level. Only offers from this round on count, as a member may
    /// have been restarted with an older binary since an earlier one.
    fresh: Option<Round>,
}

impl Offers {
    pub fn on_offer(&mut self, from: MemberId, offer: Offer, leader: LeaderState) {
        let lifetime = leader.settings.election_timeout * OFFER_TIMEOUTS;
        let before = self.latest.len();
        self.latest.retain(|_, (_, made)| leader.now - *made < lifetime);
        if self.latest.len() < before {
            self.fresh = None;
        }
        self.latest.insert(from, (offer, leader.now));
    }

    /// The level to rise to, if any. `round` is the last that the leader started.
    pub fn agreed(&mut self, own: Level, round: Round, leader: LeaderState) -> Option<Level> {
        let members = leader.membership;
        if own <= members.level() {
            return None;
        }
        let offers = members.others(leader.me).map(|id| self.latest.get(&id).map(|(offer, _)| *offer));
        let offers: Vec<Offer> = offers.collect::<Option<_>>()?;
        let level = offers.iter().map(|offer| offer.level).fold(own, Level::min);
        let fresh = *self.fresh.get_or_insert(round.next());
        (level > members.level() && offers.iter().all(|offer| offer.round >= fresh)).then(|| {
            *self = Self::default();
            level
        })
    }
}
