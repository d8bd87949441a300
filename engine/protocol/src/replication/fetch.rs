//! Fetches a snapshot from a nearby peer. This takes the place of Raft's InstallSnapshot, which the leader pushes. The
//! follower asks for each chunk, and keeps as many requests on their way as its [`TransferWindow`] allows. After a lost
//! chunk or a broken link it goes on from the last byte that it has received.

use std::collections::VecDeque;
use std::time::Duration;

use super::Step;
use super::pull::postpone_retry;
use super::transfer_window::TransferWindow;
use crate::mail::relay;
use crate::message::{Chunk, Fetch, Lane, TransferId};
use crate::{Effect, MemberId, Message, Settings, SnapshotTask, Time};

/// The fetcher abandons a source that leaves this many requests in a row unanswered. A source that has already sent a
/// chunk is allowed twice as many, because the transfer would restart from the beginning at the next source.
const MAX_MISSES: u32 = 3;
/// The timeout of a request for a chunk is doubled at most this many times for a slow link. See [`Fetcher::doublings`].
const MAX_DOUBLINGS: u32 = 5;
/// The fetcher also waits for a silent source for as long as the download has taken so far, but at most this long.
const MAX_PATIENCE: Duration = Duration::from_secs(60);
/// The most chunks that are requested and not yet stored.
const MAX_CHUNKS_IN_FLIGHT: u64 = 32;

/// A snapshot of which a first part has arrived. The three offsets count bytes from the start of the transfer.
#[derive(Debug)]
struct Download {
    source: MemberId,
    transfer: TransferId,
    size: u64,
    /// The length of the source's chunks.
    chunk_bytes: u64,
    /// The host has written the bytes before this offset.
    stored: u64,
    /// The bytes before this offset have been passed to the host.
    received: u64,
    /// The bytes before this offset have been asked for.
    requested: u64,
    began: Time,
    last_arrival: Time,
}

/// The state of this member's snapshot download. No download is running while `sources` is empty.
#[derive(Debug, Default)]
pub(super) struct Fetcher {
    /// The peers that are left to try. The first one is the current source.
    sources: VecDeque<MemberId>,
    /// What has arrived so far. It outlives the attempt, so that a later one at the same source goes on from there.
    download: Option<Download>,
    /// Whether the host may hold files of a download. It keeps the good files of a failed download for the next one.
    has_files: bool,
    window: TransferWindow,
    /// When to repeat the requests. This is `None` while no request is unanswered.
    retry: Option<Time>,
    /// When the latest request was sent.
    requested_at: Time,
    /// How many requests in a row the current source has left unanswered.
    misses: u32,
    /// How many times the request timeout has been doubled. It rises each time that the last remaining source is
    /// abandoned for not answering, so that the timeout adapts to a slow link.
    doublings: u32,
    /// The longest time that the source has taken to answer, which is about one round trip.
    longest_wait: Duration,
    /// Since when this member has been waiting for the next chunk, through any retries.
    waiting_since: Option<Time>,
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

    /// Notes that a peer has supplied entries, so that this member needs no snapshot for now.
    pub fn on_entries(&mut self, step: &mut Step) {
        self.start_cooldown(step);
        if self.sources.is_empty() {
            self.abandon(step);
        }
    }

    /// Prevents a new download for one election timeout, which leaves time for the entries to arrive in another way.
    fn start_cooldown(&mut self, step: &Step) {
        self.cooldown_until = step.now + step.view.settings.election_timeout;
    }

    /// Drops what has arrived of a snapshot that is no longer needed.
    fn abandon(&mut self, step: &mut Step) {
        self.download = None;
        if std::mem::take(&mut self.has_files) {
            step.out.push(Effect::Snapshot(SnapshotTask::Abandon));
        }
    }

    /// Starts a download from the first of `sources`, unless a download is already running. A source that has sent a
    /// part of a snapshot comes first.
    pub fn begin(&mut self, mut sources: Vec<MemberId>, step: &mut Step) {
        if self.sources.is_empty() {
            sources.sort_by_key(|&source| self.download.as_ref().is_none_or(|download| download.source != source));
            (self.sources, self.misses, self.waiting_since) = (sources.into(), 0, None);
            self.ask_again(step);
        }
    }

    fn next_source(&mut self, step: &mut Step) {
        self.sources.pop_front();
        self.start_cooldown(step);
        (self.misses, self.waiting_since) = (0, None);
        self.ask_again(step);
    }

    /// The download, if it comes from the current source.
    fn running(&mut self) -> Option<&mut Download> {
        self.download.as_mut().filter(|download| self.sources.front() == Some(&download.source))
    }

    /// Takes all unanswered requests for lost, and asks for the next chunk.
    fn ask_again(&mut self, step: &mut Step) {
        self.window.close();
        self.download.iter_mut().for_each(|download| download.requested = download.received);
        self.ask(step);
    }

    /// Requests chunks from the current source until the window is full, and sets the time for a retry.
    fn ask(&mut self, step: &mut Step) {
        self.retry = None;
        let Some(&source) = self.sources.front() else { return };
        let (window, commit) = (self.window.bytes(step.now) as u64, step.log.commit());
        let mut request = |(position, manifest), offset| {
            step.out.send(source, Message::Fetch(Fetch { commit, position, offset, manifest }));
        };
        match self.running() {
            None => request(TransferId::default(), 0),
            Some(download) => {
                let window = window.clamp(1, download.chunk_bytes * MAX_CHUNKS_IN_FLIGHT);
                while download.requested < download.size.min(download.stored.saturating_add(window)) {
                    request(download.transfer, download.requested);
                    download.requested = download.requested.saturating_add(download.chunk_bytes);
                }
                if download.received >= download.requested.min(download.size) {
                    return;
                }
            }
        }
        let timeout = step.view.settings.heartbeat * (2 << (self.doublings + self.misses.min(MAX_MISSES - 1)));
        self.waiting_since.get_or_insert(step.now);
        (self.requested_at, self.retry) = (step.now, Some(step.now + timeout.max(self.longest_wait * 2)));
    }

    /// Postpones the retry if the large message that is arriving from `peer` may be delaying the requested chunk.
    pub fn on_slow_arrival(&mut self, peer: MemberId, lane: Lane, step: &Step) {
        let later =
            self.sources.front().and_then(|&source| postpone_retry((source, self.requested_at), (peer, lane), step));
        self.retry = self.retry.map(|retry| retry.max(later.unwrap_or_default()));
    }

    /// Finishes the download. Returns the peer that it came from, which holds the entries that follow the snapshot.
    pub fn finish(&mut self, step: &mut Step) -> Option<MemberId> {
        self.start_cooldown(step);
        self.abandon(step);
        (self.retry, self.doublings, self.longest_wait) = (None, 0, Duration::ZERO);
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
        if chunk.data.is_empty() {
            // An empty chunk with a nonzero size means that the source has a snapshot but cannot read it.
            if chunk.size > 0 {
                step.out.send(from, Message::SnapshotCorrupt(chunk.position));
            }
            self.next_source(step);
            return None;
        }
        let (transfer, length, now) = (chunk.transfer(), chunk.data.len() as u64, step.now);
        let replaces = |old: &mut Download| transfer != old.transfer && transfer.0 >= old.transfer.0;
        if chunk.offset == 0 && self.running().is_none_or(replaces) {
            let (size, [stored, received, requested], [began, last_arrival]) = (chunk.size, [0; 3], [now; 2]);
            let (source, chunk_bytes) = (from, length);
            self.download = Some(Download {
                source,
                transfer,
                size,
                chunk_bytes,
                stored,
                received,
                requested,
                began,
                last_arrival,
            });
        }
        let download = self.running().filter(|it| (it.transfer, it.received) == (transfer, chunk.offset))?;
        (download.received, download.last_arrival) = (download.received.saturating_add(length), now);
        download.requested = download.requested.max(download.received);
        let waited = now - self.waiting_since.take().unwrap_or(now);
        self.longest_wait = self.longest_wait.max(waited.min(step.view.settings.election_timeout / 2));
        (self.misses, self.has_files) = (0, true);
        self.window.on_arrival(now, chunk.data.len());
        step.out.push(Effect::Snapshot(SnapshotTask::Store { chunk, committed: step.log.committed() }));
        self.ask(step);
        None
    }

    /// Requests more chunks, now that the host has the first `length` bytes of the transfer.
    pub fn on_stored(&mut self, transfer: TransferId, length: u64, step: &mut Step) {
        if let Some(download) = self.download.as_mut().filter(|download| download.transfer == transfer) {
            download.stored = length;
            if length > download.received {
                (download.received, download.requested) = (length, length);
            }
            if self.running().is_some() {
                self.ask(step);
            }
        }
    }

    /// Moves on to the next source after a downloaded snapshot could not be used, and tells the old source if its files
    /// were corrupt. A snapshot that is not corrupt may have a newer format, and another peer may have one that this
    /// member can read.
    pub fn on_failed(&mut self, is_corrupt: bool, step: &mut Step) {
        if let Some(download) = self.download.take().filter(|_| is_corrupt) {
            step.out.send(download.source, Message::SnapshotCorrupt(download.transfer.0));
        }
        self.next_source(step);
    }

    /// Repeats a request that has timed out, or moves on to the next source after too many timeouts.
    pub fn tick(&mut self, step: &mut Step) {
        if self.retry.is_some_and(|retry| retry <= step.now) {
            self.misses += 1;
            let misses = self.misses;
            let keeps_source = self.running().map_or(misses < MAX_MISSES, |download| {
                let patience = (download.last_arrival - download.began).min(MAX_PATIENCE);
                misses < MAX_MISSES * 2 || step.now - download.last_arrival < patience
            });
            if keeps_source {
                return self.ask_again(step);
            }
            self.doublings = MAX_DOUBLINGS.min(self.doublings + u32::from(self.sources.len() == 1));
            self.next_source(step);
        }
    }
}
