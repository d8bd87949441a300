//! Members serving each other's logs: a member that is behind pulls from any peer that is ahead.

use std::time::Duration;

use super::Step;
use crate::message::{Lane, Pull, PullReply};
use crate::{Index, MemberId, Message, Settings, Time};

/// A pull that gets no answer is repeated after twice the time, up to this often.
const MAX_DOUBLINGS: u32 = 5;

/// Messages that are only ahead of an answer put off the repeat of its request for at most this many election timeouts,
/// since the request may have been lost.
const MAX_POSTPONE_TIMEOUTS: u32 = 10;

/// A large message is arriving slowly from `peer`, while an answer is awaited to a request that went to `source` at `asked`.
/// Returns the time before which the request must not be repeated, if that message may be the answer or be ahead of it in
/// the same link. A repeat would only put a second copy on a thin link.
pub(super) fn postpone_retry((source, asked): (MemberId, Time), (peer, lane): (MemberId, Lane), step: &Step) -> Option<Time> {
    let Settings { heartbeat, election_timeout, .. } = step.view.settings;
    match lane {
        Lane::Bulk => Some(step.now + election_timeout),
        _ => (peer == source).then(|| (step.now + heartbeat * 2).min(asked + election_timeout * MAX_POSTPONE_TIMEOUTS)),
    }
}

/// Keeps one pull under way at a time.
#[derive(Debug, Default)]
pub(super) struct Puller {
    /// No new pull before this.
    busy_until: Time,
    unanswered: u32,
    awaited: Option<Awaited>,
}

/// The last pull, while it has no answer.
#[derive(Clone, Copy, Debug)]
struct Awaited {
    source: MemberId,
    matched: Index,
    asked: Time,
}

impl Puller {
    /// `matched` is the prefix that the two logs are sure to share.
    pub fn pull(&mut self, from: MemberId, matched: Index, is_log_transfer: bool, step: &mut Step) {
        if step.now >= self.busy_until {
            self.busy_until = step.now + step.view.settings.heartbeat * (2 << self.unanswered);
            self.unanswered = MAX_DOUBLINGS.min(self.unanswered + 1);
            self.awaited = Some(Awaited { source: from, matched, asked: step.now });
            step.out
                .send(from, Message::Pull(Pull { term: step.term(), matched, last: step.log.last(), is_log_transfer }));
        }
    }

    pub fn on_slow_arrival(&mut self, peer: MemberId, lane: Lane, step: &Step) {
        let later = self.awaited.and_then(|awaited| postpone_retry((awaited.source, awaited.asked), (peer, lane), step));
        self.busy_until = self.busy_until.max(later.unwrap_or_default());
    }

    /// Whether a reply with entries after `previous` is a second answer to an earlier pull, and not the awaited one.
    pub fn is_second_answer(&self, previous: Index, entries: usize) -> bool {
        entries > 0 && self.awaited.is_some_and(|awaited| previous < awaited.matched)
    }

    /// After an answer that brought nothing, the next pull waits a little.
    pub fn on_answer(&mut self, useful: bool, step: &Step) {
        (self.unanswered, self.awaited) = (0, None);
        self.busy_until = step.now + if useful { Duration::ZERO } else { step.view.settings.heartbeat / 5 };
    }
}

/// Answers a pull from the prefix that this member has `matched` with the leader, or for a loan from its whole log.
pub(super) fn serve(to: MemberId, pull: Pull, matched: Index, step: &mut Step) {
    let end = if pull.is_log_transfer { step.log.last().index } else { matched };
    let after = step.log.shared_with(pull.last, pull.matched, end);
    let (Some(previous), Some(end)) = (step.log.position(after), step.log.position(end)) else {
        return step.out.send(to, Message::NeedSnapshot(step.term()));
    };
    let entries = step.log.batch(after, end.index, usize::MAX);
    step.out.send(
        to,
        Message::PullReply(PullReply {
            term: step.term(),
            previous,
            entries,
            commit: step.log.commit(),
            end,
            is_log_transfer: pull.is_log_transfer,
            opening: step.log.opening(previous.term),
        }),
    );
}

/// Tells a would-be candidate that it may borrow this member's log.
pub(super) fn offer_log_transfer(to: MemberId, step: &mut Step) {
    let end = step.log.last();
    let opening = step.log.opening(end.term);
    let offer = PullReply {
        term: step.term(),
        previous: end,
        entries: Vec::new(),
        commit: Index(0),
        end,
        is_log_transfer: true,
        opening,
    };
    step.out.send(to, Message::PullReply(offer));
}
