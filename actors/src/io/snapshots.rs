//! The two threads that write and read snapshot files. The [saver](super::saver) writes this member's own snapshots. The
//! other thread transfers snapshots to and from peers, and reads old entries and values for them.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use parking_lot::Mutex;
use protocol::{SnapshotHeader, SnapshotTask};
use storage::{Folder, Saving, Transfers};

use super::saver::{Job, Saver};
use crate::shared::process::{fatal, spawn};

/// The size of the chunks in which a snapshot is sent to a peer.
pub const CHUNK_BYTES: usize = 512 << 10;

/// A peer's request for a chunk or for values is dropped if about this many tasks are queued. The peer asks again if it
/// gets no reply.
const MAX_QUEUED_SENDS: usize = 256;
/// A job that a peer's message has caused is dropped if about this many jobs wait for the saver.
const MAX_QUEUED_JOBS: usize = 4;

/// A thread's queue. Each item holds a clone of `length`, so the reference count gives the length of the queue.
struct Queue<T> {
    sender: Sender<(T, Arc<()>)>,
    length: Arc<()>,
}

impl<T> Queue<T> {
    /// Queues an item, unless there is a `limit` and the queue has reached it.
    fn push(&self, item: T, limit: Option<usize>) {
        if limit.is_none_or(|limit| Arc::strong_count(&self.length) <= limit) {
            self.sender.send((item, self.length.clone())).unwrap_or_else(|_| {
                fatal(format_args!("a thread for snapshots has died; please report this as a bug"))
            });
        }
    }
}

/// The handle through which the actors give work to the snapshot threads.
pub struct SnapshotThreads {
    saver: Queue<Job>,
    transfers: Queue<SnapshotTask>,
    received: Arc<Mutex<Option<kv::Store>>>,
}

impl SnapshotThreads {
    pub fn start(saver: Saver, mut transfers: Transfers<Folder>) -> io::Result<Self> {
        let (mailboxes, shared) = (saver.mailboxes.clone(), saver.shared.clone());
        let ((job_sender, jobs), (task_sender, tasks)) = (mpsc::channel(), mpsc::channel());
        spawn("snapshot-saver", move || saver.run(&jobs))?;
        let threads = Self {
            saver: Queue { sender: job_sender, length: Arc::default() },
            transfers: Queue { sender: task_sender, length: Arc::default() },
            received: Arc::default(),
        };
        let received = threads.received.clone();
        spawn("snapshot-transfer", move || {
            for (task, _queue_slot) in tasks {
                let performed = transfers.perform(task, || shared.store().clone());
                if let Some(error) = performed.error {
                    tracing::warn!(
                        "the transfer of a snapshot or of old entries to or from a peer failed, and will be tried \
                         again; if this repeats, check the disks of both members: {error}"
                    );
                    shared.metrics.snapshot_failures.inc();
                }
                if performed.state.is_some() {
                    *received.lock() = performed.state;
                    shared.metrics.snapshots_received.inc();
                }
                performed.effect.into_iter().for_each(|effect| mailboxes.deliver(effect));
            }
        })?;
        Ok(threads)
    }

    /// Has `state` saved as a snapshot. Replication is told the outcome, and asks for one snapshot at a time.
    pub fn save(&self, head: SnapshotHeader, state: Saving) {
        self.saver.push(Job::Save(head, state.into()), None);
    }

    /// Queues a task. Under overload, work that a peer will ask for again is dropped. Replication bounds the rest.
    pub fn perform(&self, task: SnapshotTask) {
        match task {
            SnapshotTask::RepairValues(reply) => self.saver.push(Job::Repair(reply), Some(MAX_QUEUED_JOBS)),
            SnapshotTask::Scrub => self.saver.push(Job::Scrub, Some(MAX_QUEUED_JOBS)),
            SnapshotTask::Store { .. } | SnapshotTask::Abandon | SnapshotTask::Release => {
                self.transfers.push(task, None)
            }
            SnapshotTask::Send { .. } | SnapshotTask::SendValues { .. } | SnapshotTask::ReadLog { .. } => {
                self.transfers.push(task, Some(MAX_QUEUED_SENDS))
            }
        }
    }

    /// Takes the store that was loaded from the last snapshot that a peer sent.
    pub fn take_received(&self) -> Option<kv::Store> {
        self.received.lock().take()
    }
}
