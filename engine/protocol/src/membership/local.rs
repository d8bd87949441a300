//! What a member knows about itself, and how it compares that with a membership.

use super::{Capacity, FolderId, Founding, Level, Membership, Priority, Role};
use crate::{Index, MemberId, Round, StopReason, Term};

/// What a member knows about itself from its config file and its data folder, before it has met any peer.
#[derive(Clone, Debug)]
pub struct LocalMember {
    pub name: String,
    /// The peer address that this member's own config file gives for it.
    pub address: String,
    pub folder: FolderId,
    pub founding: Founding,
    pub client_url: String,
    /// How much this member can hold. Only Replication's copy is kept up to date.
    pub capacity: Capacity,
    /// The highest feature level that this binary supports.
    pub supported: Level,
    /// The highest feature level that this member lets the cluster reach. An operator can set it below `supported`.
    pub offered: Level,
}

impl LocalMember {
    /// Whether this member may campaign. Its data folder must be registered, unless it is founding the cluster, and its
    /// priority must allow it to lead.
    pub(crate) fn is_electable(&self, me: MemberId, members: &Membership) -> bool {
        let is_eligible = if members.is_founded() {
            members.is_registered(me, self.folder)
        } else {
            self.founding == Founding::MayCampaign
        };
        is_eligible && members.priority(me) != Priority::NEVER
    }

    /// Whether a committed membership, which this member has saved, means that it must stop.
    pub fn stop_reason(&self, me: MemberId, saved: &Membership) -> Option<StopReason> {
        match saved.named(&self.name) {
            None => Some(StopReason::Removed),
            Some(member) => (member.id != me).then_some(StopReason::Renumbered),
        }
    }

    /// Whether this member must send the leader a [`Registration`]. It must while the membership lists it without its
    /// current data folder, with another client URL or capacity, or as a member that is still joining.
    pub(crate) fn needs_registration(&self, me: MemberId, members: &Membership) -> bool {
        members.member(me).is_some_and(|member| {
            member.folder != Some(self.folder) || member.client_url != self.client_url || member.role == Role::Joining
        }) || self.has_new_capacity(me, members)
    }

    /// Whether the membership lists capacities, and lists an outdated one for this member.
    pub(crate) fn has_new_capacity(&self, me: MemberId, members: &Membership) -> bool {
        members.level() >= Level::RELEASE_0_6 && members.member(me).is_some_and(|it| it.capacity != self.capacity)
    }
}

record! {
    /// What a follower tells the leader about itself. The message has four purposes.
    ///
    /// Without an `offer` it is a request, which the leader queues in `MembershipChanges::on_registration`. The
    /// sender's row in the membership decides which request it is:
    /// - *Register a folder*: the row has another data folder, client URL or capacity than this message, or no folder.
    /// - *Ask for promotion*: the row has this folder, and the role `Joining`. The leader makes the sender a voter.
    ///
    /// With an `offer` it asks for no change to that row. The leader uses every such message for both of these:
    /// - *Offer a feature level*: `offers` raises the cluster's level once the members allow it.
    /// - *Report after a restart*: Commit compares `matched` with what the sender has acknowledged before, to detect
    ///   lost entries.
    ///
    /// `Follower::register` sends the first three, and `Follower::prepare_restart_report` builds the fourth.
    pub struct Registration {
        pub term: Term,
        pub folder: FolderId,
        pub client_url: String,
        /// The sender's log matches the leader's up to this index.
        pub matched: Index,
        /// The feature level that the sender offers to run at. It is set in an offer and in a report after a restart,
        /// which only a member with a registered data folder sends. It is `None` in a request for registration or
        /// promotion.
        pub offer: Option<Offer> = None,
        pub capacity: Capacity = Capacity::default(),
    }
}

record! {
    /// A member's consent to a feature level.
    #[derive(Copy)]
    pub struct Offer {
        /// The highest feature level that the member lets the cluster reach.
        pub level: Level,
        /// The last round that the member has seen, which shows the leader how recent the offer is.
        pub round: Round,
    }
}
