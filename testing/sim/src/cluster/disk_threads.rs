//! Stands in for a real member's disk threads: the log writer, and the threads that save and transfer snapshots.

use std::time::Duration;

use protocol::{Capacity, Effect, MemberId, SnapshotOutcome, SnapshotTask, Write, replication};

use super::Event;
use crate::checker::Checked;
use crate::tasks::Task;
use crate::{Bug, Cluster};

const FULL_DISK_RETRY: Duration = Duration::from_millis(250);
pub(crate) const MAINTENANCE_INTERVAL: Duration = Duration::from_secs(1);
const BUSY_INTERVAL: Duration = Duration::from_millis(100);

impl Cluster {
    pub(crate) fn queue_write(&mut self, member: MemberId, write: Write) {
        if self.setup.bug == Some(Bug::AckBeforeSync) && matches!(write, Write::Entries { .. }) {
            Write::completions(std::slice::from_ref(&write)).for_each(|mail| self.post(member, mail));
        }
        self.running(member).queued.push(write);
        self.start_sync(member);
    }

    fn start_sync(&mut self, member: MemberId) {
        let process = self.running(member);
        if process.writing.is_empty() && !process.queued.is_empty() {
            process.writing = std::mem::take(&mut process.queued);
            let syncs = u32::from(Write::needs_sync(&process.writing));
            let (half, delay) = (self.setup.sync_time / 2 * syncs, self.host(member).sync_delay * syncs);
            self.add_task(member, self.now() + delay + half, half, Task::Sync);
        }
    }

    pub(crate) fn finish_sync(&mut self, member: MemberId) -> Checked {
        let process = self.running(member);
        if let Err(error) = process.log.write(&process.writing) {
            if storage::is_full(&error) {
                process.log.keep_nothing();
                self.add_task(member, self.now() + FULL_DISK_RETRY, Duration::ZERO, Task::Sync);
            } else {
                self.exit(member);
            }
            return Ok(());
        }
        let tidied = std::iter::repeat_with(|| process.log.remove_covered_segment())
            .find(|removed| !matches!(removed, Ok(true)));
        let group = std::mem::take(&mut process.writing);
        self.host(member).has_served_marker |= group.iter().any(Write::shows_cluster);
        group.iter().try_for_each(|write| self.checker.on_synced(member, write))?;
        Write::completions(&group).for_each(|mail| self.post(member, mail));
        match tidied {
            Some(Err(_)) => self.exit(member),
            _ => self.start_sync(member),
        }
        Ok(())
    }

    /// The wall clock that the saver reads, in seconds.
    pub(crate) fn wall_clock(&self) -> u64 {
        1_000_000 + self.now().0.as_secs()
    }

    fn tell_replication(&mut self, member: MemberId, outcome: SnapshotOutcome) {
        self.post(member, Effect::Replication(replication::Input::Snapshot(outcome)));
    }

    pub(crate) fn save_snapshot(&mut self, member: MemberId) {
        let (now, process) = (self.wall_clock(), self.running(member));
        let (head, state) = process.saving.take().expect("a state was captured");
        let saved = process.checkpoints.save(head, state, now, &mut |_| {});
        self.trace.merged_bytes += saved.as_ref().map_or(0, |saved| saved.merged_bytes);
        self.tell_replication(
            member,
            saved.map_or(SnapshotOutcome::NotSaved, |saved| SnapshotOutcome::Saved(saved.snapshot)),
        );
    }

    pub(crate) fn maintain(&mut self, member: MemberId) {
        let (now, usual) = (self.wall_clock(), self.setup.settings.snapshot_after_bytes as u64);
        let (process, mut interval) = (self.running(member), BUSY_INTERVAL);
        // One thread does both, so maintenance waits while a snapshot is being saved.
        if process.saving.is_none() {
            let maintained = process.checkpoints.maintain(process.store.unsaved_bytes(), usual, now);
            interval = if maintained.is_busy { BUSY_INTERVAL } else { MAINTENANCE_INTERVAL };
            maintained.outcomes.into_iter().for_each(|outcome| self.tell_replication(member, outcome));
        }
        self.retry_blocked(member);
        self.schedule_maintenance(member, interval);
    }

    /// This draws no random number, so that it does not change the runs in which it has nothing to do.
    pub(crate) fn schedule_maintenance(&mut self, member: MemberId, after: Duration) {
        let run = self.host(member).run;
        self.schedule.add(self.now() + after, Event::Local { member, run, task: Task::Maintain });
    }

    pub(crate) fn queue_transfer(&mut self, member: MemberId, task: SnapshotTask) {
        self.running(member).transfer_tasks.push_back(task);
        self.add_task(member, self.now(), self.setup.sync_time, Task::Transfer);
    }

    pub(crate) fn transfer(&mut self, member: MemberId) {
        let process = self.running(member);
        match process.transfer_tasks.pop_front().expect("a task was queued") {
            SnapshotTask::Scrub => process.checkpoints.scrub_now(),
            SnapshotTask::RepairValues(reply) => {
                if let Some(blocked) = process.blocked.as_mut().filter(|_| !reply.compacted.is_empty()) {
                    blocked.compacted.clone_from(&reply.compacted);
                }
                self.trace.repaired_values += process.checkpoints.repair(reply) as u64;
            }
            task => {
                let performed = process.transfers.perform(task, || process.store.clone());
                if performed.state.is_some() {
                    process.received = performed.state;
                }
                if let Some(effect) = performed.effect {
                    let is_from_disk = matches!(effect, Effect::Replication(replication::Input::LogRead(.., Some(_))));
                    self.trace.log_reads += u64::from(is_from_disk);
                    self.post(member, effect);
                }
            }
        }
    }

    /// Tells the member that its capacity has changed, as its saver does when the disk runs short of space.
    pub fn set_capacity(&mut self, member: MemberId, capacity: Capacity) {
        self.post(member, Effect::Replication(replication::Input::Capacity(capacity)));
    }
}
