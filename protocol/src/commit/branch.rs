//! A follower's place in the tree: it gathers progress from below, and passes it up in one message a round.

use std::collections::{BTreeMap, VecDeque};

use super::Holding;
use super::partial::Unfinished;
use crate::member::View;
use crate::message::Report;
use crate::{Effects, Index, Level, MAX_MEMBERS, MemberId, Message, Round, Time};

const MAX_UNSYNCED_ROUNDS: usize = 256;

#[derive(Debug)]
struct Child {
    id: MemberId,
    through: Round,
    /// False once it has kept this member waiting, until it is in step again.
    awaited: bool,
}

#[derive(Debug, Default)]
pub(super) struct Branch {
    parent: MemberId,
    /// The parent is in another zone.
    is_head: bool,
    pub unfinished: Unfinished,
    children: Vec<Child>,
    /// What the parent has not been told, and since when.
    news: BTreeMap<MemberId, (Index, Round)>,
    since: Option<Time>,
    /// This member's own progress, the rounds whose entries it has yet to sync, and the last that it has.
    own: (Index, Round),
    unsynced: VecDeque<(Round, Index)>,
    synced: Round,
    /// The last round that was reported as complete.
    reported: Round,
}

impl Branch {
    pub fn place(&mut self, parent: MemberId, children: &[MemberId], view: &View) {
        self.parent = parent;
        self.is_head = view.membership.level() >= Level::FAILOVER && !view.membership.share_zone(parent, view.me);
        if !self.children.iter().map(|child| &child.id).eq(children) {
            self.children = children.iter().map(|&id| Child { id, through: self.reported, awaited: true }).collect();
        }
    }

    fn note(&mut self, now: Time, member: MemberId, (index, round): (Index, Round)) {
        let known = self.news.entry(member).or_default();
        *known = (known.0.max(index), known.1.max(round));
        self.since.get_or_insert(now);
        if self.is_head {
            self.unfinished.standing.revise(member, (index, round));
        }
    }

    pub fn on_holding(&mut self, now: Time, holding: &Holding, me: MemberId) {
        if holding.round > self.own.1 {
            self.unsynced.truncate(MAX_UNSYNCED_ROUNDS - 1);
            self.unsynced.push_back((holding.round, holding.matched.index));
        }
        while let Some(&(round, _)) = self.unsynced.front().filter(|(_, index)| *index <= holding.held.index) {
            self.synced = round;
            self.unsynced.pop_front();
        }
        let own = (holding.held.index, holding.round);
        if std::mem::replace(&mut self.own, own) != own {
            self.note(now, me, if holding.counts { own } else { Default::default() });
        }
    }

    pub fn on_report(&mut self, now: Time, from: MemberId, report: Report, me: MemberId) {
        if let Some(child) = self.children.iter_mut().find(|child| child.id == from) {
            child.through = child.through.max(report.through);
            child.awaited |= child.through >= self.own.1;
        }
        for (member, index, round) in report.progress {
            // Its own progress comes back only while the tree changes, and must not go round in a circle.
            if member != me && self.news.len() < 2 * MAX_MEMBERS {
                self.note(now, member, (index, round));
            }
        }
    }

    pub fn due(&self, view: &View) -> Option<Time> {
        self.since.map(|since| since + view.settings.heartbeat / 5)
    }

    /// Reports when a round is complete here and below, when none is open, or when the wait is over.
    pub fn report(&mut self, now: Time, view: &View, out: &mut Effects) {
        let Some(due) = self.due(view) else { return };
        if due <= now {
            self.children.iter_mut().for_each(|child| child.awaited &= child.through > self.reported);
        }
        let awaited = self.children.iter().filter(|child| child.awaited);
        let through = awaited.map(|child| child.through).fold(self.synced, Round::min);
        if through > self.reported || through == self.own.1 || due <= now {
            self.reported = self.reported.max(through);
            self.since = None;
            let progress = std::mem::take(&mut self.news).into_iter().map(|(id, (index, round))| (id, index, round));
            out.send(
                self.parent,
                Message::Report(Report {
                    term: view.era.term,
                    through,
                    progress: progress.collect(),
                    crosses: self.is_head,
                }),
            );
        }
    }
}
