//! The two threads that write and read snapshot files. One saves this member's own snapshots, and the other transfers
//! snapshots to and from peers.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender, SyncSender};

use metrics::Metrics;
use parking_lot::Mutex;
use protocol::{SnapshotHeader, SnapshotOutcome, SnapshotTask, replication};
use storage::{Folder, Snapshots};

use crate::shared::mailboxes::Mailboxes;
use crate::shared::process::{fatal, spawn};

/// The size of the chunks in which a snapshot is sent to a peer.
const CHUNK_BYTES: usize = 512 << 10;

/// A peer's request for a chunk is dropped if about this many tasks are queued. Each peer asks for one chunk at a time,
/// and asks again if it gets no reply.
const MAX_QUEUED_SENDS: usize = 64;

/// The handle through which the actors give work to the snapshot threads.
pub struct SnapshotThreads {
    /// The queue of the thread that saves snapshots. One slot is enough, because Replication asks for one snapshot at a
    /// time.
    saver: SyncSender<(SnapshotHeader, kv::Store)>,
    transfers: Sender<(SnapshotTask, Arc<()>)>,
    /// Each queued transfer task holds a clone, so the reference count gives the length of the queue.
    queued: Arc<()>,
    received: Arc<Mutex<Option<kv::Store>>>,
}

impl SnapshotThreads {
    pub fn start(folder: Folder, actors: &Arc<Mailboxes>, metrics: &Arc<Metrics>) -> io::Result<Self> {
        let (saver, states) = mpsc::sync_channel::<(SnapshotHeader, kv::Store)>(1);
        let (mut files, mailboxes, counters) = (Snapshots(folder.clone()), actors.clone(), metrics.clone());
        spawn("snapshot-saver", move || {
            for (head, state) in states {
                let outcome = match files.save(head, |output| state.save(output)) {
                    Ok(snapshot) => {
                        counters.snapshots_saved.inc();
                        SnapshotOutcome::Saved(snapshot)
                    }
                    Err(error) => {
                        tracing::error!(
                            "cannot save a snapshot, so the Raft log keeps growing until a later attempt succeeds; \
                             check the disk of the data folder: {error}"
                        );
                        counters.snapshot_failures.inc();
                        SnapshotOutcome::NotSaved
                    }
                };
                mailboxes.replication.post(replication::Input::Snapshot(outcome));
            }
        })?;

        let (transfers, tasks) = mpsc::channel();
        let snapshot_threads = Self { saver, transfers, queued: Arc::default(), received: Arc::default() };
        let (mut files, mailboxes, counters, received) =
            (Snapshots(folder), actors.clone(), metrics.clone(), snapshot_threads.received.clone());
        spawn("snapshot-transfer", move || {
            for (task, _queue_slot) in tasks {
                let performed = files.perform(task, CHUNK_BYTES, kv::Store::load);
                if let Some(error) = performed.error {
                    tracing::warn!(
                        "the transfer of a snapshot to or from a peer failed, and will be tried again; if this \
                         repeats, check the disks of both members: {error}"
                    );
                    counters.snapshot_failures.inc();
                }
                if performed.state.is_some() {
                    *received.lock() = performed.state;
                    counters.snapshots_received.inc();
                }
                mailboxes.deliver(performed.effect);
            }
        })?;
        Ok(snapshot_threads)
    }

    /// Has `state` written to a snapshot file. Replication is told the outcome.
    pub fn save(&self, head: SnapshotHeader, state: kv::Store) {
        self.saver.try_send((head, state)).unwrap_or_else(|_| {
            fatal(format_args!("the thread that saves snapshots has died; please report this as a bug"))
        });
    }

    /// Queues the reading or storing of a chunk. Under overload a read is dropped, but a received chunk never is.
    pub fn perform(&self, task: SnapshotTask) {
        if matches!(task, SnapshotTask::Store { .. }) || Arc::strong_count(&self.queued) < MAX_QUEUED_SENDS {
            self.transfers.send((task, self.queued.clone())).unwrap_or_else(|_| {
                fatal(format_args!("the thread that transfers snapshots has died; please report this as a bug"))
            });
        }
    }

    /// Takes the store that was loaded from the last snapshot that a peer sent.
    pub fn take_received(&self) -> Option<kv::Store> {
        self.received.lock().take()
    }
}
