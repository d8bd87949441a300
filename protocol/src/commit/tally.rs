//! The leader's count: how far a majority has come, and which reads that releases.

use std::collections::{BTreeMap, VecDeque};

use super::{Holding, Votes};
use crate::member::View;
use crate::message::Read;
use crate::{Effects, Event, Index, MemberId, Membership, Message, Mode, Round, Time, election, relay, replication};

/// Each stands for all the reads that one member had waiting. A dropped one is asked for again.
const MAX_READS: usize = 16_384;

/// What proves that this member still led after a read had arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Barrier {
    /// A majority has seen this round.
    Round(Round),
    /// This entry has committed. In mode `gossip-commit` rounds get no answers.
    Entry(Index),
}

/// The progress vector: for each member, the index that it holds and the last round that it saw, in this term.
#[derive(Clone, Debug, Default)]
pub struct Standing(BTreeMap<MemberId, (Index, Round)>);

impl Standing {
    pub(crate) fn of(&self, member: MemberId) -> (Index, Round) {
        self.0.get(&member).copied().unwrap_or_default()
    }
}

#[derive(Debug)]
pub(super) struct Tally {
    /// The index of the entry that opened this term.
    opening: Index,
    progress: Standing,
    /// For each member: the highest index of this term that it has acknowledged, and the leader's round when that was
    /// heard. What it says after seeing a later round must be no lower, even if it has restarted.
    acknowledged: BTreeMap<MemberId, (Index, Round)>,
    /// When the vector was last shown to Relay, and the round then.
    published: (Time, Round),
    /// The highest index of this term that a majority holds, and the last round that a majority has seen.
    held: Index,
    confirmed: Round,
    /// What Relay was last told.
    settled: (Index, Round),
    /// When Election was last told of a majority, and when followers were last asked directly.
    heard: Time,
    probed: Time,
    reads: VecDeque<(Barrier, MemberId, Read)>,
}

impl Tally {
    pub fn new(now: Time, opening: Index) -> Self {
        Self {
            opening,
            progress: Standing::default(),
            acknowledged: BTreeMap::new(),
            published: (now, Round(0)),
            held: Index(0),
            confirmed: Round(0),
            settled: Default::default(),
            heard: now,
            probed: now,
            reads: VecDeque::new(),
        }
    }

    pub fn held(&self) -> Index {
        self.held
    }

    /// Takes a follower's word, unless that shows it to have forgotten what it acknowledged.
    pub fn on_answer(&mut self, member: MemberId, progress: (Index, Round), view: &View, out: &mut Effects) {
        if !self.finds_lapse(member, progress, view, out) {
            self.note_acknowledged(member, progress.0, view);
            self.on_progress(member, progress, view);
        }
    }

    pub fn finds_lapse(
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
        out.event(Event::Lapsed { member, acknowledged, holds: index });
        out.replication(replication::Input::Lapsed(view.era.term, member));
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

    /// Progress merges by maximum, so repeats and reordering are harmless.
    pub fn on_progress(&mut self, member: MemberId, (index, round): (Index, Round), view: &View) {
        if view.membership.member(member).is_none() {
            return;
        }
        let known = self.progress.0.entry(member).or_default();
        let before = std::mem::replace(known, (known.0.max(index), known.1.max(round)));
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
            || view.era.mode == Mode::GossipCommit
        {
            return;
        }
        self.published = (now, round);
        out.event(Event::Lag(
            view.membership.others(view.me).map(|id| (id, own.since(self.progress.of(id).0))).collect(),
        ));
        out.relay(relay::Input::Standing(view.era.term, self.progress.clone()));
    }

    /// Replication reports each round and entry before it leaves, so any later one began after this read arrived.
    pub fn on_read(&mut self, from: MemberId, read: Read, holding: &Holding, view: &View, out: &mut Effects) {
        let barrier = match view.era.mode {
            Mode::GossipCommit => Barrier::Entry(holding.matched.index.next()),
            _ => Barrier::Round(holding.round.next()),
        };
        if self.reads.back().is_none_or(|(last, ..)| *last != barrier) {
            match barrier {
                Barrier::Entry(_) => out.replication(replication::Input::Barrier(read.term, holding.matched.index)),
                Barrier::Round(_) => out.relay(relay::Input::Work(read.term)),
            }
        }
        if self.reads.len() < MAX_READS {
            self.reads.push_back((barrier, from, read));
        }
    }

    /// Tells everyone who waits on the commit index or on a confirmed round.
    pub fn settle(&mut self, now: Time, commit: Index, view: &View, out: &mut Effects) {
        let term = view.era.term;
        if self.settled == (commit, self.confirmed) {
            return;
        }
        self.settled = (commit, self.confirmed);
        let confirmed = if view.era.mode == Mode::GossipCommit { Round(u64::MAX) } else { self.confirmed };
        out.relay(relay::Input::Settled { term, commit, confirmed });
        if now - self.heard >= view.settings.heartbeat / 2 {
            self.heard = now;
            out.election(election::Input::QuorumHeard(term));
        }
        // Until the opening entry commits, earlier leaders may have committed more than this one knows.
        while let Some(&(barrier, from, read)) = self.reads.front().filter(|_| commit >= self.opening) {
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
    pub fn probe_due(&self, view: &View) -> Option<Time> {
        matches!(view.era.mode, Mode::GossipCommit | Mode::Tree)
            .then(|| self.heard.max(self.probed) + view.settings.election_timeout / 2)
    }

    pub fn probe(&mut self, now: Time, view: &View, out: &mut Effects) {
        self.probed = now;
        out.replication(replication::Input::Probe(view.era.term));
    }
}
