//! Stands in for a real member's disk threads: the log writer, and the threads that save and transfer snapshots.

use std::time::Duration;

use protocol::{Effect, MemberId, SnapshotOutcome, SnapshotTask, Write, replication};
use storage::Snapshots;

use crate::checker::Checked;
use crate::tasks::Task;
use crate::{Bug, Cluster};

const FULL_DISK_RETRY: Duration = Duration::from_millis(250);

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

    pub(crate) fn save_snapshot(&mut self, member: MemberId) {
        let (head, state) = self.running(member).saving.take().expect("a state was captured");
        let saved = Snapshots(self.host(member).disk.clone()).save(head, |output| state.save(output));
        let outcome = saved.map_or(SnapshotOutcome::NotSaved, SnapshotOutcome::Saved);
        self.post(member, Effect::Replication(replication::Input::Snapshot(outcome)));
    }

    pub(crate) fn queue_transfer(&mut self, member: MemberId, task: SnapshotTask) {
        self.running(member).transfers.push_back(task);
        self.add_task(member, self.now(), self.setup.sync_time, Task::Transfer);
    }

    pub(crate) fn transfer(&mut self, member: MemberId) {
        let task = self.running(member).transfers.pop_front().expect("a task was queued");
        let performed =
            Snapshots(self.host(member).disk.clone()).perform(task, self.setup.piece_bytes, kv::Store::load);
        if performed.state.is_some() {
            self.running(member).received = performed.state;
        }
        self.post(member, performed.effect);
    }
}
