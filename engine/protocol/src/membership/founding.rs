//! Founding a cluster: which members may take part, and whose votes it takes.
//!
//! An empty data folder does not prove that there is no cluster, since the disk may have been replaced. Founding a
//! second cluster beside an existing one would lose its data, so founding is stricter than an ordinary election.

use super::{FolderId, Membership};
use crate::MemberId;

/// Where a member's cluster comes from, according to its config file and to the files on its machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Origin {
    /// The member was set up to found a new, empty cluster, and has not served in one yet.
    #[default]
    Init,
    /// The member was set up to found a new cluster from a backup.
    Restore,
    /// The member's cluster exists: the member was added to it, or has served in it before.
    ExistingCluster,
}

/// The part that a member may take in founding a cluster, for as long as it knows of no cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Founding {
    /// The member may campaign to found the cluster, and may vote for another founder.
    MayCampaign,
    /// The member was restored from a backup, but its data folder lacks the data. It may only vote for a founder.
    VotesOnly,
    /// The member's cluster exists already, so the member refuses to vote for any founder.
    Refuses,
}

impl Origin {
    /// `has_snapshot` says whether the data folder holds a snapshot, as one that was restored from a backup does.
    pub fn founding(self, has_snapshot: bool) -> Founding {
        match self {
            Self::ExistingCluster => Founding::Refuses,
            Self::Restore if !has_snapshot => Founding::VotesOnly,
            Self::Init | Self::Restore => Founding::MayCampaign,
        }
    }
}

impl Membership {
    /// Whether some votes or pre-votes win an election. `granted` gives the data folder from which a member has granted
    /// its vote, if it has.
    ///
    /// A vote counts only if it comes from the member's registered folder, because any other folder has forgotten the
    /// votes that the member cast before. Founding a cluster needs the vote of every member: the empty folders may be
    /// what is left of an older cluster, and a member that does not answer may still hold that cluster's data.
    pub(crate) fn elects(&self, granted: impl Fn(MemberId) -> Option<FolderId>) -> bool {
        if !self.is_founded() {
            return self.voters().all(|id| granted(id).is_some());
        }
        self.is_majority(|id| granted(id).is_some_and(|folder| self.is_registered(id, folder)))
    }

    /// Makes a cluster's first membership from a peer list, by registering the data folder from which each member
    /// voted.
    pub(crate) fn with_founders(&self, granted: impl Fn(MemberId) -> Option<FolderId>) -> Self {
        let mut founded = self.clone();
        founded.members.iter_mut().for_each(|member| member.folder = granted(member.id));
        founded
    }
}
