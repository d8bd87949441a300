//! The parameters of a simulated cluster.

use std::time::Duration;

use protocol::{Capacity, Level, Member, MemberId, Mode, Profile, Settings};

use crate::{Bug, Conditions};

#[derive(Clone, Debug)]
pub struct Setup {
    pub seed: u64,
    /// The members that found the cluster.
    pub members: Vec<Member>,
    /// The number of machines that can be added later. They must be added in order, so that each gets the member id
    /// that equals its machine number. One further machine, the last, is reserved for a duplicate.
    pub spares: usize,
    /// The settings of the next member that starts.
    pub settings: Settings,
    /// The highest feature level that the binary of the next member to start supports.
    pub supported: Level,
    /// The `max_feature_level` of the next member that starts.
    pub max_level: Level,
    /// Each member's clock runs fast or slow by up to this many thousandths.
    pub drift: u32,
    pub conditions: Conditions,
    /// The longest time that a sync of the log takes.
    pub sync_time: Duration,
    /// The longest time that saving a snapshot takes.
    pub snapshot_time: Duration,
    /// The size of the pieces in which a snapshot is sent.
    pub piece_bytes: usize,
    /// The sizes of value files. They are small, so that short runs have many files and merges.
    pub layout: storage::Layout,
    pub cache_bytes: usize,
    pub scrub_interval: Duration,
    /// What the next member that starts reports that it can hold.
    pub capacity: Capacity,
    /// The longest that an actor leaves its next message waiting.
    pub mailbox_delay: Duration,
    /// The longest time until a link that works again is redialled.
    pub redial_time: Duration,
    /// Whether the network delivers the ICMP message by which a machine reports that a port is closed.
    pub passes_icmp: bool,
    /// The CPU time that work takes. With `None`, work takes no time.
    pub costs: Option<Costs>,
    pub bug: Option<Bug>,
}

/// The CPU time that each kind of work takes. A member's messages wait while its core is busy, which is how batches
/// form.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    /// The cost of sending or receiving a message.
    pub message: Duration,
    /// The added cost of each KiB of a message.
    pub kibibyte: Duration,
    /// The cost of taking a client's request.
    pub request: Duration,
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
            layout: storage::Layout { file_bytes: 16 << 10, merge_bytes: 8 << 10 },
            cache_bytes: 4096,
            scrub_interval: Duration::from_secs(5),
            capacity: Capacity::default(),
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
