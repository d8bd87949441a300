//! Replication on a follower: matching the leader's entries, and answering once they are synced.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Event;
use super::pull::{self, Puller};
use super::{Input, Log, Step};
use crate::mail::commit::{self, LogProgress};
use crate::mail::election;
use crate::message::{Acceptance, Append, Lane, Offer, PullReply, Refusal, Registration};
use crate::view::View;
use crate::{Entry, Index, Level, MemberId, Message, Mode, Position, Round, Term, TermStart, Time};

/// Bounds on the rounds that are kept until the gap before them is filled.
const MAX_EARLY_ROUNDS: usize = 1024;
const MAX_EARLY_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub(super) struct Follower {
    /// The log is known to equal the leader's up to here. Nothing beyond is reported or applied.
    matched: Index,
    /// What `matched` was before this member took any entry in this term and in this run of its process.
    matched_at_first: Index,
    round: Round,
    /// When Election was last told of the leader.
    election_notified: Option<Time>,
    /// When the leader was last heard, and the longest gap between its messages since Election was told.
    heard: Option<Time>,
    gap: Duration,
    /// The leader, while it is owed an answer.
    ack_due_to: Option<MemberId>,
    /// Rounds that came before their turn, by the index that they follow.
    early: BTreeMap<Index, (Term, Option<TermStart>, Vec<Entry>)>,
    early_bytes: usize,
    puller: Puller,
    /// When `matched` last grew, or entries were last seen to be arriving.
    advanced: Time,
    registration_sent: Option<Time>,
    /// What this member held at its start, until it first takes entries.
    restart_report: Option<Registration>,
    /// The leader, once it has named an entry of its own term that this log holds: the two are of one history.
    agrees_with: Option<MemberId>,
}

fn size(entries: &[Entry]) -> usize {
    entries.iter().map(Entry::size).sum()
}

impl Follower {
    /// Every leader holds the committed entries, and whatever leads up to an entry of its own term.
    pub fn new(log: &Log, term: Term) -> Self {
        let matched = if log.last().term == term { log.last().index } else { log.commit() };
        Self {
            matched,
            matched_at_first: matched,
            round: Round(0),
            election_notified: None,
            heard: None,
            gap: Duration::ZERO,
            ack_due_to: None,
            early: BTreeMap::new(),
            early_bytes: 0,
            puller: Puller::default(),
            advanced: Time::default(),
            registration_sent: None,
            restart_report: None,
            agrees_with: None,
        }
    }

    /// Whether a peer that is at odds with this log is at odds with the leader's too.
    pub fn agrees_with_leader_other_than(&self, peer: MemberId) -> bool {
        self.agrees_with.is_some_and(|leader| leader != peer)
    }

    pub fn handle(&mut self, input: Input, step: &mut Step) {
        match input {
            Input::Peer(_, Message::Append(mut append)) => {
                if let Some(votes) = append.votes.take() {
                    step.out.commit(commit::Input::Votes(append.term, votes));
                }
                self.on_append(append, None, step);
            }
            Input::Peer(from, Message::Pull(pull)) => pull::serve(from, pull, self.matched, step),
            Input::Peer(from, Message::PullReply(reply)) if reply.is_log_transfer => self.on_log_transfer(from, reply, step),
            Input::Peer(from, Message::PullReply(reply)) => self.on_pull_reply(from, reply, step),
            // While entries are arriving, a peer that is ahead is just nearer to the leader.
            Input::Peer(from, Message::Digest(digest))
                if digest.commit > self.matched && step.now - self.advanced >= step.view.settings.heartbeat * 2 =>
            {
                self.puller.pull(from, self.matched, false, step);
            }
            Input::Peer(_, Message::NeedSnapshot(_)) => self.puller.on_answer(false, step),
            Input::Synced(_) => self.report(step),
            Input::OfferLog(_, to) => pull::offer_log_transfer(to, step),
            Input::Round { from, append, late: false } => self.on_append(append, Some(from), step),
            Input::Round { append, late: true, .. } => {
                if append.mode == Mode::Gossip {
                    self.ack_due_to = Some(append.leader);
                }
                self.accept_entries((append.previous, append.opening), append.entries, step);
                self.report(step);
            }
            _ => {}
        }
    }

    pub fn on_slow_arrival(&mut self, peer: MemberId, lane: Lane, step: &Step) {
        self.advanced = step.now;
        self.puller.on_slow_arrival(peer, lane, step);
    }

    /// `relay` is the member that passed a round on; a direct message has none.
    fn on_append(&mut self, append: Append, relay: Option<MemberId>, step: &mut Step) {
        let Append { term, leader, mode, round, previous, entries, commit, attempt, opening, .. } = append;
        self.gap = self.gap.max(step.now - self.heard.replace(step.now).unwrap_or(step.now));
        if self.election_notified.is_none_or(|election_notified| step.now - election_notified >= step.view.settings.heartbeat / 2) {
            self.election_notified = Some(step.now);
            step.out.election(election::Input::LeaderHeard { term, leader, mode, gap: std::mem::take(&mut self.gap) });
        }
        self.round = self.round.max(round);
        if commit > step.log.commit() {
            step.out.commit(commit::Input::LeaderCommit(term, commit));
        }
        let before = step.log.last();
        if let Some(restart_report) = &self.restart_report {
            step.out.send(leader, Message::Registration(restart_report.clone()));
        }
        let taken = self.accept_entries((previous, opening), entries, step);
        self.restart_report.take_if(|_| taken);
        if previous.term == term && step.log.contains(previous) {
            self.agrees_with = Some(leader);
        }
        match (taken, relay, mode) {
            (true, None, _) | (true, _, Mode::Gossip) => self.ack_due_to = Some(leader),
            (true, ..) => {}
            (false, Some(parent), Mode::Tree) => self.puller.pull(parent, self.matched, false, step),
            (false, ..) => {
                let refusal = Refusal { term, matched: self.matched, last: before, attempt };
                step.out.send(leader, Message::Refused(refusal));
            }
        }
        if self.matched >= commit {
            self.register(leader, step);
        }
        if step.log.last() == before {
            self.report(step);
        } else {
            // The answer waits for the sync.
            self.publish_progress(step);
        }
    }

    /// Asks to be put on record, or to be given its vote, for as long as the log says otherwise. After that it offers
    /// its feature level, for as long as the cluster's is lower.
    fn register(&mut self, leader: MemberId, step: &mut Step) {
        let (own, settings, members) = (&step.view.own, &step.view.settings, step.log.membership_at(self.matched));
        let (offer, interval) = match own.needs_introduction(step.view.me, members) {
            true => (None, settings.heartbeat / 2),
            false if own.offered > members.level() => {
                (Some(Offer { level: own.offered, round: self.round }), settings.election_timeout / 2)
            }
            false => return,
        };
        if self.registration_sent.is_none_or(|last| step.now - last >= interval) {
            self.registration_sent = Some(step.now);
            step.out.send(leader, Message::Registration(Registration { offer, ..step.registration(self.matched) }));
        }
    }

    /// Reports to the leader how much this member held at its start. Once its log is repaired, nothing else would show
    /// that its disk had lost acknowledged entries, and a pull from a peer may repair it before the leader is heard.
    pub fn prepare_restart_report(&mut self, round: Round, step: &Step) {
        let View { me, own, membership, .. } = step.view;
        // Release 0.1.0 would take it for a request to be given its vote.
        if membership.level() >= Level::INCARNATION && membership.is_registered(*me, own.folder) {
            let offer = Some(Offer { level: own.offered, round });
            self.restart_report = Some(Registration { offer, ..step.registration(self.matched_at_first) });
        }
    }

    /// A transfer has ended, and may have moved the commit index. What comes next is pulled from `source`.
    pub fn on_snapshot(&mut self, source: Option<MemberId>, step: &mut Step) {
        self.matched = self.matched.max(step.log.commit());
        if let Some(source) = source {
            self.puller.on_answer(true, step);
            self.puller.pull(source, self.matched, false, step);
        }
    }

    /// What a peer has matched in this term is the leader's log, as good as from the leader itself.
    fn on_pull_reply(&mut self, from: MemberId, reply: PullReply, step: &mut Step) {
        let (before, is_second) =
            (self.matched, self.puller.is_second_answer(reply.previous.index, reply.entries.len()));
        step.out.commit(commit::Input::LeaderCommit(reply.term, reply.commit));
        if step.log.matches(reply.previous) {
            self.accept_entries((reply.previous, reply.opening), reply.entries, step);
        }
        if self.matched > before || !is_second {
            self.puller.on_answer(self.matched > before, step);
        }
        if self.matched > before {
            step.out.event(Event::Repair);
            if self.matched < reply.end.index {
                self.puller.pull(from, self.matched, false, step);
            }
        }
        self.report(step);
    }

    /// Copies a more recent log from a member that may not lead, in order to win its vote. That log is a prefix of
    /// some earlier leader's, so this is like that leader's messages arriving late, and getting no answer.
    fn on_log_transfer(&mut self, from: MemberId, reply: PullReply, step: &mut Step) {
        let before = step.log.last();
        if self.election_notified.is_some() || reply.end <= before || self.is_overloaded(step) {
            return;
        }
        let mut shared = step.log.commit();
        if step.log.contains(reply.previous) {
            let (after, count) = (reply.previous.index, reply.entries.len());
            // Whatever is matched in this term may already be on its way to being applied.
            let merged =
                step.log.merge(step.now, reply.term, after, reply.entries, self.matched, step.out);
            self.puller.on_answer(merged && count > 0, step);
            if merged {
                shared = shared.max(after.plus(count));
            }
        }
        if reply.end > step.log.last() {
            self.puller.pull(from, shared, true, step);
        }
    }

    /// A disk or an applier that falls behind makes this member drop entries, and ask for them again later.
    fn is_overloaded(&self, step: &Step) -> bool {
        step.log.backlog() == super::Pressure::Full
            || step.log.bytes_after(step.log.synced()) >= step.view.settings.max_pending_bytes
    }

    /// Adds the entries if they follow on from this log, and with them the early rounds that now do.
    fn accept_entries(
        &mut self,
        (previous, opening): (Position, Option<TermStart>),
        entries: Vec<Entry>,
        step: &mut Step,
    ) -> bool {
        if !step.log.matches(previous) {
            self.keep_early(previous, opening, entries);
            return false;
        }
        self.merge(previous.index, entries, step);
        while let Some(first) = self.early.first_entry().filter(|first| *first.key() <= self.matched) {
            let (index, (term, opening, entries)) = first.remove_entry();
            self.early_bytes -= size(&entries);
            // The gap may have been filled from another history. The leader's next round then stops this member.
            let previous = Position { term, index };
            if step.log.matches(previous) && step.log.conflict(previous, opening, &entries, (true, None)).is_none() {
                self.merge(index, entries, step);
            }
        }
        true
    }

    fn merge(&mut self, after: Index, entries: Vec<Entry>, step: &mut Step) {
        let end = after.plus(entries.len());
        let taken =
            !self.is_overloaded(step) && step.log.merge(step.now, step.term(), after, entries, self.matched, step.out);
        let matched = if taken { end } else { after };
        if matched > self.matched {
            (self.matched, self.advanced) = (matched, step.now);
        }
    }

    fn keep_early(&mut self, previous: Position, opening: Option<TermStart>, entries: Vec<Entry>) {
        if entries.is_empty() {
            return;
        }
        self.early_bytes += size(&entries);
        let mut dropped = self.early.insert(previous.index, (previous.term, opening, entries));
        loop {
            self.early_bytes -= dropped.map_or(0, |(.., entries)| size(&entries));
            if self.early.len() <= MAX_EARLY_ROUNDS && self.early_bytes <= MAX_EARLY_BYTES {
                break;
            }
            // Repair reaches the oldest first.
            dropped = self.early.pop_first().map(|(_, round)| round);
        }
    }

    fn publish_progress(&self, step: &mut Step) -> LogProgress {
        let log_progress = step.log_progress(self.matched, self.matched.min(step.log.synced()), self.round);
        step.out.commit(commit::Input::OwnProgress(log_progress));
        log_progress
    }

    fn report(&mut self, step: &mut Step) {
        let LogProgress { term, held, round, counts, .. } = self.publish_progress(step);
        if let Some(leader) = self.ack_due_to {
            step.out.send(leader, Message::Accepted(Acceptance { term, index: held.index, round, counts }));
            if held.index == self.matched {
                self.ack_due_to = None;
            }
        }
    }
}
