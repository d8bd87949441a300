//! What every machine knows about its own member.

use std::sync::Arc;

use crate::{CommandCodec, Leadership, Level, LocalMember, MemberId, Membership, Mode, Settings};

/// What every machine knows of its member. Each has its own copy, which only messages change.
#[derive(Clone, Debug)]
pub(crate) struct View {
    pub me: MemberId,
    pub own: LocalMember,
    pub settings: Settings,
    pub membership: Arc<Membership>,
    pub leadership: Leadership,
    pub codec: CommandCodec,
}

impl View {
    pub fn leads(&self) -> bool {
        self.leadership.leader == Some(self.me)
    }

    /// Whether this member, as the leader, leaves other zones to finish its counts.
    pub fn sends_partial_counts(&self) -> bool {
        let members = self.membership.members();
        self.leadership.mode == Mode::Tree
            && self.membership.level() >= Level::FAILOVER
            && members.windows(2).any(|pair| pair[0].zone != pair[1].zone)
    }

    pub fn others(&self) -> Vec<MemberId> {
        self.membership.others(self.me).collect()
    }
}
