//! What a simulated cluster is made of.

use std::time::Duration;

use protocol::{Level, Member, MemberId, Mode, Profile, Settings};

use crate::{Bug, Conditions, Costs};

#[derive(Clone, Debug)]
pub struct Setup {
    pub seed: u64,
    /// The founders.
    pub members: Vec<Member>,
    /// How many more machines there are. They must be added in order, so that each gets the id of its place.
    /// One more, the last, is kept for a twin.
    pub spares: usize,
    /// Those of the next member to start.
    pub settings: Settings,
    /// The highest feature level that its binary supports, and that its operator lets the cluster reach.
    pub supported: Level,
    pub max_level: Level,
    /// Its clock runs fast or slow by up to this many thousandths.
    pub drift: u32,
    pub conditions: Conditions,
    /// The longest that a sync takes, and that saving a snapshot does.
    pub sync_time: Duration,
    pub snapshot_time: Duration,
    /// The size of the pieces in which a snapshot is sent.
    pub piece_bytes: usize,
    /// The longest that an actor leaves its next message waiting.
    pub mailbox_delay: Duration,
    /// The longest that a mended link takes to be dialled again.
    pub redial_time: Duration,
    /// Whether the network lets through a machine's word that a port is closed.
    pub passes_icmp: bool,
    /// Without them, work takes no time.
    pub costs: Option<Costs>,
    pub bug: Option<Bug>,
}

fn machine(number: usize) -> Member {
    Member::new(&format!("n{number:03}"), &format!("host{number}"))
}

/// The machine at an address, if there is one.
pub(crate) fn machine_at(address: &str) -> Option<MemberId> {
    address.strip_prefix("host")?.parse().ok().map(MemberId)
}

impl Setup {
    /// A healthy cluster on a LAN.
    pub fn new(seed: u64, members: usize, mode: Mode) -> Self {
        Self {
            seed,
            members: (1..=members).map(machine).collect(),
            spares: 0,
            settings: Settings::new(mode, Profile::Lan),
            supported: Level::NEWEST,
            max_level: Level::NEWEST,
            drift: 0,
            conditions: Conditions::LAN,
            sync_time: Duration::from_micros(400),
            snapshot_time: Duration::from_millis(10),
            piece_bytes: 4096,
            mailbox_delay: Duration::from_micros(5),
            redial_time: Duration::from_secs(1),
            passes_icmp: true,
            costs: None,
            bug: None,
        }
    }

    pub fn member(&self, id: MemberId) -> Member {
        self.members.get(usize::from(id.0) - 1).cloned().unwrap_or_else(|| machine(id.0.into()))
    }
}
