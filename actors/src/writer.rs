//! The one ordered writer of ballots and entries. It has its own thread, as a sync blocks.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use metrics::Metrics;
use protocol::Write;
use store::{Folder, Log};

use crate::wiring::Mailboxes;

const FULL_DISK_RETRY: Duration = Duration::from_millis(250);

/// Replication bounds what it has queued, by bytes.
pub fn start(log: Log<Folder>, mailboxes: Mailboxes, metrics: Arc<Metrics>) -> io::Result<Sender<Write>> {
    let (sender, queue) = mpsc::channel();
    crate::spawn("log-writer", move || {
        if let Err(error) = run(log, &queue, &mailboxes, &metrics) {
            crate::fatal(format_args!("cannot write the log: {error}"));
        }
    })?;
    Ok(sender)
}

fn run(mut log: Log<Folder>, queue: &Receiver<Write>, mailboxes: &Mailboxes, metrics: &Metrics) -> io::Result<()> {
    let (mut group, mut untidy) = (Vec::new(), true);
    loop {
        if !untidy {
            let Ok(first) = queue.recv() else { return Ok(()) };
            group.push(first);
        }
        group.extend(queue.try_iter());
        if !group.is_empty() {
            let timer = metrics.sync_latency.start_timer();
            write(&mut log, &group, metrics)?;
            timer.observe_duration();
            Write::completions(&group).for_each(|completion| mailboxes.post(completion));
            group.clear();
        }
        untidy = log.tidy()?;
    }
}

/// Waits out a full disk. Nothing is acknowledged meanwhile, and a leader hands over.
fn write(log: &mut Log<Folder>, group: &[Write], metrics: &Metrics) -> io::Result<()> {
    loop {
        match log.write(group) {
            Err(error) if store::is_full(&error) => {
                if metrics.disk_full.get() == 0 {
                    tracing::error!("the disk is full; this member acknowledges nothing until there is room: {error}");
                    metrics.disk_full.set(1);
                }
                if !log.tidy()? {
                    std::thread::sleep(FULL_DISK_RETRY);
                }
            }
            result => {
                if result.is_ok() && metrics.disk_full.get() == 1 {
                    tracing::info!("the disk has room again");
                    metrics.disk_full.set(0);
                }
                return result;
            }
        }
    }
}
