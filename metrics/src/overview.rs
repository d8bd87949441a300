//! The cluster as one member sees it. It holds nothing from the store, so whatever shows it can show no key or value.

#[derive(Clone, Debug, Default)]
pub struct Overview {
    pub term: u64,
    pub mode: &'static str,
    pub applied: u64,
    pub feature_level: u16,
    pub incarnation: Option<String>,
    /// Only in mode `tree` do members tell each other of their links.
    pub knows_all_links: bool,
    /// Members refer to each other by their places here.
    pub members: Vec<Seen>,
}

#[derive(Clone, Debug, Default)]
pub struct Seen {
    pub id: u64,
    pub name: String,
    pub zone: String,
    pub client_url: String,
    /// As it last told the viewer; empty if the two have had no link.
    pub release: String,
    pub role: &'static str,
    pub leads: bool,
    pub is_viewer: bool,
    /// A chain of links that are known to work joins it to the viewer.
    pub reachable: bool,
    pub round_trip: Option<std::time::Duration>,
    pub parent: Option<usize>,
    /// By its own word, as is the next.
    pub broken_links: Vec<usize>,
    pub slow_links: Vec<usize>,
}

impl Overview {
    pub fn names(&self, positions: &[usize]) -> Vec<String> {
        positions.iter().map(|&position| self.members[position].name.clone()).collect()
    }
}
