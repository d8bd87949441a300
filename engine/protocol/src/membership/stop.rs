//! The reasons for which a member stops by itself.

use crate::{Index, Level, MemberId, Position};

/// Why a member must stop. It leaves its files as they are, so that an operator can inspect them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopReason {
    /// The member has been removed from the cluster.
    Removed,
    /// The member has learnt that its id differs from the one that it derived from its config file. It starts again
    /// with the right id.
    Renumbered,
    /// Another process runs under this member's name, at the member's registered address.
    Duplicate,
    /// A majority of the voters agree on a state at this index that differs from this member's.
    Diverged(Index),
    /// This peer's log and this member's log have different entries at a position where Raft allows only one. A disk
    /// was rolled back, or the two belong to different cluster incarnations.
    Conflict(MemberId, Position),
    /// The cluster has reached a feature level that this binary does not support.
    UnsupportedLevel(Level),
}

impl StopReason {
    /// Whether the member's state can no longer be trusted, so that even the open requests must go unanswered.
    pub fn stops_serving(self) -> bool {
        !matches!(self, Self::Removed | Self::Renumbered)
    }
}
