//! Faults of a member's disk and machine: lost, damaged and rolled-back data folders, and duplicate processes.

use std::sync::Arc;

use protocol::{MemberId, Membership, Priority, StopReason};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::checker::Checked;
use crate::{Cluster, IoFaults, MemoryDisk};

/// The size of a block that the disk can lose. It is a sixteenth of a log segment, so that a block holds a few batches.
const BLOCK_BYTES: usize = 256;
/// The offset of the format number in a segment's header.
const FORMAT_OFFSET: usize = 8;
/// The offset of the first batch in a segment of format 2, after the header and the sync marker.
const FIRST_BATCH_OFFSET: usize = 64;

impl Cluster {
    /// Whether the cluster would survive the loss of this member's disk. The other members must still form a majority
    /// that includes a member who may lead.
    ///
    /// The same must hold for a membership that a leader is still considering, because this member may have been
    /// counted for it. No member learns the answer, which only decides whether the run is required to recover.
    pub fn can_spare_disk(&self, member: MemberId) -> bool {
        let processes = || self.hosts().into_iter().filter_map(|id| self.process(id));
        let pending_membership = processes().filter_map(|process| process.machines.replication.pending_membership());
        self.membership().is_founded()
            && self.checker.memberships().map(Arc::as_ref).chain(pending_membership).all(|members| {
                let intact = |id: MemberId| {
                    let host = self.host_ref(id);
                    id != member
                        && !host.is_damaged
                        && host.folder.is_some_and(|folder| members.is_registered(id, folder))
                };
                members.is_majority(intact)
                    && members.voters().any(|id| intact(id) && members.priority(id) != Priority::NEVER)
            })
    }

    /// Kills the member, and gives it an empty disk.
    pub fn empty_disk(&mut self, member: MemberId) {
        self.kill(member);
        let host = self.host(member);
        (host.disk, host.folder, host.is_damaged, host.unfinished) = (MemoryDisk::default(), None, false, Vec::new());
        self.checker.on_disk_lost(member);
    }

    /// Changes each of the member's files whose name ends in `ending`, without the member's knowledge.
    pub fn tamper(&mut self, member: MemberId, ending: &str, change: impl Fn(&mut Vec<u8>)) {
        let disk = self.host(member).disk.clone();
        for file in disk.names().iter().filter(|name| name.ends_with(ending)) {
            disk.tamper(file, &change);
        }
        self.host(member).is_damaged = true;
    }

    /// Damages one of the member's files whose name ends in `ending`, at a random offset in the part that is in use.
    ///
    /// A running member finds the damage at its next start. After a power cut the damage may hit a batch that has no
    /// sync marker yet. The member then takes it for a torn tail, and loses entries without knowing it.
    fn damage(&mut self, member: MemberId, ending: &str, damage: impl FnOnce(&mut Vec<u8>, usize)) {
        let disk = self.host(member).disk.clone();
        let mut files = disk.names();
        files.retain(|name| name.ends_with(ending) && !name.starts_with("damaged"));
        let Some(file) = files.choose(&mut self.random) else { return };
        disk.tamper(file, |bytes| {
            if let Some(last) = bytes.iter().rposition(|&byte| byte != 0) {
                // Favour the last byte, because damage at the end of a file is the hardest to tell from a crash.
                let offset = if self.random.random_bool(0.3) { last } else { self.random.random_range(0..=last) };
                damage(bytes, offset);
            }
        });
        self.host(member).is_damaged = true;
        if self.host(member).lost_power {
            self.checker.turn_off_raft_checks();
        }
    }

    pub fn flip_bit(&mut self, member: MemberId, ending: &str) {
        // One flipped bit in the last batch and another in the seal that follows it destroy both, as a lost block does.
        if self.host(member).is_damaged {
            self.allow_for_first_format(member);
        }
        let bit = 1 << self.random.random_range(0..8);
        self.damage(member, ending, |bytes, offset| bytes[offset] ^= bit);
    }

    /// Turns off the checks of Raft's guarantees if the member's last log segment has format 1. A segment of that
    /// format, from before feature level 2, can lose its end unnoticed. A later segment that a crash has left without a
    /// batch is ignored, because it is not yet part of the log.
    fn allow_for_first_format(&mut self, member: MemberId) {
        let disk = &mut self.host(member).disk;
        let mut names = disk.names();
        names.retain(|name| name.ends_with(".log") && !name.starts_with("damaged"));
        let is_first_format = |bytes: &[u8]| bytes.get(FORMAT_OFFSET) == Some(&1);
        let mut segments = names.iter().rev().filter_map(|name| disk.content(name).ok());
        let last = segments
            .find(|bytes| is_first_format(bytes) || bytes.iter().skip(FIRST_BATCH_OFFSET).any(|&byte| byte != 0));
        if last.is_some_and(|bytes| is_first_format(&bytes)) {
            self.checker.turn_off_raft_checks();
        }
    }

    /// Overwrites a random block of one of the member's files with zeros.
    pub fn lose_block(&mut self, member: MemberId, ending: &str) {
        self.allow_for_first_format(member);
        self.damage(member, ending, |bytes, offset| {
            bytes.chunks_mut(BLOCK_BYTES).nth(offset / BLOCK_BYTES).expect("the offset is in the file").fill(0);
        });
    }

    /// Truncates one of the member's files at a random offset.
    pub fn cut_file(&mut self, member: MemberId, ending: &str) {
        self.allow_for_first_format(member);
        self.damage(member, ending, |bytes, offset| bytes.truncate(offset));
    }

    pub fn set_disk_full(&mut self, member: MemberId, full: bool) {
        self.host(member).disk.set_full(full);
    }

    /// Makes one of the member's next four syncs fail.
    pub fn fail_a_sync(&mut self, member: MemberId) {
        let successes = self.random.random_range(0..4);
        self.host(member).disk.fail_sync_after(successes);
    }

    /// Makes calls on the member's disk fail until [`Self::clear_disk_faults`] is called. The files are not damaged, so the
    /// member must not set them aside.
    pub fn set_io_faults(&mut self, member: MemberId, faults: IoFaults) {
        let seed = self.random.random();
        self.host(member).disk.set_faults(faults, seed);
    }

    pub fn clear_disk_faults(&mut self, member: MemberId) {
        self.host(member).disk.mend();
    }

    /// How many calls have failed on the present disks because of [`Self::set_io_faults`].
    pub fn failed_disk_calls(&self) -> u64 {
        self.hosts().into_iter().map(|member| self.host_ref(member).disk.failed_calls()).sum()
    }

    /// Saves an image of the member's disk, for [`Self::roll_back`].
    pub fn take_image(&mut self, member: MemberId) {
        let image = self.host(member).disk.clone().image(&mut self.random);
        self.host(member).image = Some(image);
    }

    /// Kills the member, and rolls its disk back to the saved image. Does nothing if no image was saved.
    pub fn roll_back(&mut self, member: MemberId) {
        let Some(image) = self.host(member).image.clone() else { return };
        self.kill(member);
        self.install(member, &image);
    }

    /// Gives a stopped machine a copy of a disk, including any damage on that disk.
    fn install(&mut self, machine: MemberId, disk: &MemoryDisk) {
        let copy = disk.image(&mut self.random);
        let host = self.host(machine);
        (host.disk, host.is_damaged, host.lost_power, host.unfinished) = (copy, true, true, Vec::new());
        host.folder = None;
        self.checker.turn_off_raft_checks();
    }

    /// Reinstalls the machine, which keeps only its config file and loses both its disk and its served marker. If that
    /// happens to every founder, the founders found a second cluster.
    pub fn reinstall(&mut self, member: MemberId) {
        self.empty_disk(member);
        self.host(member).has_served_marker = false;
        if !self.setup.members.iter().zip(1..).any(|(_, founder)| self.host_ref(MemberId(founder)).has_served_marker) {
            self.checker.turn_off_raft_checks();
        }
    }

    /// Starts a duplicate of a member on another machine, with the same config file. The duplicate gets a copy of the
    /// member's disk if `copied` is set, and otherwise an empty disk. Returns the duplicate's machine.
    pub fn start_duplicate(&mut self, member: MemberId, copied: bool) -> Checked<MemberId> {
        let duplicate_machine = self.duplicate_machine();
        let (file, disk) = (self.host(member).file.clone(), self.host(member).disk.clone());
        self.empty_disk(duplicate_machine);
        let (has_served_marker, host) = (self.host(member).has_served_marker, self.host(duplicate_machine));
        (host.file, host.has_served_marker, host.image) = (file, has_served_marker, None);
        if copied {
            self.install(duplicate_machine, &disk);
        }
        self.start(duplicate_machine).map(|()| duplicate_machine)
    }

    /// Turns off the checks of Raft's guarantees if a duplicate's data folder has been registered for a member. That
    /// may happen while the member has no registered folder. The checker identifies members by their machines, so it
    /// cannot follow such a run.
    pub(crate) fn allow_for_registered_duplicates(&mut self, members: &Membership) {
        let is_registered_duplicate = |host: MemberId| {
            let folder = self.host_ref(host).folder;
            let me = self.process(host).map(|process| process.machines.me).filter(|&me| me != host);
            me.zip(folder).is_some_and(|(me, folder)| members.is_registered(me, folder))
        };
        if self.hosts().into_iter().any(is_registered_duplicate) {
            self.checker.turn_off_raft_checks();
        }
    }

    /// The machine that is reserved for running a duplicate of a member.
    pub fn duplicate_machine(&self) -> MemberId {
        MemberId((self.setup.members.len() + self.setup.spares + 1) as u16)
    }

    /// The reason for which the member has stopped itself, if it has.
    pub fn stop_reason(&self, member: MemberId) -> Option<StopReason> {
        self.host_ref(member).stop_reason
    }
}
