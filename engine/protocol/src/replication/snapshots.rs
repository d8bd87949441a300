//! Manages this member's own snapshots. It decides when to save one and how much of the log to keep, and it serves the
//! snapshot to peers.

use super::Step;
use crate::message::{Chunk, Fetch};
use crate::{Effect, MemberId, Message, Output, Position, Snapshot, SnapshotTask, Time};

/// For this many election timeouts after a peer has fetched a chunk of the snapshot, this member keeps more of its log,
/// because the peer will need those entries next. Each further fetch or pull extends that time.
const CATCH_UP_TIMEOUTS: u32 = 10;
/// While a peer is catching up from this member's snapshot, the log may grow to this many times its usual limit.
const CATCH_UP_LOG_FACTOR: usize = 8;
/// After a snapshot could not be written, the next attempt waits this many election timeouts.
const RETRY_TIMEOUTS: u32 = 5;

#[derive(Debug, Default)]
pub(super) struct Snapshots {
    /// The newest snapshot on disk.
    current: Option<Snapshot>,
    /// Whether the host is writing a snapshot.
    saving: bool,
    /// The size of the replicated state. It is `None` until the applier first reports it.
    state_bytes: Option<u64>,
    /// Whether a peer has reported that the current snapshot is corrupt, so that a new one must be saved.
    is_corrupt: bool,
    /// No snapshot is started before this time, because the previous attempt failed.
    not_before: Time,
    /// Until this time a peer is taken to be catching up from this member's snapshot, so this member keeps more of its
    /// log.
    keep_log_until: Time,
}

impl Snapshots {
    pub fn new(current: Option<Snapshot>) -> Self {
        Self { current, ..Self::default() }
    }

    fn position(&self) -> Position {
        self.current.as_ref().map_or_else(Position::default, |snapshot| snapshot.head.position)
    }

    /// How many bytes the log may grow by before a snapshot is due. The limit is at least a third of the last
    /// snapshot's size, so that snapshots write only a bounded multiple of what clients write.
    fn limit(&self, step: &Step) -> usize {
        let last_size = self.current.as_ref().map_or(0, |snapshot| snapshot.size as usize);
        step.view.settings.snapshot_after_bytes.max(last_size / 3)
    }

    /// Asks the host to save a snapshot if one is due. Call it only after all committed entries have been passed to the
    /// applier, because the snapshot is labelled with the commit index.
    pub fn save_if_due(&mut self, step: &mut Step) {
        let commit = step.log.commit();
        let grown = step.log.bytes_after(self.position().index) - step.log.bytes_after(commit);
        // Put off the next snapshot while a peer is downloading the current one. A new snapshot would make the peer
        // restart its download, and the peer might never finish.
        let limit =
            self.limit(step).saturating_mul(if step.now < self.keep_log_until { CATCH_UP_LOG_FACTOR } else { 1 });
        // With `scale_snapshot_interval`, wait until the log has grown by the size of the state. While the state only
        // grows, the log holds no obsolete data, so a snapshot would rewrite everything and free no space.
        let is_worthwhile =
            !step.view.settings.scale_snapshot_interval || self.state_bytes.is_some_and(|bytes| grown as u64 >= bytes);
        if !self.saving && step.now >= self.not_before && ((grown >= limit && is_worthwhile) || self.is_corrupt) {
            (self.saving, self.is_corrupt) = (true, false);
            step.out.output(Output::SaveSnapshot(step.log.snapshot_header()));
        }
    }

    pub fn on_resized(&mut self, bytes: u64) {
        self.state_bytes = Some(bytes);
    }

    /// Handles the end of an attempt to save a snapshot. `None` means that the attempt failed.
    pub fn on_saved(&mut self, snapshot: Option<Snapshot>, step: &mut Step) {
        self.saving = false;
        match snapshot {
            Some(snapshot) => self.adopt(snapshot, step),
            None => self.not_before = step.now + step.view.settings.election_timeout * RETRY_TIMEOUTS,
        }
    }

    /// Makes `snapshot` the current one unless it is older, and trims the log that it covers. Some of the covered
    /// entries stay in memory for peers that are slightly behind.
    pub fn adopt(&mut self, snapshot: Snapshot, step: &mut Step) {
        let position = snapshot.head.position;
        if position.index >= self.position().index {
            self.current = Some(snapshot);
            let keep = if step.now < self.keep_log_until {
                self.limit(step).saturating_mul(CATCH_UP_LOG_FACTOR)
            } else {
                self.limit(step) / 4
            };
            step.log.trim(position, keep, step.out);
        }
    }

    /// Saves a new snapshot if the one that a peer reports as corrupt is still the current one.
    pub fn on_corrupt(&mut self, position: Position, step: &mut Step) {
        self.is_corrupt |= position == self.position() && !self.saving;
        self.save_if_due(step);
    }

    /// Extends the time for which extra log entries are kept, if that time is running. A peer that has downloaded this
    /// member's snapshot goes on to pull the entries that follow it.
    pub fn on_pull(&mut self, step: &Step) {
        if step.now < self.keep_log_until {
            self.keep_log(step);
        }
    }

    fn keep_log(&mut self, step: &Step) {
        self.keep_log_until = step.now + step.view.settings.election_timeout * CATCH_UP_TIMEOUTS;
    }

    /// Answers a request for a chunk of the snapshot. If the log still has the entries that the peer needs, or if the
    /// snapshot would not help the peer, the reply is an empty chunk that says which is the case.
    pub fn serve(&mut self, to: MemberId, fetch: Fetch, step: &mut Step) {
        let term = step.term();
        let has_log = step.log.base().index <= fetch.commit && fetch.commit < step.log.commit();
        match &self.current {
            Some(snapshot) if snapshot.head.position.index > fetch.commit && !has_log => {
                let (position, size) = (snapshot.head.position, snapshot.size);
                let offset = if fetch.position == position && fetch.offset < size { fetch.offset } else { 0 };
                step.out.push(Effect::Snapshot(SnapshotTask::Send { to, term, position, size, offset }));
                self.keep_log(step);
            }
            _ => step.out.send(to, Message::Chunk(Chunk { term, has_log, ..Chunk::default() })),
        }
    }
}
