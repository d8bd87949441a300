//! Sends a follower's progress up the tree. The follower merges its own progress with its children's reports, and
//! normally sends its parent one report for each round.
//!
//! A report waits for this member's own sync and for each child, except for those that are usually much slower than the
//! quickest. Otherwise one slow member would delay the acknowledgements of the quick members beside it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::delays::RoundTimes;
use super::partial::HeadCounts;
use super::{Effects, LogProgress};
use crate::message::Report;
use crate::view::View;
use crate::{Index, Level, MAX_MEMBERS, MemberId, Message, Round, Time};

const MAX_UNSYNCED_ROUNDS: usize = 256;

/// A report does not wait for a member whose usual delay exceeds
/// `SLOW_FACTOR * the least usual delay + heartbeat / SLOW_SLACK_PARTS`.
const SLOW_FACTOR: u32 = 4;
const SLOW_SLACK_PARTS: u32 = 25;

/// A moving average of the time from a round's arrival here until one member has answered it. It is `None` until the
/// first reply.
#[derive(Clone, Copy, Debug, Default)]
struct UsualDelay(Option<Duration>);

impl UsualDelay {
    /// Adds a sample to the average. A sample is capped at twice [`longest_wait`], so that one very long delay is soon
    /// forgotten.
    fn add(&mut self, delay: Option<Duration>, view: &View) {
        if let Some(delay) = delay.map(|delay| delay.min(longest_wait(view) * 2)) {
            self.0 = Some(self.0.map_or(delay, |usual| (usual * 7 + delay) / 8));
        }
    }
}

/// The longest time that a follower holds back a report.
fn longest_wait(view: &View) -> Duration {
    view.settings.heartbeat / 5
}

/// What this follower knows about one of its children in the tree.
#[derive(Debug)]
struct Child {
    id: MemberId,
    /// The last round that the child has reported as acknowledged by its whole subtree.
    acked_round: Round,
    /// Whether reports wait for this child. It becomes false when the child misses a report's deadline, and true again
    /// when the child has caught up.
    awaited: bool,
    delay: UsualDelay,
}

/// A follower's position in the tree, and the progress that it has yet to report.
#[derive(Debug, Default)]
pub(super) struct Reporter {
    parent: MemberId,
    /// Whether this member is the head of its zone, which means that its parent is in another zone.
    is_head: bool,
    /// The counts of acknowledgements that the leader has begun, and that this member completes if the tree enters its
    /// zone here.
    pub head_counts: HeadCounts,
    children: Vec<Child>,
    /// The synced index and the last round of each member whose progress has not been sent to the parent yet.
    unreported: BTreeMap<MemberId, (Index, Round)>,
    /// When the oldest progress in `unreported` was recorded.
    since: Option<Time>,
    /// This member's own synced index and the last round that it has seen.
    own: (Index, Round),
    /// The rounds whose entries this member has not synced yet, each with the index that it must sync.
    unsynced: VecDeque<(Round, Index)>,
    /// The last round whose entries this member has synced.
    synced: Round,
    arrivals: RoundTimes,
    own_delay: UsualDelay,
    /// The last round that this member has reported to its parent as acknowledged by its whole subtree.
    reported: Round,
}

impl Reporter {
    /// Sets this member's parent and children. What is known about the children is reset if the list has changed.
    pub fn set_position(&mut self, parent: MemberId, children: &[MemberId], view: &View) {
        self.parent = parent;
        self.is_head = view.membership.level() >= Level::FAILOVER && !view.membership.share_zone(parent, view.me);
        if !self.children.iter().map(|child| &child.id).eq(children) {
            let child = |&id| Child { id, acked_round: self.reported, awaited: true, delay: UsualDelay::default() };
            self.children = children.iter().map(child).collect();
        }
    }

    /// Adds a member's progress to the next report. If the tree enters the zone at this member, the progress is also
    /// kept for completing the leader's partial counts.
    fn note(&mut self, now: Time, member: MemberId, (index, round): (Index, Round)) {
        let known = self.unreported.entry(member).or_default();
        *known = (known.0.max(index), known.1.max(round));
        self.since.get_or_insert(now);
        if self.is_head {
            self.head_counts.progress_vector.revise(member, (index, round));
        }
    }

    /// Records this member's own progress. While its data folder is not registered, its acknowledgements must not
    /// count, so it reports index 0 and round 0.
    pub fn on_own_progress(&mut self, now: Time, log_progress: &LogProgress, view: &View) {
        if log_progress.round > self.own.1 {
            self.arrivals.note(now, log_progress.round);
            self.unsynced.truncate(MAX_UNSYNCED_ROUNDS - 1);
            self.unsynced.push_back((log_progress.round, log_progress.matched.index));
        }
        while let Some(&(round, _)) = self.unsynced.front().filter(|(_, index)| *index <= log_progress.held.index) {
            self.own_delay.add(self.arrivals.delay(now, self.synced, round), view);
            self.synced = round;
            self.unsynced.pop_front();
        }
        let own = (log_progress.held.index, log_progress.round);
        if std::mem::replace(&mut self.own, own) != own {
            self.note(now, view.me, if log_progress.is_registered { own } else { Default::default() });
        }
    }

    /// Merges a report from below into the next report to the parent.
    pub fn on_report(&mut self, now: Time, from: MemberId, report: Report, view: &View) {
        if let Some(child) = self.children.iter_mut().find(|child| child.id == from) {
            child.delay.add(self.arrivals.delay(now, child.acked_round, report.acked_round), view);
            child.acked_round = child.acked_round.max(report.acked_round);
            child.awaited |= child.acked_round >= self.own.1;
        }
        for (member, index, round) in report.progress {
            // Skip this member's own progress. It can come back from a child while the tree changes, and must not
            // travel in a circle.
            if member != view.me && self.unreported.len() < 2 * MAX_MEMBERS {
                self.note(now, member, (index, round));
            }
        }
    }

    /// When the next report must be sent even if it is incomplete.
    pub fn due(&self, view: &View) -> Option<Time> {
        self.since.map(|since| since + longest_wait(view))
    }

    /// The last round that has been answered by every member that a report waits for.
    fn answered_through(&self, view: &View) -> Round {
        let children =
            self.children.iter().filter(|child| child.awaited).map(|child| (child.acked_round, child.delay.0));
        let answers = children.chain([(self.synced, self.own_delay.0)]);
        let quickest = answers.clone().filter_map(|(_, delay)| delay).min().unwrap_or_default();
        let limit = quickest * SLOW_FACTOR + view.settings.heartbeat / SLOW_SLACK_PARTS;
        answers
            .filter(|&(_, delay)| delay <= Some(limit))
            .map(|(acked_round, _)| acked_round)
            .fold(self.own.1, Round::min)
    }

    /// Sends the unreported progress to the parent in three cases: this member and its subtree have acknowledged a
    /// further round, they have acknowledged every round so far, or the report has waited for [`longest_wait`].
    pub fn report(&mut self, now: Time, view: &View, out: &mut Effects) {
        let Some(due) = self.due(view) else { return };
        if due <= now {
            self.children.iter_mut().for_each(|child| child.awaited &= child.acked_round > self.reported);
        }
        let acked_round = self.answered_through(view);
        if acked_round > self.reported || acked_round == self.own.1 || due <= now {
            self.reported = self.reported.max(acked_round);
            self.since = None;
            let unreported = std::mem::take(&mut self.unreported);
            let progress = unreported.into_iter().map(|(id, (index, round))| (id, index, round)).collect();
            let report = Report { term: view.leadership.term, acked_round, progress, crosses_zones: self.is_head };
            out.send(self.parent, Message::Report(report));
        }
    }
}
