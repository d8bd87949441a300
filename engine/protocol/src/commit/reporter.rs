//! A follower's place in the tree: it gathers progress from below, and passes it up in one message a round.
//!
//! That message waits for this member's own sync and for its children, but not for any of these that is usually much
//! slower than the quickest. A slow member would otherwise delay the acknowledgements of the quick ones beside it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::Effects;
use super::LogProgress;
use super::delays::RoundTimes;
use super::partial::HeadCounts;
use crate::message::Report;
use crate::view::View;
use crate::{Index, Level, MAX_MEMBERS, MemberId, Message, Round, Time};

const MAX_UNSYNCED_ROUNDS: usize = 256;

/// A report does not wait for a member whose usual delay exceeds
/// `SLOW_FACTOR * the least usual delay + heartbeat / SLOW_SLACK_PARTS`.
const SLOW_FACTOR: u32 = 4;
const SLOW_SLACK_PARTS: u32 = 25;

/// A moving mean of the time from a round's arrival to one member's answer. It is `None` until the first answer.
#[derive(Clone, Copy, Debug, Default)]
struct UsualDelay(Option<Duration>);

impl UsualDelay {
    /// A very long delay counts for no more than twice the longest wait, so that it is soon forgotten.
    fn add(&mut self, delay: Option<Duration>, view: &View) {
        if let Some(delay) = delay.map(|delay| delay.min(longest_wait(view) * 2)) {
            self.0 = Some(self.0.map_or(delay, |usual| (usual * 7 + delay) / 8));
        }
    }
}

fn longest_wait(view: &View) -> Duration {
    view.settings.heartbeat / 5
}

#[derive(Debug)]
struct Child {
    id: MemberId,
    through: Round,
    /// False once it has kept this member waiting, until it is in step again.
    awaited: bool,
    delay: UsualDelay,
}

#[derive(Debug, Default)]
pub(super) struct Reporter {
    parent: MemberId,
    /// The parent is in another zone.
    is_head: bool,
    pub head_counts: HeadCounts,
    children: Vec<Child>,
    /// What the parent has not been told, and since when.
    unreported: BTreeMap<MemberId, (Index, Round)>,
    since: Option<Time>,
    /// This member's own progress, the rounds whose entries it has yet to sync, and the last that it has.
    own: (Index, Round),
    unsynced: VecDeque<(Round, Index)>,
    synced: Round,
    arrivals: RoundTimes,
    own_delay: UsualDelay,
    /// The last round that was reported as complete.
    reported: Round,
}

impl Reporter {
    pub fn set_position(&mut self, parent: MemberId, children: &[MemberId], view: &View) {
        self.parent = parent;
        self.is_head = view.membership.level() >= Level::FAILOVER && !view.membership.share_zone(parent, view.me);
        if !self.children.iter().map(|child| &child.id).eq(children) {
            let child = |&id| Child { id, through: self.reported, awaited: true, delay: UsualDelay::default() };
            self.children = children.iter().map(child).collect();
        }
    }

    fn note(&mut self, now: Time, member: MemberId, (index, round): (Index, Round)) {
        let known = self.unreported.entry(member).or_default();
        *known = (known.0.max(index), known.1.max(round));
        self.since.get_or_insert(now);
        if self.is_head {
            self.head_counts.progress_vector.revise(member, (index, round));
        }
    }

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
            self.note(now, view.me, if log_progress.counts { own } else { Default::default() });
        }
    }

    pub fn on_report(&mut self, now: Time, from: MemberId, report: Report, view: &View) {
        if let Some(child) = self.children.iter_mut().find(|child| child.id == from) {
            child.delay.add(self.arrivals.delay(now, child.through, report.through), view);
            child.through = child.through.max(report.through);
            child.awaited |= child.through >= self.own.1;
        }
        for (member, index, round) in report.progress {
            // Its own progress comes back only while the tree changes, and must not go round in a circle.
            if member != view.me && self.unreported.len() < 2 * MAX_MEMBERS {
                self.note(now, member, (index, round));
            }
        }
    }

    pub fn due(&self, view: &View) -> Option<Time> {
        self.since.map(|since| since + longest_wait(view))
    }

    /// The last round that has been answered by all for whom a report waits.
    fn answered_through(&self, view: &View) -> Round {
        let children = self.children.iter().filter(|child| child.awaited).map(|child| (child.through, child.delay.0));
        let answers = children.chain([(self.synced, self.own_delay.0)]);
        let quickest = answers.clone().filter_map(|(_, delay)| delay).min().unwrap_or_default();
        let limit = quickest * SLOW_FACTOR + view.settings.heartbeat / SLOW_SLACK_PARTS;
        answers.filter(|&(_, delay)| delay <= Some(limit)).map(|(through, _)| through).fold(self.own.1, Round::min)
    }

    /// Reports when a round is complete here and below, when none is open, or when the wait is over.
    pub fn report(&mut self, now: Time, view: &View, out: &mut Effects) {
        let Some(due) = self.due(view) else { return };
        if due <= now {
            self.children.iter_mut().for_each(|child| child.awaited &= child.through > self.reported);
        }
        let through = self.answered_through(view);
        if through > self.reported || through == self.own.1 || due <= now {
            self.reported = self.reported.max(through);
            self.since = None;
            let progress = std::mem::take(&mut self.unreported).into_iter().map(|(id, (index, round))| (id, index, round));
            out.send(
                self.parent,
                Message::Report(Report {
                    term: view.leadership.term,
                    through,
                    progress: progress.collect(),
                    crosses: self.is_head,
                }),
            );
        }
    }
}
