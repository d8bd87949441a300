//! One simulated member: its disk, and while it runs its machines, mailboxes and state.

use std::collections::VecDeque;
use std::sync::Arc;

use protocol::{
    Bitmap, Configuration, Effect, Effects, Incarnation, Index, Machine, Machines, SnapshotHead, SnapshotTask, Time,
    Write,
};
use store::Log;

use crate::MemoryDisk;
use crate::setup::machine_named;

/// The machine that a mailbox belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Actor {
    Election,
    Replication,
    Relay,
    Commit,
    Applier,
    Audit,
}

impl Actor {
    pub const ALL: [Self; 6] =
        [Self::Election, Self::Replication, Self::Relay, Self::Commit, Self::Applier, Self::Audit];

    pub fn of(effect: &Effect) -> Self {
        match effect {
            Effect::Election(_) => Self::Election,
            Effect::Replication(_) => Self::Replication,
            Effect::Relay(_) => Self::Relay,
            Effect::Commit(_) => Self::Commit,
            Effect::Audit(_) => Self::Audit,
            _ => Self::Applier,
        }
    }
}

#[derive(Default)]
pub struct Host {
    pub disk: MemoryDisk,
    /// Counts starts, so that the timers of an earlier run are ignored.
    pub run: u32,
    pub process: Option<Process>,
    /// The group that was being written at the last crash.
    pub unfinished: Vec<Write>,
    pub incarnation: Option<Incarnation>,
    /// A bit has been flipped, and the member has not noticed.
    pub harmed: bool,
    /// When its core is next free, and how much work that has been given.
    pub busy_until: Time,
    pub spent: std::time::Duration,
    pub(crate) waiting: VecDeque<crate::cluster::Task>,
    pub paused_until: Time,
    pub disk_stalled_until: Time,
}

#[derive(Default)]
pub struct Mailbox {
    pub queue: VecDeque<Effect>,
    /// The time that the actor's timer is set for.
    pub alarm: Option<Time>,
}

pub struct Process {
    pub machines: Machines,
    pub mailboxes: [Mailbox; Actor::ALL.len()],
    pub log: Log<MemoryDisk>,
    /// The group being synced, and the writes that wait for the next.
    pub writing: Vec<Write>,
    pub queued: Vec<Write>,
    pub store: kv::Store,
    pub applied: Index,
    /// Mixed into the hashes that the member reports.
    pub corruption: u64,
    pub saving: Option<(SnapshotHead, kv::Store)>,
    pub transfers: VecDeque<SnapshotTask>,
    pub received: Option<kv::Store>,
    /// What the network layer knows: the roster, the machines that it dials, and those that it has the right id for.
    pub roster: Arc<Configuration>,
    pub dialled: Bitmap,
    pub peers: Bitmap,
}

/// The part of [`Machine`] that does not depend on the input's type.
pub trait Timed {
    fn due(&self) -> Option<Time>;
    fn ring(&mut self, now: Time, out: &mut Effects);
}

impl<M: Machine> Timed for M {
    fn due(&self) -> Option<Time> {
        self.deadline()
    }

    fn ring(&mut self, now: Time, out: &mut Effects) {
        self.tick(now, out);
    }
}

impl Process {
    pub fn new(machines: Machines, log: Log<MemoryDisk>, store: kv::Store, applied: Index) -> Self {
        let (newest, roster) = machines.replication.members();
        let (newest, roster) = (newest.clone(), roster.clone());
        let (mailboxes, writing, queued, corruption, saving, transfers, received, dialled, peers) = Default::default();
        let mut process = Self {
            machines,
            mailboxes,
            log,
            writing,
            queued,
            store,
            applied,
            corruption,
            saving,
            transfers,
            received,
            roster,
            dialled,
            peers,
        };
        process.set_members(&newest, process.roster.clone());
        process
    }

    pub fn set_members(&mut self, newest: &Configuration, committed: Arc<Configuration>) {
        let listed = || {
            newest.members().iter().chain(committed.members()).map(|member| (member.id, machine_named(&member.name)))
        };
        self.dialled = listed().map(|(_, machine)| machine).collect();
        self.peers = listed().filter(|(id, machine)| id == machine).map(|(id, _)| id).collect();
        self.roster = committed;
    }

    pub fn timed(&mut self, actor: Actor) -> &mut dyn Timed {
        match actor {
            Actor::Election => &mut self.machines.election,
            Actor::Replication => &mut self.machines.replication,
            Actor::Relay => &mut self.machines.relay,
            Actor::Commit => &mut self.machines.commit,
            Actor::Applier => &mut self.machines.requests,
            Actor::Audit => &mut self.machines.audit,
        }
    }
}
