//! The log writer, which writes terms, votes and entries to disk in the order that they were queued. It has a thread of
//! its own, because a sync blocks.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use protocol::Write;
use storage::{Folder, Log};

use crate::shared::health::Health;
use crate::shared::mailboxes::Mailboxes;
use crate::shared::process::{fatal, spawn};
use crate::shared::state::Shared;

const FULL_DISK_RETRY: Duration = Duration::from_millis(250);

/// A callback that creates the served marker, a file outside the data folder. If the data folder is later emptied, the
/// marker shows that the cluster already exists, so the member does not found a second one.
pub type WriteServedMarker = Box<dyn FnOnce() + Send>;

pub struct Writer {
    pub log: Log<Folder>,
    /// The callback that creates the file which shows that this member has served in a cluster. It is called and
    /// dropped when the first membership is saved.
    pub served_marker: Option<WriteServedMarker>,
    pub mailboxes: Arc<Mailboxes>,
    pub shared: Arc<Shared>,
}

impl Writer {
    /// Starts the writer's thread, and returns its queue. The channel is unbounded, because Replication itself limits
    /// the bytes that it has queued.
    pub fn start(self) -> io::Result<Sender<Write>> {
        let (sender, queue) = mpsc::channel();
        spawn("log-writer", move || {
            if let Err(error) = self.run(&queue) {
                fatal(format_args!("cannot write the log to the data folder: {error}"));
            }
        })?;
        Ok(sender)
    }

    /// Writes everything that is queued as one group with one sync. Between groups it deletes one log segment that a
    /// snapshot covers, if there is any.
    fn run(mut self, queue: &Receiver<Write>) -> io::Result<()> {
        let (mut group, mut has_covered_segment) = (Vec::new(), true);
        loop {
            if !has_covered_segment {
                self.shared.health.set_writing(false);
                let Ok(first) = queue.recv() else { return Ok(()) };
                group.push(first);
            }
            self.shared.health.set_writing(true);
            group.extend(queue.try_iter());
            if !group.is_empty() {
                self.write_group(&group)?;
                group.clear();
            }
            if self.shared.health.must_drop_kept_log() {
                self.log.keep_nothing();
            }
            has_covered_segment = self.log.remove_covered_segment()?;
            self.shared.health.set_kept_log_bytes(self.log.kept_bytes());
        }
    }

    fn write_group(&mut self, group: &[Write]) -> io::Result<()> {
        let timer = Write::needs_sync(group).then(|| self.shared.metrics.sync_latency.start_timer());
        write(&mut self.log, group, &self.shared.health)?;
        drop(timer);
        // Create the file which shows that this member has served in a cluster. It must exist before this member
        // acknowledges any entry, so that the member does not found a second cluster if its data folder is lost.
        if let Some(write_marker) = self.served_marker.take_if(|_| group.iter().any(Write::shows_cluster)) {
            write_marker();
        }
        Write::completions(group).for_each(|completion| self.mailboxes.deliver(completion));
        Ok(())
    }
}

/// Writes a group, and retries for as long as the disk is full. Meanwhile this member acknowledges nothing, and if it
/// is the leader it hands over the leadership.
fn write(log: &mut Log<Folder>, group: &[Write], health: &Health) -> io::Result<()> {
    loop {
        match log.write(group) {
            Err(error) if storage::is_full(&error) => {
                if health.set_disk_full(true) {
                    tracing::error!(
                        "the disk is full, so this member cannot store or acknowledge new log entries. Free some \
                         space on the disk of its data folder, and it resumes by itself: {error}"
                    );
                }
                log.keep_nothing();
                if !log.remove_covered_segment()? {
                    std::thread::sleep(FULL_DISK_RETRY);
                }
            }
            result => {
                if result.is_ok() && health.set_disk_full(false) {
                    tracing::info!("the disk has free space again, and this member has resumed writing its log");
                }
                return result;
            }
        }
    }
}
