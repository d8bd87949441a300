//! The one ordered writer of ballots and entries. It has its own thread, as a sync blocks.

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

/// Leaves a mark outside the data folder, by which an emptied folder knows that its cluster exists.
pub type Marker = Box<dyn FnOnce() + Send>;

pub struct Writer {
    pub log: Log<Folder>,
    /// Present until the first membership is saved.
    pub marker: Option<Marker>,
    pub mailboxes: Arc<Mailboxes>,
    pub shared: Arc<Shared>,
}

impl Writer {
    /// Replication bounds what it has queued, by bytes.
    pub fn start(self) -> io::Result<Sender<Write>> {
        let (sender, queue) = mpsc::channel();
        spawn("log-writer", move || {
            if let Err(error) = self.run(&queue) {
                fatal(format_args!("cannot write the log: {error}"));
            }
        })?;
        Ok(sender)
    }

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
            has_covered_segment = self.log.remove_covered_segment()?;
        }
    }

    fn write_group(&mut self, group: &[Write]) -> io::Result<()> {
        let timer = Write::needs_sync(group).then(|| self.shared.metrics.sync_latency.start_timer());
        write(&mut self.log, group, &self.shared.health)?;
        drop(timer);
        // The mark is made before this member acknowledges any entry.
        if let Some(mark) = self.marker.take_if(|_| group.iter().any(Write::shows_cluster)) {
            mark();
        }
        Write::completions(group).for_each(|completion| self.mailboxes.deliver(completion));
        Ok(())
    }
}

/// Waits out a full disk. Nothing is acknowledged meanwhile, and a leader hands over.
fn write(log: &mut Log<Folder>, group: &[Write], health: &Health) -> io::Result<()> {
    loop {
        match log.write(group) {
            Err(error) if storage::is_full(&error) => {
                if health.set_disk_full(true) {
                    tracing::error!("the disk is full; this member acknowledges nothing until there is room: {error}");
                }
                if !log.remove_covered_segment()? {
                    std::thread::sleep(FULL_DISK_RETRY);
                }
            }
            result => {
                if result.is_ok() && health.set_disk_full(false) {
                    tracing::info!("the disk has room again");
                }
                return result;
            }
        }
    }
}
