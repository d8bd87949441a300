//! One simulated member: its disk, and while it runs its machines, mailboxes and state.

use std::collections::VecDeque;

use protocol::{Effect, Effects, Index, Machine, Machines, Time, Write};
use store::Log;

use crate::MemoryDisk;

/// The machine that a mailbox belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Actor {
    Election,
    Replication,
    Relay,
    Commit,
    Applier,
}

impl Actor {
    pub const ALL: [Self; 5] = [Self::Election, Self::Replication, Self::Relay, Self::Commit, Self::Applier];

    pub fn of(effect: &Effect) -> Self {
        match effect {
            Effect::Election(_) => Self::Election,
            Effect::Replication(_) => Self::Replication,
            Effect::Relay(_) => Self::Relay,
            Effect::Commit(_) => Self::Commit,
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
    pub fn timed(&mut self, actor: Actor) -> &mut dyn Timed {
        match actor {
            Actor::Election => &mut self.machines.election,
            Actor::Replication => &mut self.machines.replication,
            Actor::Relay => &mut self.machines.relay,
            Actor::Commit => &mut self.machines.commit,
            Actor::Applier => &mut self.machines.requests,
        }
    }
}
