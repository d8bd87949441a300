//! Snapshot files are written and read on two threads of their own: one saves, and one serves and receives.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender, SyncSender};

use metrics::Metrics;
use parking_lot::Mutex;
use protocol::{SnapshotHeader, SnapshotOutcome, SnapshotTask, replication};
use storage::{Folder, Snapshots};

use crate::shared::mailboxes::Mailboxes;
use crate::shared::process::{fatal, spawn};

const PIECE_BYTES: usize = 512 << 10;

/// Each peer asks for one piece at a time, and asks again if this queue drops its request.
const MAX_QUEUED_SENDS: usize = 64;

#[derive(Clone)]
pub struct Workers {
    /// Replication has one snapshot saved at a time.
    saver: SyncSender<(SnapshotHeader, kv::Store)>,
    mover: Sender<(SnapshotTask, Arc<()>)>,
    /// Held by each queued task.
    queued: Arc<()>,
    received: Arc<Mutex<Option<kv::Store>>>,
}

impl Workers {
    pub fn start(folder: Folder, actors: &Arc<Mailboxes>, metrics: &Arc<Metrics>) -> io::Result<Self> {
        let (saver, states) = mpsc::sync_channel::<(SnapshotHeader, kv::Store)>(1);
        let (mut files, mailboxes, counters) = (Snapshots(folder.clone()), actors.clone(), metrics.clone());
        spawn("snapshot-saver", move || {
            for (head, state) in states {
                let news = match files.save(head, |output| state.save(output)) {
                    Ok(snapshot) => {
                        counters.snapshots_saved.inc();
                        SnapshotOutcome::Saved(snapshot)
                    }
                    Err(error) => {
                        tracing::error!("cannot save a snapshot, so the log keeps growing until one succeeds: {error}");
                        counters.snapshot_failures.inc();
                        SnapshotOutcome::NotSaved
                    }
                };
                mailboxes.replication.post(replication::Input::Snapshot(news));
            }
        })?;

        let (mover, tasks) = mpsc::channel();
        let workers = Self { saver, mover, queued: Arc::default(), received: Arc::default() };
        let (mut files, mailboxes, counters, received) =
            (Snapshots(folder), actors.clone(), metrics.clone(), workers.received.clone());
        spawn("snapshot-mover", move || {
            for (task, _place) in tasks {
                let performed = files.perform(task, PIECE_BYTES, kv::Store::load);
                if let Some(error) = performed.error {
                    tracing::warn!("a snapshot transfer failed, and will be tried again: {error}");
                    counters.snapshot_failures.inc();
                }
                if performed.state.is_some() {
                    *received.lock() = performed.state;
                    counters.snapshots_received.inc();
                }
                mailboxes.deliver(performed.effect);
            }
        })?;
        Ok(workers)
    }

    pub fn save(&self, head: SnapshotHeader, state: kv::Store) {
        self.saver.try_send((head, state)).unwrap_or_else(|_| fatal(format_args!("the snapshot saver has ended")));
    }

    pub fn perform(&self, task: SnapshotTask) {
        if matches!(task, SnapshotTask::Store { .. }) || Arc::strong_count(&self.queued) < MAX_QUEUED_SENDS {
            self.mover
                .send((task, self.queued.clone()))
                .unwrap_or_else(|_| fatal(format_args!("the snapshot mover has ended")));
        }
    }

    /// The state of the snapshot last received.
    pub fn take_received(&self) -> Option<kv::Store> {
        self.received.lock().take()
    }
}
