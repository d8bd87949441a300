//! A description of the cluster as one member sees it. It holds nothing from the store, so a page built from it cannot
//! leak keys or values.

/// The cluster as seen by one member, which is called the viewer.
#[derive(Clone, Debug, Default)]
pub struct Overview {
    pub term: u64,
    pub mode: &'static str,
    pub applied: u64,
    pub feature_level: u16,
    pub incarnation: Option<String>,
    /// Whether the member that made this overview knows the state of the links between other members. Members report
    /// their links to each other only in mode `tree`.
    pub knows_all_links: bool,
    /// All members. The fields `parent`, `broken_links` and `slow_links` of each hold positions in this list.
    pub members: Vec<MemberView>,
}

/// One member, as seen by the viewer, which is the member that made the [`Overview`].
#[derive(Clone, Debug, Default)]
pub struct MemberView {
    pub id: u64,
    pub name: String,
    pub zone: String,
    pub client_url: String,
    /// The release that this member reported in its last handshake with the member that made the overview. It is empty
    /// if the two have never had a link.
    pub release: String,
    pub role: &'static str,
    pub leads: bool,
    /// Whether this is the member that made the overview.
    pub is_viewer: bool,
    /// Whether the member that made the overview can reach this member, directly or through a chain of links that are
    /// known to work.
    pub reachable: bool,
    pub round_trip: Option<std::time::Duration>,
    /// The member's parent in the replication tree.
    pub parent: Option<usize>,
    /// The peers to which this member reports that its link is broken.
    pub broken_links: Vec<usize>,
    /// The peers to which this member reports that its link is slow.
    pub slow_links: Vec<usize>,
}

impl Overview {
    pub fn names(&self, positions: &[usize]) -> Vec<String> {
        positions.iter().map(|&position| self.members[position].name.clone()).collect()
    }
}
