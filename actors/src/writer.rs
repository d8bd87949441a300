//! The one ordered writer of ballots and entries. It has its own thread, as a sync blocks.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};

use metrics::Histogram;
use protocol::Write;
use store::{Folder, Log};

use crate::wiring::Mailboxes;

/// Replication bounds what it has queued, by bytes.
pub fn start(log: Log<Folder>, mailboxes: Mailboxes, latency: Histogram) -> io::Result<Sender<Write>> {
    let (sender, queue) = mpsc::channel();
    std::thread::Builder::new().name("log-writer".into()).spawn(move || run(log, &queue, &mailboxes, &latency))?;
    Ok(sender)
}

fn run(mut log: Log<Folder>, queue: &Receiver<Write>, mailboxes: &Mailboxes, latency: &Histogram) {
    let mut group = Vec::new();
    while let Ok(first) = queue.recv() {
        group.push(first);
        group.extend(queue.try_iter());
        let timer = latency.start_timer();
        if let Err(error) = log.write(&group) {
            // After a failed sync the kernel may have dropped the pages, and would report the next one as done.
            crate::fatal(format_args!("cannot write the log: {error}"));
        }
        timer.observe_duration();
        Write::completions(&group).for_each(|completion| mailboxes.post(completion));
        group.clear();
    }
}
