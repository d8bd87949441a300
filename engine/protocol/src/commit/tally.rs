//! The leader's count: how far a majority has come, and which reads that releases.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::delays::{MeanDelays, RoundTimes};
use super::partial::LeaderCounts;
use super::{Effects, Event};
use super::{LogProgress, ProgressVector};
use crate::mail::{election, relay, replication};
use crate::message::{Read, Votes};
use crate::view::View;
use crate::{Index, MemberId, Membership, Message, Mode, Round, Time};

/// Each stands for all the reads that one member had waiting. A dropped one is asked for again.
const MAX_READS: usize = 16_384;

/// What proves that this member still led after a read had arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Barrier {
    /// A majority has seen this round.
    Round(Round),
    /// This entry has committed. In mode `gossip-commit` rounds get no answers.
    Entry(Index),
}

#[derive(Clone, Copy, Debug)]
struct WaitingRead {
    from: MemberId,
    read: Read,
    barrier: Barrier,
    /// When it arrived, some member may have known of a commit up to here.
    floor: Index,
}

#[derive(Debug)]
pub(super) struct Tally {
    /// The index of the entry that opened this term.
    opening: Index,
    progress: ProgressVector,
    /// For each member: the highest index of this term that it has acknowledged, and the leader's round when that was
    /// heard. What it says after seeing a later round must be no lower, even if it has restarted.
    acknowledged: BTreeMap<MemberId, (Index, Round)>,
    /// When the vector was last shown to Relay, and the round then.
    published: (Time, Round),
    /// The highest index of this term that a majority holds, and the last round that a majority has seen.
    held: Index,
    confirmed: Round,
    /// What Relay was last told.
    last_announced: (Index, Round),
    /// When Election was last told of a majority, and when followers were last asked directly.
    heard: Time,
    probed: Time,
    reads: VecDeque<WaitingRead>,
    partial_counts: LeaderCounts,
    /// In mode `tree`: how long members take to answer, and when Relay was last told that.
    rounds: RoundTimes,
    delays: MeanDelays,
    delays_published: Time,
}

impl Tally {
    pub fn new(now: Time, opening: Index) -> Self {
        Self {
            opening,
            progress: ProgressVector::default(),
            acknowledged: BTreeMap::new(),
            published: (now, Round(0)),
            held: Index(0),
            confirmed: Round(0),
            last_announced: Default::default(),
            heard: now,
            probed: now,
            reads: VecDeque::new(),
            partial_counts: LeaderCounts::default(),
            rounds: RoundTimes::default(),
            delays: MeanDelays::default(),
            delays_published: now,
        }
    }

    pub fn held(&self) -> Index {
        self.held
    }

    pub fn on_own_round(&mut self, now: Time, round: Round) {
        self.rounds.note(now, round);
    }

    /// Takes a follower's word, unless that shows it to have forgotten what it acknowledged.
    pub fn on_answer(&mut self, now: Time, member: MemberId, progress: (Index, Round), view: &View, out: &mut Effects) {
        if !self.finds_regression(member, progress, view, out) {
            if view.leadership.mode == Mode::Tree
                && let Some(delay) = self.rounds.delay(now, self.progress.of(member).1, progress.1)
                && view.membership.member(member).is_some()
            {
                self.delays.add(member, delay);
            }
            self.note_acknowledged(member, progress.0, view);
            self.on_progress(member, progress, view);
        }
    }

    pub fn finds_regression(
        &mut self,
        member: MemberId,
        (index, round): (Index, Round),
        view: &View,
        out: &mut Effects,
    ) -> bool {
        let contradicted = |&(acknowledged, heard): &(Index, Round)| index < acknowledged && round > heard;
        let Some((acknowledged, _)) = self.acknowledged.get(&member).copied().filter(contradicted) else {
            return false;
        };
        self.acknowledged.remove(&member);
        self.progress.0.remove(&member);
        out.event(Event::LogRegressed { member, acknowledged, holds: index });
        out.replication(replication::Input::LogRegressed(view.leadership.term, member));
        true
    }

    /// In mode `gossip-commit` a member acknowledges by its bit.
    pub fn on_votes(&mut self, votes: &Votes, view: &View) {
        for member in view.membership.others(view.me).filter(|&id| votes.bitmap.contains(id)) {
            self.note_acknowledged(member, votes.next_commit, view);
        }
    }

    /// A member that restarts with no entry of this term does not know how far it had matched, so only those count.
    fn note_acknowledged(&mut self, member: MemberId, index: Index, view: &View) {
        if index >= self.opening && view.membership.counts(member) {
            let heard = (index, self.progress.of(view.me).1);
            let known = self.acknowledged.entry(member).or_insert(heard);
            if index > known.0 {
                *known = heard;
            }
        }
    }

    pub fn on_progress(&mut self, member: MemberId, (index, round): (Index, Round), view: &View) {
        if view.membership.member(member).is_none() {
            return;
        }
        let before = self.progress.of(member);
        self.progress.raise(member, (index, round));
        if before.0 < self.next() && index >= self.next() {
            self.count_indexes(view);
        }
        if before.1 <= self.confirmed && round > self.confirmed {
            self.count_rounds(view);
        }
    }

    /// What was known of a member's old data folder says nothing of its new one.
    pub fn on_membership(&mut self, before: &Membership, view: &View) {
        let folder = |members: &Membership, id| members.member(id).map(|member| member.folder);
        self.progress.0.retain(|&id, _| folder(before, id) == folder(&view.membership, id));
        self.acknowledged.retain(|&id, _| folder(before, id) == folder(&view.membership, id));
        self.count_indexes(view);
        self.count_rounds(view);
    }

    /// An entry of an earlier term can be on a majority and still be replaced, so counting starts at the opening.
    fn next(&self) -> Index {
        self.held.next().max(self.opening)
    }

    fn count_indexes(&mut self, view: &View) {
        let held = view.membership.majority_reached(|id| self.progress.of(id).0);
        if held >= self.next() {
            self.held = held;
        }
    }

    fn count_rounds(&mut self, view: &View) {
        self.confirmed = self.confirmed.max(view.membership.majority_reached(|id| self.progress.of(id).1));
    }

    /// Shows the vector to Relay and to the metrics, at the start of a round, at most twice in a heartbeat.
    pub fn publish(&mut self, now: Time, view: &View, out: &mut Effects) {
        let (own, round) = self.progress.of(view.me);
        // In mode `gossip-commit` the leader does not learn who holds what.
        if round == self.published.1
            || now - self.published.0 < view.settings.heartbeat / 2
            || view.leadership.mode == Mode::GossipCommit
        {
            return;
        }
        self.published = (now, round);
        out.event(Event::Lag(
            view.membership.others(view.me).map(|id| (id, own.excess_over(self.progress.of(id).0))).collect(),
        ));
        if view.leadership.mode == Mode::Tree && now - self.delays_published >= view.settings.election_timeout / 2 {
            self.delays_published = now;
            out.relay(relay::Input::Delays(view.leadership.term, self.delays.take()));
        }
        out.relay(relay::Input::ProgressVector(view.leadership.term, self.progress.clone()));
    }

    /// Replication reports each round and entry before it leaves, so any later one began after this read arrived.
    pub fn on_read(&mut self, from: MemberId, read: Read, log_progress: &LogProgress, view: &View, out: &mut Effects) {
        let barrier = match view.leadership.mode {
            Mode::GossipCommit => Barrier::Entry(log_progress.matched.index.next()),
            _ => Barrier::Round(log_progress.round.next()),
        };
        if self.reads.back().is_none_or(|last| last.barrier != barrier) {
            match barrier {
                Barrier::Entry(_) => {
                    out.replication(replication::Input::Barrier(read.term, log_progress.matched.index))
                }
                Barrier::Round(_) => out.relay(relay::Input::RoundWanted(read.term)),
            }
        }
        if self.reads.len() < MAX_READS {
            // Earlier leaders may have committed anything before the opening entry, and the heads of other zones
            // whatever was left for them to count.
            let floor = self.opening.max(self.partial_counts.released());
            self.reads.push_back(WaitingRead { from, read, barrier, floor });
        }
    }

    /// Begins a partial count for each other zone that waits for this round.
    pub fn on_carried(&mut self, now: Time, (index, round): (Index, Round), writers: BTreeSet<MemberId>, view: &View) {
        if index >= self.opening {
            let newest = self.reads.iter().rev().take_while(|waiting| waiting.barrier >= Barrier::Round(round));
            let readers = newest.filter(|waiting| waiting.barrier == Barrier::Round(round));
            // A member's last read stands for those before it.
            let mut last_reads = BTreeMap::new();
            readers.for_each(|waiting| _ = last_reads.entry(waiting.from).or_insert(Some(waiting.read)));
            let waiting = writers.into_iter().map(|member| (member, None)).chain(last_reads);
            self.partial_counts.on_round(now, (index, round), waiting, view);
        }
    }

    /// Tells everyone who waits on the commit index or on a confirmed round.
    pub fn announce_progress(&mut self, now: Time, commit: Index, view: &View, out: &mut Effects) {
        let term = view.leadership.term;
        self.partial_counts.send(now, &self.progress, (commit, self.confirmed), view, out);
        if self.last_announced == (commit, self.confirmed) {
            return;
        }
        self.last_announced = (commit, self.confirmed);
        let confirmed = if view.leadership.mode == Mode::GossipCommit { Round(u64::MAX) } else { self.confirmed };
        out.relay(relay::Input::QuorumReached { term, commit, confirmed });
        if now - self.heard >= view.settings.heartbeat / 2 {
            self.heard = now;
            out.election(election::Input::QuorumHeard(term));
        }
        while let Some(&WaitingRead { from, read, barrier, .. }) = self.reads.front().filter(|it| commit >= it.floor) {
            match barrier {
                Barrier::Round(round) if round <= self.confirmed => {}
                Barrier::Entry(index) if index <= commit => {}
                _ => break,
            }
            self.reads.pop_front();
            out.send(from, Message::ReadReply(read, commit));
        }
    }

    /// When a leader that has not heard of a majority asks its followers directly. In mode `gossip-commit` idle rounds
    /// get no answers. A tree that has lost many relays at once takes longer to mend than followers would wait.
    fn probe_due(&self, view: &View) -> Option<Time> {
        matches!(view.leadership.mode, Mode::GossipCommit | Mode::Tree)
            .then(|| self.heard.max(self.probed) + view.settings.election_timeout / 2)
    }

    pub fn due(&self, view: &View) -> Option<Time> {
        self.probe_due(view).into_iter().chain(self.partial_counts.due()).min()
    }

    pub fn probe_if_due(&mut self, now: Time, view: &View, out: &mut Effects) {
        if self.probe_due(view).is_some_and(|due| due <= now) {
            self.probed = now;
            out.replication(replication::Input::Probe(view.leadership.term));
        }
    }
}
