//! Fetching a snapshot from a near peer, one piece at a time, so that it takes little memory and little of the link.

use std::collections::VecDeque;

use super::Step;
use super::pull::postpone_retry;
use crate::mail::relay;
use crate::message::{Chunk, Fetch, Lane};
use crate::{Effect, MemberId, Message, Position, Settings, SnapshotTask, Time};

/// A source that leaves this many requests in a row unanswered is given up. One that has sent a part gets twice as
/// many, since the next source starts from the beginning.
const MAX_MISSES: u32 = 3;
const MAX_DOUBLINGS: u32 = 5;

#[derive(Debug, Default)]
pub(super) struct Fetcher {
    /// The peers left to try. The first is the source.
    sources: VecDeque<MemberId>,
    position: Position,
    offset: u64,
    /// When to ask again. `None` while the last piece is being written.
    retry: Option<Time>,
    asked: Time,
    misses: u32,
    /// Rises when the last source is given up for silence, so that the wait comes to suit a slow link.
    doublings: u32,
    /// No new transfer before this.
    cooldown_until: Time,
}

impl Fetcher {
    /// A member that has just started gives its links a moment, or the leader's might be the only one to choose from.
    pub fn new(now: Time, settings: &Settings) -> Self {
        Self { cooldown_until: now + settings.election_timeout / 2, ..Self::default() }
    }

    pub fn due(&self) -> Option<Time> {
        self.retry
    }

    /// A peer has trimmed the entries that this member needs next, so only a snapshot can bring it up to date.
    pub fn on_behind(&mut self, known_source: MemberId, step: &mut Step) {
        if self.sources.is_empty() && step.now >= self.cooldown_until {
            self.start_cooldown(step);
            step.out.relay(relay::Input::FindSources(known_source));
        }
    }

    /// Leaves time for entries to arrive in other ways.
    pub fn start_cooldown(&mut self, step: &Step) {
        self.cooldown_until = step.now + step.view.settings.election_timeout;
    }

    pub fn begin(&mut self, sources: Vec<MemberId>, step: &mut Step) {
        if self.sources.is_empty() {
            self.sources = sources.into();
            self.start_over(step);
        }
    }

    fn start_over(&mut self, step: &mut Step) {
        (self.position, self.offset, self.misses) = (Position::default(), 0, 0);
        self.ask(step);
    }

    fn next_source(&mut self, step: &mut Step) {
        self.sources.pop_front();
        self.start_cooldown(step);
        self.start_over(step);
    }

    fn ask(&mut self, step: &mut Step) {
        self.asked = step.now;
        self.retry = self.sources.front().map(|&source| {
            let fetch = Fetch { commit: step.log.commit(), position: self.position, offset: self.offset };
            step.out.send(source, Message::Fetch(fetch));
            step.now + step.view.settings.heartbeat * (2 << (self.doublings + self.misses.min(MAX_MISSES - 1)))
        });
    }

    pub fn on_slow_arrival(&mut self, peer: MemberId, lane: Lane, step: &Step) {
        let later = self.sources.front().and_then(|&source| postpone_retry((source, self.asked), (peer, lane), step));
        self.retry = self.retry.map(|retry| retry.max(later.unwrap_or_default()));
    }

    /// Ends the transfer, and returns the source, which has the entries that come next.
    pub fn finish(&mut self, step: &Step) -> Option<MemberId> {
        self.start_cooldown(step);
        (self.retry, self.doublings) = (None, 0);
        std::mem::take(&mut self.sources).pop_front()
    }

    /// Returns the source if it can serve entries after all.
    pub fn on_chunk(&mut self, from: MemberId, chunk: Chunk, step: &mut Step) -> Option<MemberId> {
        if self.retry.is_none() || self.sources.front() != Some(&from) {
            return None;
        }
        if chunk.has_log {
            return self.finish(step);
        }
        let continues = (chunk.position, chunk.offset) == (self.position, self.offset);
        if chunk.data.is_empty() {
            // The source has a snapshot, and cannot read it.
            if chunk.size > 0 {
                step.out.send(from, Message::SnapshotCorrupt(chunk.position));
            }
            self.next_source(step);
        } else if continues || (chunk.offset == 0 && chunk.position > self.position) {
            (self.position, self.retry, self.misses) = (chunk.position, None, 0);
            let last = chunk.offset.saturating_add(chunk.data.len() as u64) >= chunk.size;
            let (offset, data, committed) = (chunk.offset, chunk.data, step.log.committed());
            step.out.push(Effect::Snapshot(SnapshotTask::Store { offset, data, last, committed }));
        }
        None
    }

    pub fn on_stored(&mut self, length: u64, step: &mut Step) {
        self.offset = length;
        self.ask(step);
    }

    /// A file that is not `is_corrupt` may be of a newer format, and another peer may have one that is not.
    pub fn on_failed(&mut self, is_corrupt: bool, step: &mut Step) {
        if let Some(&source) = self.sources.front().filter(|_| is_corrupt) {
            step.out.send(source, Message::SnapshotCorrupt(self.position));
        }
        self.next_source(step);
    }

    pub fn tick(&mut self, step: &mut Step) {
        if self.retry.is_some_and(|retry| retry <= step.now) {
            self.misses += 1;
            if self.misses < MAX_MISSES << u32::from(self.offset > 0) {
                return self.ask(step);
            }
            self.doublings = MAX_DOUBLINGS.min(self.doublings + u32::from(self.sources.len() == 1));
            self.next_source(step);
        }
    }
}
