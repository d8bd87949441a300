//! This member's own snapshots: when to take one, how much log to keep, and serving them to peers.

use super::Step;
use crate::Output;
use crate::message::{Chunk, Fetch};
use crate::{Effect, MemberId, Message, Position, Snapshot, SnapshotTask, Time};

/// A peer that has fetched or pulled within this many election timeouts is still catching up from this member.
const PIN_TIMEOUTS: u32 = 10;
/// For such a peer the log may grow to this many times its usual limit.
const PIN_FACTOR: usize = 8;
/// A snapshot that could not be written is tried again after this many election timeouts.
const RETRY_TIMEOUTS: u32 = 5;

#[derive(Debug)]
pub(super) struct Snapshots {
    current: Option<Snapshot>,
    saving: bool,
    /// Unknown until the applier has had work.
    state_bytes: Option<u64>,
    is_corrupt: bool,
    not_before: Time,
    pinned_until: Time,
}

impl Snapshots {
    pub fn new(current: Option<Snapshot>) -> Self {
        Self {
            current,
            state_bytes: None,
            saving: false,
            is_corrupt: false,
            not_before: Time::default(),
            pinned_until: Time::default(),
        }
    }

    fn position(&self) -> Position {
        self.current.as_ref().map_or_else(Position::default, |snapshot| snapshot.head.position)
    }

    /// The log grows with the state, so that snapshots cost a bounded multiple of what is written.
    fn limit(&self, step: &Step) -> usize {
        step.view
            .settings
            .snapshot_after_bytes
            .max(self.current.as_ref().map_or(0, |snapshot| snapshot.size as usize / 3))
    }

    /// Call it after entries were given to the applier, which then holds the state at the commit index.
    pub fn save_if_due(&mut self, step: &mut Step) {
        let commit = step.log.commit();
        let grown = step.log.bytes_after(self.position().index) - step.log.bytes_after(commit);
        // A newer snapshot would make a peer that is catching up start again, perhaps for ever.
        let limit = self.limit(step).saturating_mul(if step.now < self.pinned_until { PIN_FACTOR } else { 1 });
        // While the state only grows, the log holds nothing else, and a snapshot would write it all again to free nothing.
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

    pub fn on_saved(&mut self, snapshot: Option<Snapshot>, step: &mut Step) {
        self.saving = false;
        match snapshot {
            Some(snapshot) => self.adopt(snapshot, step),
            None => self.not_before = step.now + step.view.settings.election_timeout * RETRY_TIMEOUTS,
        }
    }

    /// Lets the snapshot stand for the log up to it. Some of that stays in memory, for peers that are a little behind.
    pub fn adopt(&mut self, snapshot: Snapshot, step: &mut Step) {
        let position = snapshot.head.position;
        if position.index >= self.position().index {
            self.current = Some(snapshot);
            let keep = if step.now < self.pinned_until {
                self.limit(step).saturating_mul(PIN_FACTOR)
            } else {
                self.limit(step) / 4
            };
            step.log.trim(position, keep, step.out);
        }
    }

    pub fn on_corrupt(&mut self, position: Position, step: &mut Step) {
        self.is_corrupt |= position == self.position() && !self.saving;
        self.save_if_due(step);
    }

    /// The entries after a snapshot are pulled from the member that served it.
    pub fn on_pull(&mut self, step: &Step) {
        if step.now < self.pinned_until {
            self.pin(step);
        }
    }

    fn pin(&mut self, step: &Step) {
        self.pinned_until = step.now + step.view.settings.election_timeout * PIN_TIMEOUTS;
    }

    pub fn serve(&mut self, to: MemberId, fetch: Fetch, step: &mut Step) {
        let term = step.term();
        let has_log = step.log.base().index <= fetch.commit && fetch.commit < step.log.commit();
        match &self.current {
            Some(snapshot) if snapshot.head.position.index > fetch.commit && !has_log => {
                let (position, size) = (snapshot.head.position, snapshot.size);
                let offset = if fetch.position == position && fetch.offset < size { fetch.offset } else { 0 };
                step.out.push(Effect::Snapshot(SnapshotTask::Send { to, term, position, size, offset }));
                self.pin(step);
            }
            _ => step.out.send(to, Message::Chunk(Chunk { term, has_log, ..Chunk::default() })),
        }
    }
}
