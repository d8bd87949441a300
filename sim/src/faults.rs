//! What can be done to a member: starting, crashing, pausing, and harming its disk.

use std::sync::Arc;
use std::time::Duration;

use protocol::replication::Successor;
use protocol::{Configuration, Effect, Incarnation, Machines, MemberId, Own, Priority, election};
use rand::RngExt;
use rand::seq::IndexedRandom;
use store::{Disk, Opened, Snapshots};

use crate::checker::{Checked, require};
use crate::host::{Actor, Process};
use crate::{Cluster, MemoryDisk, Violation, applier};

/// Small, so that every run crosses many segments.
const SEGMENT_BYTES: usize = 4096;

impl Cluster {
    /// The peer list in a member's file: the founders, or for a later member those of its day.
    fn seed(&self, member: MemberId) -> Arc<Configuration> {
        let mut listed = self.setup.members.clone();
        if self.setup.is_spare(member) {
            listed = self
                .members()
                .into_iter()
                .filter(|&id| id != member)
                .chain([member])
                .map(|id| self.setup.member(id))
                .collect();
        }
        Arc::new(Configuration::founding(listed).expect("a sound member list"))
    }

    /// Starts a member from its disk, unless it is running or knows that it was removed.
    pub fn start(&mut self, member: MemberId) -> Checked {
        if self.is_running(member) {
            return Ok(());
        }
        let (name, seed, disk) = (self.setup.name(member), self.seed(member), self.host(member).disk.clone());
        let (incarnation, salt) = (Incarnation(self.random.random()), self.random.random());
        let options =
            store::Options { cluster: 1, name: &name, seed: &seed, segment_bytes: SEGMENT_BYTES, incarnation, salt };
        disk.set_full(false);
        let Opened { log, recovered, state, incarnation, rejoining, damage } =
            match store::open(disk, &options, kv::Store::load) {
                Ok(opened) => opened,
                // Going by an old peer list, it fears that too few are left. An operator who knows better empties its folder.
                Err(store::Error::BeyondRepair(_)) if self.host(member).harmed => {
                    self.empty_disk(member);
                    return self.start(member);
                }
                Err(error) => return Err(Violation(format!("member {member} cannot start: {error}"))),
            };
        let host = self.host(member);
        let unfinished = std::mem::take(&mut host.unfinished);
        host.incarnation = Some(incarnation);
        if let Some(damage) = damage {
            require!(std::mem::take(&mut host.harmed), "member {member} takes its sound disk for damaged: {damage}");
            self.checker.on_disk_lost(member);
            self.trace.repaired_disks += 1;
        }
        self.checker.on_recovered(member, &recovered, &unfinished)?;
        let (mut store, applied) = (state.unwrap_or_default(), recovered.commit);
        self.checker.on_state(member, recovered.base().index, store.hash())?;
        for (index, entry) in recovered.committed() {
            applier::apply(&mut store, entry);
            self.checker.on_applied(member, index, entry, store.hash())?;
        }
        // Operators are told to set `joining` once the peer list is out of date.
        let outdated =
            self.configuration().next_id().0 > seed.next_id().0 || self.members().len() != seed.members().len();
        let own = Own {
            name,
            incarnation,
            joining: rejoining || outdated || self.setup.is_spare(member),
            client_url: String::new(),
        };
        let Some(machines) =
            Machines::new(own, self.setup.settings.clone(), seed, recovered, self.random.random(), self.now())
        else {
            return Ok(());
        };
        self.checker.on_configured(machines.replication.members().0);
        let host = self.host(member);
        host.run += 1;
        host.process = Some(Process::new(machines, log, store, applied));
        Actor::ALL.into_iter().for_each(|actor| self.set_alarm(member, actor));
        self.dial_all(member);
        Ok(())
    }

    /// Ends the process at a random point of any write under way. The page cache survives.
    pub fn kill(&mut self, member: MemberId) {
        let [log_changes, snapshot_changes] =
            [(); 2].map(|()| self.random.random_range(0..4) * self.random.random_range(1..5));
        let host = self.host(member);
        let Some(mut process) = host.process.take() else { return };
        // Whether or not these get through, nobody hears of it.
        if !process.writing.is_empty() {
            host.disk.fail_after(Some(log_changes));
            let _ = process.log.write(&process.writing);
        }
        if let Some((head, state)) = process.saving {
            host.disk.fail_after(Some(snapshot_changes));
            let _ = Snapshots(host.disk.clone()).save(head, |output| state.save(output));
        }
        host.disk.fail_after(None);
        host.unfinished = process.writing;
    }

    /// Kills the member, and loses what its disk had not synced.
    pub fn cut_power(&mut self, member: MemberId) {
        self.kill(member);
        self.host(member).disk.clone().lose_power(&mut self.random);
    }

    /// Whether the others would still have a majority, with a member that may lead, if this one forgot everything.
    /// That goes for a membership that a leader is still considering too: this member may have answered for it.
    pub fn can_spare_disk(&self, member: MemberId) -> bool {
        let processes = || self.hosts().into_iter().filter_map(|id| self.process(id));
        let considered = processes().filter_map(|process| process.machines.replication.considered());
        processes().all(|process| process.roster.is_founded())
            && self.checker.configurations().map(Arc::as_ref).chain(considered).all(|members| {
                let intact = |id: MemberId| {
                    let host = self.host_ref(id);
                    id != member && !host.harmed && host.incarnation.is_some_and(|folder| members.knows(id, folder))
                };
                members.is_majority(intact)
                    && members.voters().any(|id| intact(id) && members.priority(id) != Priority::NEVER)
            })
    }

    /// Kills the member, and gives it an empty disk.
    pub fn empty_disk(&mut self, member: MemberId) {
        self.kill(member);
        let host = self.host(member);
        (host.disk, host.incarnation, host.harmed, host.unfinished) = (MemoryDisk::default(), None, false, Vec::new());
        self.checker.on_disk_lost(member);
    }

    /// Changes the member's files with this ending behind its back.
    pub fn tamper(&mut self, member: MemberId, ending: &str, change: impl Fn(&mut Vec<u8>)) {
        let mut disk = self.host(member).disk.clone();
        for file in disk.list().expect("the disk works").iter().filter(|name| name.ends_with(ending)) {
            disk.tamper(file, &change);
        }
        self.host(member).harmed = true;
    }

    /// Flips a bit in one of the member's files with this ending. A running member finds out at its next start.
    pub fn flip_bit(&mut self, member: MemberId, ending: &str) {
        let mut disk = self.host(member).disk.clone();
        let mut files = disk.list().expect("the disk works");
        files.retain(|name| name.ends_with(ending) && !name.starts_with("damaged"));
        let Some(file) = files.choose(&mut self.random) else { return };
        disk.tamper(file, |bytes| {
            if let Some(last) = bytes.iter().rposition(|&byte| byte != 0) {
                bytes[self.random.random_range(0..=last)] ^= 1 << self.random.random_range(0..8);
            }
        });
        self.host(member).harmed = true;
    }

    pub fn set_disk_full(&mut self, member: MemberId, full: bool) {
        self.host(member).disk.set_full(full);
    }

    /// Makes the member's state hash wrong from its next entry on.
    pub fn corrupt_state(&mut self, member: MemberId) {
        self.running(member).corruption = 1;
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
