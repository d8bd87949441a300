//! What can be done to a member: starting, crashing, pausing.

use std::time::Duration;

use protocol::replication::Successor;
use protocol::{Body, Effect, Index, Machines, MemberId, election};
use rand::RngExt;
use store::{Identity, Log};

use crate::checker::Checked;
use crate::host::{Actor, Process};
use crate::{Cluster, Violation};

/// Small, so that every run crosses many segments.
const SEGMENT_BYTES: usize = 4096;

impl Cluster {
    /// Starts a member from its disk, unless it is running.
    pub fn start(&mut self, member: MemberId) -> Checked {
        if self.is_running(member) {
            return Ok(());
        }
        let identity = Identity { cluster: 1, name: format!("n{member}") };
        let (log, recovered) =
            Log::open(self.host(member).disk.clone(), &identity, SEGMENT_BYTES, self.random.random())
                .map_err(|error| Violation(format!("member {member} cannot start: {error}")))?;
        self.checker.on_recovered(member, &recovered, &self.unfinished.remove(&member).unwrap_or_default())?;
        let (mut store, applied) = (kv::Store::default(), recovered.commit);
        for (entry, index) in recovered.entries.iter().zip(1..=applied.0) {
            self.checker.on_applied(member, Index(index), entry, &self.configuration)?;
            if let Body::Command(_, _, command) = &entry.body {
                store.apply(command).expect("the clients' commands are sound");
            }
        }
        let (settings, configuration) = (self.setup.settings.clone(), self.configuration.clone());
        let machines = Machines::new(member, settings, configuration, recovered, self.random.random(), self.now());
        let host = self.host(member);
        host.run += 1;
        host.process = Some(Process {
            machines,
            mailboxes: Default::default(),
            log,
            writing: Vec::new(),
            queued: Vec::new(),
            store,
            applied,
        });
        Actor::ALL.into_iter().for_each(|actor| self.set_alarm(member, actor));
        self.dial_all(member);
        Ok(())
    }

    /// Ends the process at a random point of any write under way. The page cache survives.
    pub fn kill(&mut self, member: MemberId) {
        let changes = self.random.random_range(0..4) * self.random.random_range(1..4);
        let host = self.host(member);
        let Some(mut process) = host.process.take() else { return };
        if !process.writing.is_empty() {
            host.disk.fail_after(Some(changes));
            // Whether or not the write got through, nobody hears of it.
            let _ = process.log.write(&process.writing);
            host.disk.fail_after(None);
        }
        self.unfinished.insert(member, process.writing);
    }

    /// Kills the member, and loses what its disk had not synced.
    pub fn cut_power(&mut self, member: MemberId) {
        self.kill(member);
        self.host(member).disk.clone().lose_power(&mut self.random);
    }

    /// Freezes the member. Its mail waits for it.
    pub fn pause(&mut self, member: MemberId, span: Duration) {
        self.host(member).paused_until = self.now() + span;
    }

    pub fn stall_disk(&mut self, member: MemberId, span: Duration) {
        self.host(member).disk_stalled_until = self.now() + span;
    }

    /// Tells the member that it is about to be stopped, as SIGTERM does.
    pub fn retire(&mut self, member: MemberId) {
        self.post(member, Effect::Election(election::Input::Retire));
    }

    pub fn hand_over(&mut self, leader: MemberId, successor: MemberId) {
        self.post(leader, Effect::Election(election::Input::HandOver(Successor::Member(successor))));
    }

    /// Makes the member campaign at once, as if it had won a pre-vote.
    pub fn campaign(&mut self, member: MemberId) {
        self.post(member, Effect::Election(election::Input::Campaign));
    }
}
