//! The state of one simulated machine: its disk and config file, and the process that runs on it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use apply::Backlog;
use protocol::{
    Claims, Effect, FolderId, Index, Level, LocalMember, Machine, Machines, Member, MemberId, Membership,
    SnapshotHeader, SnapshotTask, StopReason, Time, Write,
};
use storage::{Checkpoints, Log, Saving, Snapshots, Transfers};

use crate::events::{Effects, MachineEvent};
use crate::tasks::{Actor, ApplierTask, Task};
use crate::{MemoryDisk, Setup};

/// A config file. It is written once, and goes stale as the cluster changes.
#[derive(Clone)]
pub struct ConfigFile {
    pub name: String,
    pub seed: Arc<Membership>,
    pub joining: bool,
    /// The machine that the file was written for. A duplicate runs with another machine's file.
    pub written_for: MemberId,
}

/// A simulated machine. Everything here except `process` survives a crash.
#[derive(Default)]
pub struct Host {
    pub file: Option<ConfigFile>,
    /// Whether the machine has the served marker, which shows that it has been in a cluster. The marker is outside the
    /// data folder, so it survives an emptied disk.
    pub has_served_marker: bool,
    /// A saved image of the disk, to which the disk can be rolled back.
    pub image: Option<MemoryDisk>,
    /// Whether the disk has lost power since the member last ran. If so, the last batch of the log may lack its sync
    /// marker.
    pub lost_power: bool,
    /// The reason for which the last process stopped itself, if it did.
    pub stop_reason: Option<StopReason>,
    /// For each feature level, when the last run that offered it ended.
    pub offered_until: BTreeMap<Level, Time>,
    pub disk: MemoryDisk,
    /// Counts starts, so that the timers of an earlier run are ignored.
    pub run: u32,
    pub process: Option<Process>,
    /// The group of writes that was under way at the last crash.
    pub unfinished: Vec<Write>,
    pub folder: Option<FolderId>,
    /// Whether the files have been damaged, and the member has not yet noticed.
    pub is_damaged: bool,
    /// When the machine's CPU core is next free.
    pub busy_until: Time,
    /// The total CPU time that has been charged to the core.
    pub cpu_time: Duration,
    /// The tasks that wait for the core.
    pub(crate) waiting: VecDeque<Task>,
    pub paused_until: Time,
    pub disk_stalled_until: Time,
    /// An extra delay for every sync of the log.
    pub sync_delay: Duration,
    pub applier_stalled_until: Time,
}

#[derive(Default)]
pub struct Mailbox {
    pub queue: VecDeque<Effect>,
    /// The time that the actor's timer is set for.
    pub timer: Option<Time>,
}

/// One end of a link.
#[derive(Clone, Copy)]
pub struct Link {
    /// The machine at the other end, and the run of its process.
    pub host: MemberId,
    pub run: u32,
    /// The round trip that Relay was last told, or `None` if Relay was told that the link is down or silent.
    pub reported: Option<Duration>,
    /// Whether Relay was told that the link is silent, and has not yet been told that it is down.
    pub is_silent: bool,
}

/// A drifting clock, which advances by `rate` nanoseconds in every 1000 nanoseconds of true time.
#[derive(Clone, Copy)]
pub struct Clock {
    pub rate: u64,
}

impl Clock {
    pub fn reading(self, time: Time) -> Time {
        Time(Duration::from_nanos(time.0.as_nanos() as u64 * self.rate / 1000))
    }

    pub fn when_it_reads(self, reading: Time) -> Time {
        Time(Duration::from_nanos((reading.0.as_nanos() as u64 * 1000).div_ceil(self.rate)))
    }
}

/// The state of an applier that waits for a value which cannot be read.
pub struct Blocked {
    pub since: Time,
    /// How many turns the Requests actor has missed meanwhile.
    pub missed_turns: usize,
    /// The hashes of the records that a peer last reported as compacted away.
    pub compacted: Vec<u64>,
}

/// The state of a running member, which is lost when the process ends.
pub struct Process {
    pub own: LocalMember,
    pub clock: Clock,
    pub machines: Machines,
    pub mailboxes: [Mailbox; Actor::ALL.len()],
    pub log: Log<MemoryDisk>,
    /// The group of writes that is being synced.
    pub writing: Vec<Write>,
    /// The writes that wait for the next sync.
    pub queued: Vec<Write>,
    pub store: kv::Store,
    pub applied: Index,
    pub backlog: Backlog,
    pub applier_tasks: VecDeque<ApplierTask>,
    /// The index of the state that clients read.
    pub published: Index,
    /// A value that is XORed into the state hashes that the member reports, to simulate a corrupt state.
    pub corruption: u64,
    pub saving: Option<(SnapshotHeader, Saving)>,
    pub checkpoints: Checkpoints<MemoryDisk>,
    pub transfers: Transfers<MemoryDisk>,
    pub transfer_tasks: VecDeque<SnapshotTask>,
    pub blocked: Option<Blocked>,
    pub received: Option<kv::Store>,
    /// The newest membership that the network layer has been given. The next three fields also belong to the network
    /// layer.
    pub newest: Arc<Membership>,
    pub committed: Arc<Membership>,
    pub claims: Claims,
    pub links: BTreeMap<MemberId, Link>,
    /// Whether the member has refused a peer of another cluster incarnation. A real member shows that in its log, its
    /// status and an alert.
    pub met_other_incarnation: bool,
    pub planted: crate::planted::BugState,
}

/// The part of [`Machine`] that does not depend on the input's type.
pub trait Timed {
    fn due(&self) -> Option<Time>;
    fn fire_timer(&mut self, now: Time, out: &mut Effects);
}

impl<M: Machine<Event: Into<MachineEvent>>> Timed for M {
    fn due(&self) -> Option<Time> {
        self.deadline()
    }

    fn fire_timer(&mut self, now: Time, out: &mut Effects) {
        out.collect(Into::into, |out| self.tick(now, out));
    }
}

impl Process {
    pub fn new(
        own: LocalMember,
        clock: Clock,
        machines: Machines,
        (log, snapshots): (Log<MemoryDisk>, Snapshots<MemoryDisk>),
        store: kv::Store,
        setup: &Setup,
    ) -> Self {
        let (newest, committed) = machines.replication.members();
        Self {
            claims: Claims::new(&own, newest, committed),
            newest: newest.clone(),
            committed: committed.clone(),
            applied: machines.replication.log().commit(),
            backlog: Backlog::new(&setup.settings, machines.replication.log().commit(), &store),
            applier_tasks: VecDeque::new(),
            published: machines.replication.log().commit(),
            own,
            clock,
            machines,
            transfers: Transfers::new(snapshots.clone(), &log, setup.piece_bytes),
            checkpoints: Checkpoints::new(snapshots, setup.layout, setup.scrub_interval),
            blocked: None,
            log,
            store,
            mailboxes: Default::default(),
            writing: Vec::new(),
            queued: Vec::new(),
            corruption: 0,
            saving: None,
            transfer_tasks: VecDeque::new(),
            received: None,
            links: BTreeMap::new(),
            met_other_incarnation: false,
            planted: Default::default(),
        }
    }

    /// The peer of this name that the process keeps a link to, from the newest or else the committed membership.
    pub fn peer(&self, name: &str) -> Option<&Member> {
        self.newest.named(name).or_else(|| self.committed.named(name)).filter(|_| name != self.own.name)
    }

    pub fn timed(&mut self, actor: Actor) -> &mut dyn Timed {
        match actor {
            Actor::Election => &mut self.machines.election,
            Actor::Replication => &mut self.machines.replication,
            Actor::Relay => &mut self.machines.relay,
            Actor::Commit => &mut self.machines.commit,
            Actor::Requests => &mut self.machines.requests,
            Actor::ConsistencyCheck => &mut self.machines.consistency,
        }
    }
}
