//! What every machine knows about its own member.

use std::sync::Arc;

use crate::{CommandCodec, Leadership, Level, LocalMember, MemberId, Membership, Mode, Settings};

/// What every machine knows about its own member and the cluster. Each machine has its own copy, and updates it from
/// the inputs in its mailbox, so the copies can differ for a moment.
#[derive(Clone, Debug)]
pub(crate) struct View {
    pub me: MemberId,
    pub own: LocalMember,
    pub settings: Settings,
    /// The newest membership, which may not be committed yet. As in Raft, a membership is in force as soon as it is in
    /// the log.
    pub membership: Arc<Membership>,
    pub leadership: Leadership,
    pub codec: CommandCodec,
}

impl View {
    pub fn leads(&self) -> bool {
        self.leadership.leader == Some(self.me)
    }

    /// Whether this member, if it leads, sends other zones a [`crate::message::PartialCount`]: the acknowledgements
    /// that it has so far, to which a member of that zone adds the zone's own. That needs mode `tree`, feature level 5,
    /// and more than one zone.
    pub fn sends_partial_counts(&self) -> bool {
        let members = self.membership.members();
        self.leadership.mode == Mode::Tree
            && self.membership.level() >= Level::FAILOVER
            && members.windows(2).any(|pair| pair[0].zone != pair[1].zone)
    }

    /// The ids of all the other members, including learners.
    pub fn others(&self) -> Vec<MemberId> {
        self.membership.others(self.me).collect()
    }
}
