//! How the leader decides to raise the feature level, from the levels that the members offer.
//!
//! A member can be restarted with an older binary at any time before the level rises. So an offer expires soon, and a
//! member that is down blocks the rise. Once all members have made an offer, the leader waits until all have repeated
//! it after a new round.

use std::collections::BTreeMap;

use super::{LeaderState, Offer};
use crate::{Level, MemberId, Round, Time};

/// A member's offer to run at a feature level expires after this many election timeouts. A member repeats its offer
/// twice in each election timeout.
const OFFER_TIMEOUTS: u32 = 2;

/// The offers that a leader has received in its term.
#[derive(Debug, Default)]
pub(crate) struct Offers {
    /// Each member's latest offer, and when it arrived.
    latest: BTreeMap<MemberId, (Offer, Time)>,
    /// The first round that started after all members had made an offer. Only the offers of members that have seen this
    /// round count, because a member may have been restarted with an older binary since an earlier offer.
    confirming_round: Option<Round>,
}

impl Offers {
    /// Records a member's offer, and drops the offers that have expired. If any has expired, all members must confirm
    /// theirs again.
    pub fn on_offer(&mut self, from: MemberId, offer: Offer, leader: LeaderState) {
        let lifetime = leader.settings.election_timeout * OFFER_TIMEOUTS;
        let before = self.latest.len();
        self.latest.retain(|_, (_, made)| leader.now - *made < lifetime);
        if self.latest.len() < before {
            self.confirming_round = None;
        }
        self.latest.insert(from, (offer, leader.now));
    }

    /// Returns the level to which the cluster can rise, once every member has confirmed an offer above the current
    /// level. `own` is the level that the leader offers, and `round` is the last round that it has started.
    pub fn agreed(&mut self, own: Level, round: Round, leader: LeaderState) -> Option<Level> {
        let members = leader.membership;
        if own <= members.level() {
            return None;
        }
        let offers = members.others(leader.me).map(|id| self.latest.get(&id).map(|(offer, _)| *offer));
        let offers: Vec<Offer> = offers.collect::<Option<_>>()?;
        let level = offers.iter().map(|offer| offer.level).fold(own, Level::min);
        let confirming_round = *self.confirming_round.get_or_insert(round.next());
        (level > members.level() && offers.iter().all(|offer| offer.round >= confirming_round)).then(|| {
            *self = Self::default();
            level
        })
    }
}
