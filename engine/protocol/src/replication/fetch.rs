//! Fetches a snapshot from a nearby peer. This takes the place of Raft's InstallSnapshot, which the leader pushes. The
//! follower asks for one chunk at a time, so the transfer needs little memory and does not flood the link.

use std::collections::VecDeque;

use super::Step;
use super::pull::postpone_retry;
use crate::mail::relay;
use crate::message::{Chunk, Fetch, Lane};
use crate::{Effect, MemberId, Message, Position, Settings, SnapshotTask, Time};

/// The fetcher abandons a source that leaves this many requests in a row unanswered. A source that has already sent a
/// chunk is allowed twice as many, because the transfer would restart from the beginning at the next source.
const MAX_MISSES: u32 = 3;
/// The timeout of a request for a chunk is doubled at most this many times for a slow link. See [`Fetcher::doublings`].
const MAX_DOUBLINGS: u32 = 5;

/// The state of this member's snapshot download. No download is running while `sources` is empty.
#[derive(Debug, Default)]
pub(super) struct Fetcher {
    /// The peers that are left to try. The first one is the current source.
    sources: VecDeque<MemberId>,
    /// The last log entry that the snapshot being downloaded covers.
    position: Position,
    /// How many bytes of the snapshot have been stored.
    offset: u64,
    /// When to repeat the request. This is `None` while a received chunk is being written, and while no download runs.
    retry: Option<Time>,
    /// When the latest request was sent.
    requested_at: Time,
    /// How many requests in a row the current source has left unanswered.
    misses: u32,
    /// How many times the request timeout has been doubled. It rises each time that the last remaining source is
    /// abandoned for not answering, so that the timeout adapts to a slow link.
    doublings: u32,
    /// No new download starts before this time.
    cooldown_until: Time,
}

impl Fetcher {
    /// Allows no download for the first half of an election timeout, so that this member's links can come up. Otherwise
    /// the leader might be the only source to choose from.
    pub fn new(now: Time, settings: &Settings) -> Self {
        Self { cooldown_until: now + settings.election_timeout / 2, ..Self::default() }
    }

    pub fn due(&self) -> Option<Time> {
        self.retry
    }

    /// Asks Relay which peers to download a snapshot from, unless a download is running or it is too soon for another.
    /// Call it when `known_source` has trimmed the entries that this member needs next, so that only a snapshot can
    /// bring this member up to date.
    pub fn on_behind(&mut self, known_source: MemberId, step: &mut Step) {
        if self.sources.is_empty() && step.now >= self.cooldown_until {
            self.start_cooldown(step);
            step.out.relay(relay::Input::FindSources(known_source));
        }
    }

    /// Prevents a new download for one election timeout, which leaves time for the entries to arrive in another way.
    pub fn start_cooldown(&mut self, step: &Step) {
        self.cooldown_until = step.now + step.view.settings.election_timeout;
    }

    /// Starts a download from the first of `sources`, unless a download is already running.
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

    /// Requests the next chunk from the current source, if there is one, and sets the time for a retry.
    fn ask(&mut self, step: &mut Step) {
        self.requested_at = step.now;
        self.retry = self.sources.front().map(|&source| {
            let fetch = Fetch { commit: step.log.commit(), position: self.position, offset: self.offset };
            step.out.send(source, Message::Fetch(fetch));
            step.now + step.view.settings.heartbeat * (2 << (self.doublings + self.misses.min(MAX_MISSES - 1)))
        });
    }

    /// Postpones the retry if the large message that is arriving from `peer` may be delaying the requested chunk.
    pub fn on_slow_arrival(&mut self, peer: MemberId, lane: Lane, step: &Step) {
        let later =
            self.sources.front().and_then(|&source| postpone_retry((source, self.requested_at), (peer, lane), step));
        self.retry = self.retry.map(|retry| retry.max(later.unwrap_or_default()));
    }

    /// Finishes the download. Returns the peer that it came from, which holds the entries that follow the snapshot.
    pub fn finish(&mut self, step: &Step) -> Option<MemberId> {
        self.start_cooldown(step);
        (self.retry, self.doublings) = (None, 0);
        std::mem::take(&mut self.sources).pop_front()
    }

    /// Handles the reply to a request for a chunk. If the source says that its log has the missing entries after all,
    /// the download ends, and this function returns the source so that the caller can pull from it.
    pub fn on_chunk(&mut self, from: MemberId, chunk: Chunk, step: &mut Step) -> Option<MemberId> {
        if self.retry.is_none() || self.sources.front() != Some(&from) {
            return None;
        }
        if chunk.has_log {
            return self.finish(step);
        }
        let continues = (chunk.position, chunk.offset) == (self.position, self.offset);
        if chunk.data.is_empty() {
            // An empty chunk with a nonzero size means that the source has a snapshot but cannot read it.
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

    /// Requests the next chunk, after the host has stored the first `length` bytes of the snapshot.
    pub fn on_stored(&mut self, length: u64, step: &mut Step) {
        self.offset = length;
        self.ask(step);
    }

    /// Moves on to the next source after a downloaded snapshot could not be used, and tells the old source if its file
    /// was corrupt. A file that is not corrupt may have a newer format, and another peer may have one that this member
    /// can read.
    pub fn on_failed(&mut self, is_corrupt: bool, step: &mut Step) {
        if let Some(&source) = self.sources.front().filter(|_| is_corrupt) {
            step.out.send(source, Message::SnapshotCorrupt(self.position));
        }
        self.next_source(step);
    }

    /// Repeats a request that has timed out, or moves on to the next source after too many timeouts.
    pub fn tick(&mut self, step: &mut Step) {
        if self.retry.is_some_and(|retry| retry <= step.now) {
            self.misses += 1;
            let max_misses = if self.offset > 0 { MAX_MISSES * 2 } else { MAX_MISSES };
            if self.misses < max_misses {
                return self.ask(step);
            }
            self.doublings = MAX_DOUBLINGS.min(self.doublings + u32::from(self.sources.len() == 1));
            self.next_source(step);
        }
    }
}
