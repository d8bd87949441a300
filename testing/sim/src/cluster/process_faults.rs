//! Starts, crashes, pauses and stalls a member's process.

use std::time::Duration;

use protocol::election::Successor;
use protocol::{
    Effect, FolderId, Index, LocalMember, Machines, MemberId, Membership, Origin, StopReason, Time, election,
    replication,
};
use rand::RngExt;
use storage::Opened;

use super::disk_threads::MAINTENANCE_INTERVAL;
use crate::checker::{Checked, require};
use crate::host::{Clock, ConfigFile, Process};
use crate::tasks::{Actor, Task};
use crate::{Bug, Cluster, MemoryDisk, Violation};

/// The size of a log segment. It is small, so that every run uses many segments.
const SEGMENT_BYTES: usize = 4096;

/// How long after a process has ended the leader may still act on its offer of a feature level. The span covers the
/// time for which the leader keeps an offer, and the delay of a late message or a pause.
const OFFER_SPAN: Duration = Duration::from_secs(12);

impl Cluster {
    /// Opens the member's data folder. Returns `None` if the member refuses the folder, or exits because its disk keeps
    /// failing.
    fn open_folder(&mut self, member: MemberId, name: &str) -> Checked<Option<Opened<MemoryDisk>>> {
        let (disk, folder, salt) = (self.host(member).disk.clone(), self.random.random(), self.random.random());
        let options = storage::Options {
            cluster: 1,
            name,
            segment_bytes: SEGMENT_BYTES,
            folder: FolderId(folder),
            salt,
            cache_bytes: self.setup.cache_bytes,
        };
        disk.set_full(false);
        let is_needed = self.host(member).is_damaged && !self.can_spare_disk(member);
        let opened = storage::open(disk.clone(), &options);
        let has_found_damage =
            matches!(opened, Ok(Opened { rejoining: true, .. }) | Err(storage::Error::BeyondRepair(_)));
        self.trace.lost_needed_folders += u64::from(is_needed && has_found_damage);
        match opened {
            Ok(opened) => Ok(Some(opened)),
            Err(error) if error.is_transient() && disk.has_faults() => Ok(None),
            // A single sync has failed. A real member would exit, and its supervisor would start it again.
            Err(error) if error.is_transient() => self.open_folder(member, name),
            // The member refuses to discard its damaged folder, because the folder does not show that the other members
            // can do without it. The simulator acts as an operator would, and empties the folder if they can.
            Err(storage::Error::BeyondRepair(_)) if self.host(member).is_damaged => {
                if !self.can_spare_disk(member) {
                    return Ok(None);
                }
                self.empty_disk(member);
                self.open_folder(member, name)
            }
            Err(error) => Err(Violation(format!("member {member} cannot start: {error}"))),
        }
    }

    /// Starts a member from its config file and its disk. Does nothing if the member is running, has no config file, or
    /// refuses to start.
    pub fn start(&mut self, member: MemberId) -> Checked {
        let file = self.host_ref(member).file.clone().filter(|_| !self.is_running(member));
        let Some(ConfigFile { name, seed, joining, .. }) = file else { return Ok(()) };
        let Some(Opened { log, snapshots, mut recovered, state, folder, rejoining, damage, level, .. }) =
            self.open_folder(member, &name)?
        else {
            return Ok(());
        };
        require!(
            level <= self.checker.highest_level(),
            "member {member} wrote a format above the cluster's feature level"
        );
        let host = self.host(member);
        let unfinished = std::mem::take(&mut host.unfinished);
        (host.lost_power, host.stop_reason) = (false, None);
        // Detect a discarded folder by its new id, because the start that found the damage may have failed before it
        // could report it.
        if host.folder.replace(folder).is_some_and(|earlier| earlier != folder) && rejoining {
            require!(
                std::mem::take(&mut host.is_damaged),
                "member {member} discards its intact data folder as damaged: {damage:?}"
            );
            self.checker.on_disk_lost(member);
            self.trace.repaired_disks += 1;
        }
        self.checker.on_recovered(member, &recovered, &unfinished)?;
        let store = self.replay(member, state.unwrap_or_default(), &mut recovered)?;
        let supported = self.setup.supported;
        if level > supported {
            self.host(member).stop_reason = Some(StopReason::UnsupportedLevel(level));
            return Ok(());
        }

        let served = rejoining || (self.host(member).has_served_marker && self.setup.bug != Some(Bug::NoServedMarker));
        let founding = if joining || served { Origin::ExistingCluster } else { Origin::Init }
            .founding(recovered.snapshot.is_some());
        let offered = supported.min(self.setup.max_level);
        let address = seed.named(&name).expect("a file lists its member").address.clone();
        let own = LocalMember {
            name,
            address,
            folder,
            founding,
            client_url: String::new(),
            capacity: self.setup.capacity,
            supported,
            offered,
        };
        let drift = u64::from(self.setup.drift);
        let clock = Clock { rate: 1000 - drift + self.random.random_range(0..=2 * drift) };
        let (settings, now) = (self.setup.settings.clone(), clock.reading(self.now()));
        let Some(machines) = Machines::new(own.clone(), settings.clone(), seed, recovered, self.random.random(), now)
        else {
            return Ok(());
        };
        let machines =
            machines.with_leases(apply::CODEC, apply::Backlog::new(&settings, Index(0), &store).lease_clock());
        self.checker.on_membership(machines.replication.members().0);
        let process = Process::new(own, clock, machines, (log, snapshots), store, &self.setup);
        let host = self.host(member);
        host.run += 1;
        host.applier_stalled_until = Time::default();
        host.has_served_marker |= process.machines.replication.members().0.is_founded();
        host.process = Some(process);
        self.schedule_maintenance(member, MAINTENANCE_INTERVAL);
        Actor::ALL.into_iter().for_each(|actor| self.set_timer(member, actor));
        self.dial_all(member);
        Ok(())
    }

    /// Checks that the feature level rises only if every member runs, or very recently ran, a binary that offers the
    /// new level.
    pub(crate) fn check_level(&self, newest: &Membership) -> Checked {
        let rises = newest.level() > self.checker.highest_level();
        for member in newest.members().iter().filter(|_| rises) {
            let offered =
                [member.id, self.duplicate_machine()].map(|machine| self.host_ref(machine)).iter().any(|host| {
                    let offers = host.process.as_ref().is_some_and(|process| process.own.offered >= newest.level());
                    let is_member = host.file.as_ref().is_some_and(|file| file.name == member.name);
                    let mut ended = host.offered_until.range(newest.level()..);
                    is_member && (offers || ended.any(|(_, &until)| self.now() - until < OFFER_SPAN))
                });
            require!(
                offered,
                "the feature level rises to {}, which member {} has not offered",
                newest.level(),
                member.id
            );
        }
        Ok(())
    }

    /// Ends the process with no further change to its disk.
    pub(crate) fn exit(&mut self, member: MemberId) {
        let (now, host) = (self.now(), self.host(member));
        let Some(process) = host.process.take() else { return };
        host.offered_until.insert(process.own.offered, now);
        host.unfinished = process.writing;
    }

    /// Ends the process at a random point of any write under way. The page cache survives.
    pub fn kill(&mut self, member: MemberId) {
        let [log_changes, snapshot_changes] =
            [(); 2].map(|()| self.random.random_range(0..4) * self.random.random_range(1..5));
        let (now, host) = (self.wall_clock(), self.host(member));
        let Some(process) = &mut host.process else { return };
        // The writes under way may or may not reach the disk. Either way, the machines are never told.
        if !process.writing.is_empty() {
            host.disk.fail_after(Some(log_changes));
            let _ = process.log.write(&process.writing);
        }
        if let Some((head, state)) = process.saving.take() {
            // A checkpoint with a merge makes about twice as many changes as a write to the log can.
            host.disk.fail_after(Some(snapshot_changes + log_changes));
            let _ = process.checkpoints.save(head, state, now, &mut |_| {});
        }
        if let Some(task) = process.transfer_tasks.pop_front() {
            host.disk.fail_after(Some(snapshot_changes));
            process.transfers.perform(task, || process.store.clone());
        }
        host.disk.fail_after(None);
        self.exit(member);
    }

    /// Kills the member, and loses what its disk had not synced.
    pub fn cut_power(&mut self, member: MemberId) {
        self.kill(member);
        self.host(member).lost_power = true;
        self.host(member).disk.clone().lose_power(&mut self.random);
    }

    /// Makes the member's state hash wrong from its next entry on.
    pub fn corrupt_state(&mut self, member: MemberId) {
        self.running(member).corruption = 1;
    }

    /// Freezes the member's process for `span`. Messages wait in its mailboxes.
    pub fn pause(&mut self, member: MemberId, span: Duration) {
        self.host(member).paused_until = self.now() + span;
    }

    /// The member applies nothing for a while, as if it had met a very long write.
    pub fn stall_applier(&mut self, member: MemberId, span: Duration) {
        let until = self.now() + span;
        self.host(member).applier_stalled_until = until;
        self.add_task(member, until, Duration::ZERO, Task::Apply);
    }

    pub fn stall_disk(&mut self, member: MemberId, span: Duration) {
        self.host(member).disk_stalled_until = self.now() + span;
    }

    pub fn slow_down_disk(&mut self, member: MemberId, each_sync: Duration) {
        self.host(member).sync_delay = each_sync;
    }

    /// Tells the member that it is about to be stopped, as SIGTERM does.
    pub fn retire(&mut self, member: MemberId) {
        self.post(member, Effect::Replication(replication::Input::Stopping));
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
