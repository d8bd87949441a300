//! Manages this member's own snapshots. It decides when to save one, in which format, and how much of the log to keep,
//! and it serves the snapshot to peers.

use std::time::Duration;

use super::Step;
use crate::message::{Chunk, Fetch};
use crate::{Effect, Index, Level, MemberId, Membership, Message, Output, Position, Snapshot, SnapshotFormat};
use crate::{SnapshotTask, Time, Write};

/// For this many election timeouts after a peer has fetched a chunk of the snapshot, this member keeps more of its log,
/// because the peer will need those entries next. Each further fetch or pull extends that time.
const CATCH_UP_TIMEOUTS: u32 = 10;
/// The same time for a member that saves checkpoints, and so keeps the log on disk and not in memory. It is longer than
/// a peer waits for a broken link, and gives the peer time to load a large index.
const CATCH_UP_SPAN: Duration = Duration::from_secs(120);
/// While a peer is catching up from this member's snapshot, the log may grow to this many times its usual limit.
const CATCH_UP_LOG_FACTOR: usize = 8;
/// After a snapshot could not be written, the next attempt waits this many election timeouts.
const RETRY_TIMEOUTS: u32 = 5;
/// While no peer is known to be catching up, the log on disk reaches back by the size of the state divided by this
/// number, and by at most [`MAX_KEPT_BYTES`]. A member that was down for that long needs no snapshot.
const KEPT_LOG_DIVISOR: u64 = 8;
const MAX_KEPT_BYTES: u64 = 1 << 30;

#[derive(Debug)]
pub(super) struct Snapshots {
    /// The newest snapshot on disk.
    current: Option<Snapshot>,
    /// The format of the next snapshot.
    format: SnapshotFormat,
    /// Whether the host is writing a snapshot.
    saving: bool,
    /// The size of the replicated state. It is `None` until the applier first reports it.
    state_bytes: Option<u64>,
    /// Whether a snapshot must be saved however little the log has grown.
    is_wanted: bool,
    /// No snapshot is started before this time, at which this member checks whether one is due.
    next_check: Option<Time>,
    /// Until this time a peer is taken to be catching up from this member, which therefore keeps more of its log.
    keep_log_until: Option<Time>,
}

impl Snapshots {
    pub fn new(current: Option<Snapshot>, now: Time) -> Self {
        let format = current.as_ref().map_or(SnapshotFormat::Whole, |snapshot| snapshot.format);
        // The host learns from a store's first checkpoint which files that store needs, and can only then tidy them.
        let is_wanted = format == SnapshotFormat::Checkpoint;
        let (next_check, keep_log_until) = (is_wanted.then_some(now), None);
        Self { current, format, saving: false, state_bytes: None, is_wanted, next_check, keep_log_until }
    }

    fn position(&self) -> Position {
        self.current.as_ref().map_or_else(Position::default, |snapshot| snapshot.head.position)
    }

    /// Chooses the format by the committed feature level. A folder that was restored from a backup holds a checkpoint,
    /// which is replaced by a whole snapshot if the new cluster is founded at a lower level.
    pub fn follow_level(&mut self, committed: &Membership, step: &mut Step) {
        let has_checkpoints = committed.level() >= Level::RELEASE_0_6;
        if has_checkpoints && step.log.checkpointed.is_none() {
            // The log may be far beyond its limit until the first checkpoint is written. Count only what is added to it
            // from now on, so that writes go on while a large state is migrated.
            step.log.checkpointed = Some(step.log.commit());
        }
        let format = if has_checkpoints { SnapshotFormat::Checkpoint } else { SnapshotFormat::Whole };
        if committed.is_founded() && std::mem::replace(&mut self.format, format) != format {
            self.save_if_due(step);
        }
    }

    /// How many bytes the log may grow by before a snapshot is due. The limit grows with the part of a snapshot that is
    /// written each time, so that snapshots write only a bounded multiple of what clients write.
    fn limit(&self, step: &Step) -> usize {
        let (settings, last) = (&step.view.settings, self.current.as_ref().filter(|last| last.format == self.format));
        let last_size = last.map_or(0, |snapshot| snapshot.size as usize);
        match self.format {
            SnapshotFormat::Whole => settings.snapshot_after_bytes.max(last_size / 3),
            SnapshotFormat::Checkpoint => settings.snapshot_after_bytes.max(last_size).min(settings.max_log_bytes / 2),
        }
    }

    fn has_grown_enough(&self, step: &Step) -> bool {
        let (grown, limit) = (step.log.committed_bytes_after(self.position().index), self.limit(step));
        if self.format == SnapshotFormat::Checkpoint {
            return grown >= limit;
        }
        // Put off a whole snapshot while a peer is catching up, because the log that it trims is not kept on disk.
        let limit = limit.saturating_mul(if self.keep_log_until.is_some() { CATCH_UP_LOG_FACTOR } else { 1 });
        // With `scale_snapshot_interval`, wait until the log has grown by the size of the state. While the state only
        // grows, the log holds no obsolete data, so a snapshot would rewrite everything and free no space.
        let is_worthwhile =
            !step.view.settings.scale_snapshot_interval || self.state_bytes.is_some_and(|bytes| grown as u64 >= bytes);
        grown >= limit && is_worthwhile
    }

    /// Asks the host to save a snapshot if one is due. Call it only after all committed entries have been passed to the
    /// applier, because the snapshot is labelled with the commit index.
    pub fn save_if_due(&mut self, step: &mut Step) {
        self.next_check.take_if(|check| *check <= step.now);
        if self.saving || self.next_check.is_some() || step.log.commit() == Index(0) {
            return;
        }
        let has_other_format = self.current.as_ref().is_some_and(|current| current.format != self.format);
        if self.is_wanted || has_other_format || self.has_grown_enough(step) {
            (self.saving, self.is_wanted) = (true, false);
            step.out.output(Output::SaveSnapshot(step.log.snapshot_header(), self.format));
        }
    }

    pub fn due(&self) -> Option<Time> {
        self.next_check.into_iter().chain(self.keep_log_until).min()
    }

    pub fn tick(&mut self, step: &mut Step) {
        if self.keep_log_until.take_if(|until| *until <= step.now).is_some() {
            step.out.push(Effect::Snapshot(SnapshotTask::Release));
            self.keep_log_on_disk(step);
        }
        self.save_if_due(step);
    }

    pub fn on_resized(&mut self, bytes: u64) {
        self.state_bytes = Some(bytes);
    }

    /// Saves a checkpoint that the host has asked for, unless this member saves whole snapshots.
    pub fn on_checkpoint_wanted(&mut self, step: &mut Step) {
        if self.format == SnapshotFormat::Checkpoint {
            self.on_wanted(step);
        }
    }

    fn on_wanted(&mut self, step: &mut Step) {
        self.is_wanted |= !self.saving;
        self.save_if_due(step);
    }

    /// Handles the end of an attempt to save a snapshot. `None` means that the attempt failed.
    pub fn on_saved(&mut self, snapshot: Option<Snapshot>, step: &mut Step) {
        (self.saving, step.log.checkpoint_failed) = (false, snapshot.is_none());
        match snapshot {
            Some(snapshot) => self.adopt(snapshot, step),
            None => {
                self.is_wanted |= self.format == SnapshotFormat::Checkpoint;
                self.next_check = Some(step.now + step.view.settings.election_timeout * RETRY_TIMEOUTS);
            }
        }
        self.save_if_due(step);
    }

    /// Makes a peer's snapshot the current one.
    pub fn on_received(&mut self, snapshot: Snapshot, step: &mut Step) {
        self.is_wanted |= snapshot.format == SnapshotFormat::Checkpoint;
        self.adopt(snapshot, step);
        // The snapshot may bring a higher feature level, so the check waits until this step has adopted that level.
        self.next_check.get_or_insert(step.now + step.view.settings.heartbeat);
    }

    /// Makes `snapshot` the current one unless it is older, and trims the log that it covers. Some of the covered
    /// entries stay in memory for peers that are slightly behind.
    fn adopt(&mut self, snapshot: Snapshot, step: &mut Step) {
        let position = snapshot.head.position;
        if position.index >= self.position().index {
            self.current = Some(snapshot);
            let keep = match (self.format, self.keep_log_until) {
                (SnapshotFormat::Whole, Some(_)) => self.limit(step).saturating_mul(CATCH_UP_LOG_FACTOR),
                _ => self.limit(step) / 4,
            };
            self.keep_log_on_disk(step);
            step.log.checkpointed = step.log.checkpointed.map(|index| index.max(position.index));
            step.log.trim(position, keep, step.out);
        }
    }

    /// Tells the log writer how much of the trimmed log to keep for peers.
    fn keep_log_on_disk(&self, step: &mut Step) {
        let (state, limit) = (self.state_bytes.unwrap_or(0), self.limit(step) as u64);
        let bytes = match (self.format, self.keep_log_until) {
            (SnapshotFormat::Whole, _) => return,
            // Beyond the size of the state, another snapshot is quicker than the log.
            (_, Some(_)) => state.max(limit.saturating_mul(CATCH_UP_LOG_FACTOR as u64)),
            _ if step.view.settings.scale_snapshot_interval => (state / KEPT_LOG_DIVISOR).min(MAX_KEPT_BYTES),
            _ => 0,
        };
        step.out.push(Effect::Write(Write::Keep(bytes)));
    }

    /// Saves a new snapshot if the one that a peer reports as corrupt is still the current one, and stops sending the
    /// old one.
    pub fn on_corrupt(&mut self, position: Position, step: &mut Step) {
        step.out.push(Effect::Snapshot(SnapshotTask::Release));
        step.out.push(Effect::Snapshot(SnapshotTask::Scrub));
        if position.index == self.position().index {
            self.on_wanted(step);
        }
    }

    /// Keeps more of the log for a peer that pulls entries which are on disk only. A peer that has downloaded this
    /// member's snapshot goes on to pull the entries that follow it.
    pub fn on_pull(&mut self, matched: Index, step: &Step) {
        let is_catching_up = match self.format {
            SnapshotFormat::Whole => self.keep_log_until.is_some(),
            SnapshotFormat::Checkpoint => matched < step.log.base().index,
        };
        if is_catching_up {
            self.keep_log(step);
        }
    }

    fn keep_log(&mut self, step: &Step) {
        let span = step.view.settings.election_timeout * CATCH_UP_TIMEOUTS;
        let least = if self.format == SnapshotFormat::Checkpoint { CATCH_UP_SPAN } else { Duration::ZERO };
        self.keep_log_until = Some(step.now + span.max(least));
    }

    /// Answers a request for a chunk of the snapshot. If the log still has the entries that the peer needs, or if the
    /// snapshot would not help the peer, the reply is an empty chunk that says which is the case.
    pub fn serve(&mut self, to: MemberId, fetch: Fetch, step: &mut Step) {
        let term = step.term();
        let has_log = step.log.base().index <= fetch.commit && fetch.commit < step.log.commit();
        if self.position().index > fetch.commit && !has_log {
            step.out.push(Effect::Snapshot(SnapshotTask::Send { to, term, fetch }));
            self.keep_log(step);
        } else {
            step.out.send(to, Message::Chunk(Chunk { term, has_log, ..Chunk::default() }));
        }
    }
}
