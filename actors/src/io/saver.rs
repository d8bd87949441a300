//! The thread that saves this member's snapshots. Between snapshots it scrubs the value files, repairs values, and
//! watches the free space on the disk.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant, SystemTime};

use bytesize::ByteSize;
use protocol::message::ValueReply;
use protocol::{Capacity, Settings, SnapshotHeader, SnapshotOutcome, replication};
use storage::{Checkpoints, Folder, Saving};

use super::pace;
use crate::shared::mailboxes::Mailboxes;
use crate::shared::state::Shared;
use crate::shared::warnings::WarningLimiter;

/// The time between two rounds of maintenance, and that time while damage is being looked for or repaired.
const INTERVAL: Duration = Duration::from_secs(1);
const BUSY_INTERVAL: Duration = Duration::from_millis(100);

pub enum Job {
    Save(SnapshotHeader, Box<Saving>),
    Repair(ValueReply),
    Scrub,
}

pub struct Saver {
    pub checkpoints: Checkpoints<Folder>,
    pub values: Arc<kv::Values>,
    pub folder: Folder,
    pub settings: Settings,
    /// The disk space that must stay free.
    pub reserve: u64,
    /// What Replication was last told that this member can hold.
    pub capacity: Capacity,
    pub mailboxes: Arc<Mailboxes>,
    pub shared: Arc<Shared>,
    pub warnings: WarningLimiter,
}

/// The wall clock in seconds. It only paces the scrub and the rewriting of old files, so a wrong clock does no harm.
fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}

impl Saver {
    /// Each job comes with a guard, by which the sender counts the jobs in the queue.
    pub fn run(mut self, jobs: &Receiver<(Job, Arc<()>)>) {
        let (mut due, mut saved) = (Instant::now(), Instant::now());
        loop {
            match jobs.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok((Job::Save(head, state), _)) => {
                    self.checkpoints.set_pace(pace::for_checkpoint(
                        saved.elapsed(),
                        self.usual_bytes(),
                        self.shared.clone(),
                    ));
                    self.save(head, *state);
                    saved = Instant::now();
                }
                Ok((Job::Repair(reply), _)) => self.repair(reply),
                Ok((Job::Scrub, _)) => self.checkpoints.scrub_now(),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if Instant::now() >= due {
                let interval = self.maintain();
                due = Instant::now() + interval;
            }
            self.check_disk();
        }
    }

    /// The size of an ordinary checkpoint.
    fn usual_bytes(&self) -> u64 {
        self.settings.snapshot_after_bytes.min(self.settings.max_log_bytes / 2) as u64
    }

    fn report(&self, outcome: SnapshotOutcome) {
        self.mailboxes.replication.post(replication::Input::Snapshot(outcome));
    }

    fn save(&mut self, head: SnapshotHeader, state: Saving) {
        let metrics = &self.shared.metrics;
        metrics.checkpoint_running.set(1);
        let outcome = match self.checkpoints.save(head, state, now(), &mut |_| {}) {
            Ok(saved) => {
                metrics.checkpoint_bytes.inc_by(saved.new_bytes);
                metrics.merged_bytes.inc_by(saved.merged_bytes);
                metrics.snapshots_saved.inc();
                if let Some(error) = saved.merge_error {
                    self.warnings.warn(format!(
                        "cannot merge value files, so their dead space is not freed until a later attempt succeeds; \
                         check the disk of the data folder: {error}"
                    ));
                }
                SnapshotOutcome::Saved(saved.snapshot)
            }
            Err(error) => {
                tracing::error!(
                    "cannot save a snapshot, so the Raft log keeps growing until a later attempt succeeds, and this \
                     member takes no more writes once the log has reached its limit; check the disk of the data \
                     folder: {error}"
                );
                metrics.snapshot_failures.inc();
                SnapshotOutcome::NotSaved
            }
        };
        let (files, bytes) = self.checkpoints.files();
        metrics.value_files.set(files as i64);
        metrics.value_file_bytes.set(bytes as i64);
        metrics.checkpoint_running.set(0);
        self.report(outcome);
    }

    fn repair(&mut self, reply: ValueReply) {
        if !reply.compacted.is_empty() {
            self.shared.health.add_compacted_values(&reply.compacted);
        }
        let repaired = self.checkpoints.repair(reply);
        self.shared.metrics.values_repaired.inc_by(repaired as u64);
        if repaired > 0 && self.values.failed().is_empty() {
            tracing::info!("repaired all the values that this member could not read, with its peers' copies");
        }
    }

    /// Returns the time until the next round.
    fn maintain(&mut self) -> Duration {
        let unsaved = self.shared.store().unsaved_bytes();
        let maintained = self.checkpoints.maintain(unsaved, self.usual_bytes(), now());
        if let Some(problem) = maintained.problem {
            let remedy = match self.shared.membership.lock().members().len() {
                1 => {
                    "This member writes a damaged file again, but has no peer that could supply a value. For a value, \
                      restore a backup, or overwrite or delete the key and compact"
                }
                _ => {
                    "This member repairs that from its memory or its peers, and until then a call that needs a damaged \
                      value fails here"
                }
            };
            self.warnings.warn(format!("{problem}. {remedy}. Check the disk of the data folder"));
        }
        maintained.outcomes.into_iter().for_each(|outcome| self.report(outcome));
        let metrics = &self.shared.metrics;
        metrics.scrubbed_bytes.inc_by(self.checkpoints.scrubbed_bytes().saturating_sub(metrics.scrubbed_bytes.get()));
        metrics
            .value_read_failures
            .inc_by(self.values.failed_reads().saturating_sub(metrics.value_read_failures.get()));
        metrics.unreadable_values.set(self.values.failed().len() as i64);
        metrics.memory.with_label_values(&["cache"]).set(self.values.cached_bytes() as i64);
        metrics.memory.with_label_values(&["unsaved"]).set(unsaved.0 as i64);
        if maintained.is_busy { BUSY_INTERVAL } else { INTERVAL }
    }

    /// Tells the cluster when the disk has only the space left that freeing space needs.
    fn check_disk(&mut self) {
        let Ok((free, _)) = self.folder.space() else { return };
        let (reserve, health) = (self.reserve, &self.shared.health);
        self.shared.metrics.disk_free.set(free.try_into().unwrap_or(i64::MAX));
        health.set_must_drop_kept_log(free < 2 * reserve);
        let needed = if self.capacity.is_short_of_disk { reserve + reserve / 4 } else { reserve };
        // The log writer deletes the segments that it keeps for peers before it needs their space, so they count as free.
        let is_short = free.saturating_add(health.kept_log_bytes()) < needed;
        if std::mem::replace(&mut self.capacity.is_short_of_disk, is_short) == is_short {
            return;
        }
        self.mailboxes.replication.post(replication::Input::Capacity(self.capacity));
        if is_short {
            tracing::warn!(
                "the disk of the data folder has {} free, and checkpoints and merges need {}. From feature level 6 \
                 on, puts are refused with NOSPACE while half of the voters are this short of space. Free some space, \
                 or delete keys and compact",
                ByteSize(free),
                ByteSize(reserve)
            );
        } else {
            tracing::info!("the disk of the data folder has room for checkpoints and merges again");
        }
    }
}
