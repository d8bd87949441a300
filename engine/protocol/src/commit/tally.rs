//! The leader's count of acknowledgements. It finds the highest index that a majority has synced, which is Raft's
//! commit rule. It also serves linearizable reads by Raft's ReadIndex method, and detects members that have lost
//! entries.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::delays::{MeanDelays, RoundTimes};
use super::partial::LeaderCounts;
use super::{Effects, Event, LogProgress, ProgressVector};
use crate::mail::{election, relay, replication};
use crate::message::{Read, Votes};
use crate::view::View;
use crate::{Index, MemberId, Membership, Message, Mode, Round, Time};

/// The most read requests that may wait. Each request covers all the reads that one member had waiting. A request
/// beyond the limit is dropped, and its member sends it again.
const MAX_READS: usize = 16_384;

/// The event that will prove that this member was still the leader after a read had arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Barrier {
    /// A majority has seen this round.
    Round(Round),
    /// The entry at this index has committed. Mode `gossip-commit` uses this barrier, because followers do not
    /// acknowledge rounds to the leader in that mode.
    Entry(Index),
}

/// A read request that the leader has not answered yet.
#[derive(Clone, Copy, Debug)]
struct WaitingRead {
    from: MemberId,
    read: Read,
    barrier: Barrier,
    /// The leader replies to the read only once its commit index has reached this index. When the read arrived, another
    /// member may already have known that the entries up to here are committed.
    min_commit: Index,
}

/// The leader's record of its followers' progress in one term.
#[derive(Debug, Default)]
pub(super) struct Tally {
    /// The index of the first entry of this term.
    first_of_term: Index,
    /// Each member's synced index (Raft's `matchIndex`) and the last round that it has seen.
    progress: ProgressVector,
    /// For each member, the highest index of this term that it has acknowledged, and the leader's round when that
    /// acknowledgement arrived. A member that reports a lower index after seeing a later round has lost entries, even
    /// if it has restarted in between.
    acknowledged: BTreeMap<MemberId, (Index, Round)>,
    /// The time and the round at which the progress vector was last sent to Relay.
    published: (Time, Round),
    /// The highest index of this term that a majority has synced.
    held: Index,
    /// The last round that a majority has seen.
    confirmed: Round,
    /// The commit index, and the last round seen by a majority, as they were last sent to Relay.
    last_announced: (Index, Round),
    /// When Election was last told that a majority had answered.
    heard: Time,
    /// When the leader last sent every follower a direct heartbeat because no majority had answered.
    probed: Time,
    /// The reads that wait for their barrier, the oldest first.
    reads: VecDeque<WaitingRead>,
    partial_counts: LeaderCounts,
    /// When each recent round started. Mode `tree` uses the times to measure how long members take to answer.
    rounds: RoundTimes,
    delays: MeanDelays,
    /// When the mean delays were last sent to Relay.
    delays_published: Time,
}

impl Tally {
    pub fn new(now: Time, first_of_term: Index) -> Self {
        Self {
            first_of_term,
            published: (now, Round(0)),
            heard: now,
            probed: now,
            delays_published: now,
            ..Self::default()
        }
    }

    pub fn held(&self) -> Index {
        self.held
    }

    pub fn on_own_round(&mut self, now: Time, round: Round) {
        self.rounds.note(now, round);
    }

    /// Counts a follower's acknowledgement, unless it shows that the follower has lost entries which it had
    /// acknowledged.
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

    /// Returns whether this report shows a log regression, which means that the member holds less than it acknowledged
    /// before the reported round began. If so, forgets the member's progress and tells Replication. Raft itself assumes
    /// that a synced entry is never lost.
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

    /// Records the acknowledgements of mode `gossip-commit`, where a member's bit in the votes acknowledges
    /// `next_commit`.
    pub fn on_votes(&mut self, votes: &Votes, view: &View) {
        for member in view.membership.others(view.me).filter(|&id| votes.bitmap.contains(id)) {
            self.note_acknowledged(member, votes.next_commit, view);
        }
    }

    /// Remembers an acknowledgement, in order to notice later if the member loses the acknowledged entries. Only
    /// indexes of this term's entries are remembered. A member that restarts without an entry of this term does not
    /// know how far its log had matched the leader's, and may rightly report less.
    fn note_acknowledged(&mut self, member: MemberId, index: Index, view: &View) {
        if index >= self.first_of_term && view.membership.counts_in_majority(member) {
            let heard = (index, self.progress.of(view.me).1);
            let known = self.acknowledged.entry(member).or_insert(heard);
            if index > known.0 {
                *known = heard;
            }
        }
    }

    /// Raises a member's progress, and recounts the majority if the change could affect it.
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

    /// Recounts under a new membership. Forgets the progress of each member whose data folder has changed, because the
    /// new folder need not hold what the old one did.
    pub fn on_membership(&mut self, before: &Membership, view: &View) {
        let folder = |members: &Membership, id| members.member(id).map(|member| member.folder);
        self.progress.0.retain(|&id, _| folder(before, id) == folder(&view.membership, id));
        self.acknowledged.retain(|&id, _| folder(before, id) == folder(&view.membership, id));
        self.count_indexes(view);
        self.count_rounds(view);
    }

    /// The lowest index that a majority could newly commit. It is never below the first entry of this term, because an
    /// entry of an earlier term can be on a majority and still be replaced (section 5.4.2 of the Raft paper).
    fn next(&self) -> Index {
        self.held.next().max(self.first_of_term)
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

    /// Sends the progress vector to Relay, and each member's lag to the metrics. This happens at most once for each
    /// round, and at most twice in a heartbeat.
    pub fn publish(&mut self, now: Time, view: &View, out: &mut Effects) {
        let (own, round) = self.progress.of(view.me);
        // In mode `gossip-commit` the leader does not learn each member's progress, so it has nothing to publish.
        if round == self.published.1
            || now - self.published.0 < view.settings.heartbeat / 2
            || view.leadership.mode == Mode::GossipCommit
        {
            return;
        }
        self.published = (now, round);
        let lags = view.membership.others(view.me).map(|id| (id, own.excess_over(self.progress.of(id).0)));
        out.event(Event::Lag(lags.collect()));
        if view.leadership.mode == Mode::Tree && now - self.delays_published >= view.settings.election_timeout / 2 {
            self.delays_published = now;
            out.relay(relay::Input::Delays(view.leadership.term, self.delays.take()));
        }
        out.relay(relay::Input::ProgressVector(view.leadership.term, self.progress.clone()));
    }

    /// Queues a read until a majority confirms that this member still leads, and asks for the round or entry that will
    /// bring that confirmation. Replication reports each round and entry to Commit before sending it, so the next one
    /// is certain to be sent after this read arrived.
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
            // Earlier leaders may have committed any entry before the first of this term. A member in another zone may
            // have committed any index that this leader sent it in a partial count. The read must see both.
            let min_commit = self.first_of_term.max(self.partial_counts.released());
            self.reads.push_back(WaitingRead { from, read, barrier, min_commit });
        }
    }

    /// Begins a partial count for each other zone that has a write in this round, or a read that waits for this round.
    pub fn on_carried(&mut self, now: Time, (index, round): (Index, Round), writers: BTreeSet<MemberId>, view: &View) {
        if index >= self.first_of_term {
            let newest = self.reads.iter().rev().take_while(|waiting| waiting.barrier >= Barrier::Round(round));
            let readers = newest.filter(|waiting| waiting.barrier == Barrier::Round(round));
            // Keep only each member's latest read, because the reply to it also answers that member's earlier reads.
            let mut last_reads = BTreeMap::new();
            readers.for_each(|waiting| _ = last_reads.entry(waiting.from).or_insert(Some(waiting.read)));
            let waiting = writers.into_iter().map(|member| (member, None)).chain(last_reads);
            self.partial_counts.on_round(now, (index, round), waiting, view);
        }
    }

    /// Sends the partial counts that are ready. If the commit index has risen, or a majority has seen a further round,
    /// also tells Relay and Election, and replies to the reads for which the leadership is now confirmed.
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
        while let Some(&WaitingRead { from, read, barrier, .. }) =
            self.reads.front().filter(|it| commit >= it.min_commit)
        {
            match barrier {
                Barrier::Round(round) if round <= self.confirmed => {}
                Barrier::Entry(index) if index <= commit => {}
                _ => break,
            }
            self.reads.pop_front();
            out.send(from, Message::ReadReply(read, commit));
        }
    }

    /// When the leader should send each follower a direct heartbeat because it has not heard from a majority. Mode
    /// `gossip-commit` needs that because idle rounds get no acknowledgements. Mode `tree` needs it because a tree that
    /// has lost many relays at once takes longer to repair than the followers would wait before an election.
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
