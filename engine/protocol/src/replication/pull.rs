//! Lets a member that is behind pull entries from any peer that is ahead. `supply` is that peer's side.

use std::time::Duration;

use super::Step;
use super::transfer_window::TransferWindow;
use crate::message::{Lane, Pull};
use crate::{Index, MemberId, Message, Settings, Time};

/// The wait before a new pull doubles with each unanswered pull, up to this many times.
const MAX_DOUBLINGS: u32 = 5;

/// Other traffic from the peer that was asked postpones the retry of a request by at most this many election timeouts,
/// because the request may really have been lost.
const MAX_POSTPONE_TIMEOUTS: u32 = 10;

/// Decides whether to postpone the retry of a request that was sent to `source` at the time `requested_at`, given that
/// a large message is arriving slowly from `peer`. If that message may be the reply, or may be ahead of the reply on
/// the same link, returns the earliest time for the retry. An earlier retry would only put a second copy of the reply
/// on a slow link.
pub(super) fn postpone_retry(
    (source, requested_at): (MemberId, Time),
    (peer, lane): (MemberId, Lane),
    step: &Step,
) -> Option<Time> {
    let Settings { heartbeat, election_timeout, .. } = step.view.settings;
    match lane {
        Lane::Bulk => Some(step.now + election_timeout),
        _ => (peer == source)
            .then(|| (step.now + heartbeat * 2).min(requested_at + election_timeout * MAX_POSTPONE_TIMEOUTS)),
    }
}

/// Sends this follower's pulls, and repeats one that brings no reply in time.
#[derive(Debug, Default)]
pub(super) struct Puller {
    /// No new pull is sent before this time.
    busy_until: Time,
    /// How many pulls in a row have had no reply, up to [`MAX_DOUBLINGS`].
    unanswered: u32,
    awaited: Option<Awaited>,
    window: TransferWindow,
    /// The longest that a reply has taken since this follower began to catch up, which is about one round trip.
    longest_wait: Duration,
    /// When the first of the pulls that have had no reply was sent.
    waiting_since: Time,
}

/// The latest pull, kept until it is answered.
#[derive(Clone, Copy, Debug)]
struct Awaited {
    source: MemberId,
    matched: Index,
    requested_at: Time,
}

impl Puller {
    /// Asks `from` for entries, unless it is too soon after the previous pull. The two logs must be known to be equal
    /// up to `matched`.
    pub fn pull(&mut self, from: MemberId, matched: Index, is_log_transfer: bool, step: &mut Step) {
        if step.now >= self.busy_until {
            if self.unanswered == 0 {
                self.longest_wait = Duration::ZERO;
            }
            self.window.close();
            self.send(from, matched, (is_log_transfer, false), step);
        }
    }

    /// Acknowledges a reply that has brought `bytes` of new entries, and asks `from` to go on.
    pub fn pull_more(&mut self, from: MemberId, matched: Index, bytes: usize, step: &mut Step) {
        self.window.on_arrival(step.now, bytes);
        self.send(from, matched, (false, true), step);
        // A pull that is repeated too early makes the source send a whole window again.
        self.busy_until = self.busy_until.max(step.now + self.longest_wait * 2);
    }

    fn send(&mut self, from: MemberId, matched: Index, (is_log_transfer, continues): (bool, bool), step: &mut Step) {
        if self.unanswered == 0 {
            self.waiting_since = step.now;
        }
        self.busy_until = step.now + step.view.settings.heartbeat * (2 << self.unanswered);
        self.unanswered = MAX_DOUBLINGS.min(self.unanswered + 1);
        self.awaited = Some(Awaited { source: from, matched, requested_at: step.now });
        let (term, last, window) = (step.term(), step.log.last(), self.window.bytes(step.now) as u32);
        step.out.send(from, Message::Pull(Pull { term, matched, last, is_log_transfer, window, continues }));
    }

    /// Postpones the next pull if the large message that is arriving from `peer` may be delaying the awaited reply.
    pub fn on_slow_arrival(&mut self, peer: MemberId, lane: Lane, step: &Step) {
        let later =
            self.awaited.and_then(|awaited| postpone_retry((awaited.source, awaited.requested_at), (peer, lane), step));
        self.busy_until = self.busy_until.max(later.unwrap_or_default());
    }

    /// Whether a reply whose entries follow `previous` is a duplicate reply to an earlier pull, rather than the reply
    /// to the latest one.
    pub fn is_repeated_reply(&self, previous: Index, entries: usize) -> bool {
        entries > 0 && self.awaited.is_some_and(|awaited| previous < awaited.matched)
    }

    /// Notes that the pull was answered. If the reply brought no new entries, the next pull waits a fifth of a
    /// heartbeat.
    pub fn on_answer(&mut self, useful: bool, step: &Step) {
        if self.awaited.is_some() {
            let waited = (step.now - self.waiting_since).min(step.view.settings.election_timeout / 2);
            self.longest_wait = self.longest_wait.max(waited);
        }
        (self.unanswered, self.awaited) = (0, None);
        self.busy_until = step.now + if useful { Duration::ZERO } else { step.view.settings.heartbeat / 5 };
    }
}
