//! Lets a member that is behind pull entries from any peer that is ahead. In Raft only the leader sends entries. Here a
//! follower may serve the part of its log that it has matched with the current leader.

use std::time::Duration;

use super::Step;
use crate::message::{Lane, Pull, PullReply};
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

/// Sends this follower's pulls, and keeps at most one in flight.
#[derive(Debug, Default)]
pub(super) struct Puller {
    /// No new pull is sent before this time.
    busy_until: Time,
    /// How many pulls in a row have had no reply, up to [`MAX_DOUBLINGS`].
    unanswered: u32,
    awaited: Option<Awaited>,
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
            self.busy_until = step.now + step.view.settings.heartbeat * (2 << self.unanswered);
            self.unanswered = MAX_DOUBLINGS.min(self.unanswered + 1);
            self.awaited = Some(Awaited { source: from, matched, requested_at: step.now });
            step.out
                .send(from, Message::Pull(Pull { term: step.term(), matched, last: step.log.last(), is_log_transfer }));
        }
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
        (self.unanswered, self.awaited) = (0, None);
        self.busy_until = step.now + if useful { Duration::ZERO } else { step.view.settings.heartbeat / 5 };
    }
}

/// Replies to a pull with entries up to `matched`, the last index known to equal the leader's log. If the pull is a
/// candidate's request to copy this member's log, the whole log is served. If the entries have been trimmed, the peer
/// is told to fetch a snapshot.
pub(super) fn serve(to: MemberId, pull: Pull, matched: Index, step: &mut Step) {
    let end = if pull.is_log_transfer { step.log.last().index } else { matched };
    let after = step.log.shared_with(pull.last, pull.matched, end);
    let (Some(previous), Some(end)) = (step.log.position(after), step.log.position(end)) else {
        return step.out.send(to, Message::NeedSnapshot(step.term()));
    };
    let entries = step.log.batch(after, end.index, usize::MAX);
    let (term, commit, opening) = (step.term(), step.log.commit(), step.log.opening(previous.term));
    let reply = PullReply { term, previous, entries, commit, end, is_log_transfer: pull.is_log_transfer, opening };
    step.out.send(to, Message::PullReply(reply));
}

/// Tells a would-be candidate where this member's log ends, so that the candidate can pull the entries that it lacks.
pub(super) fn offer_log_transfer(to: MemberId, step: &mut Step) {
    let (term, end) = (step.term(), step.log.last());
    let opening = step.log.opening(end.term);
    let offer =
        PullReply { term, previous: end, entries: Vec::new(), commit: Index(0), end, is_log_transfer: true, opening };
    step.out.send(to, Message::PullReply(offer));
}
