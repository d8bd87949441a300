//! What a simulated cluster is made of.

use std::time::Duration;

use protocol::{Member, MemberId, Mode, Profile, Settings};

use crate::{Bug, Conditions, Costs};

#[derive(Clone, Debug)]
pub struct Setup {
    pub seed: u64,
    /// The founders.
    pub members: Vec<Member>,
    /// How many more machines there are. They must be added in order, so that each gets the id of its place.
    pub spares: usize,
    /// Those of the next member to start.
    pub settings: Settings,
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
    /// Without them, work takes no time.
    pub costs: Option<Costs>,
    pub bug: Option<Bug>,
}

fn machine(number: usize) -> Member {
    Member::new(&format!("n{number:03}"), &format!("host{number}"))
}

/// The machine that a name belongs to.
pub(crate) fn machine_named(name: &str) -> MemberId {
    MemberId(name[1..].parse().expect("a name that the simulator made"))
}

impl Setup {
    /// A healthy cluster on a LAN.
    pub fn new(seed: u64, members: usize, mode: Mode) -> Self {
        Self {
            seed,
            members: (1..=members).map(machine).collect(),
            spares: 0,
            settings: Settings::new(mode, Profile::Lan),
            conditions: Conditions::LAN,
            sync_time: Duration::from_micros(400),
            snapshot_time: Duration::from_millis(10),
            piece_bytes: 4096,
            mailbox_delay: Duration::from_micros(5),
            redial_time: Duration::from_secs(1),
            costs: None,
            bug: None,
        }
    }

    pub(crate) fn is_spare(&self, id: MemberId) -> bool {
        usize::from(id.0) > self.members.len()
    }

    pub fn member(&self, id: MemberId) -> Member {
        self.members.get(usize::from(id.0) - 1).cloned().unwrap_or_else(|| machine(id.0.into()))
    }

    pub(crate) fn name(&self, id: MemberId) -> String {
        self.member(id).name
    }
}
