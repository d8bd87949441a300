//! Replication on a follower. It does the receiver's half of Raft's AppendEntries: it checks the leader's entries
//! against its own log, appends them, and acknowledges them once they are synced.

use std::collections::BTreeMap;
use std::time::Duration;

use super::pull::Puller;
use super::supply::{self, Supplier};
use super::{Event, Input, Log, Step};
use crate::mail::commit::{self, LogProgress};
use crate::mail::election;
use crate::message::{Acceptance, Append, Lane, Offer, PullReply, Refusal, Registration};
use crate::view::View;
use crate::{Entry, Index, Level, MemberId, Message, Mode, Position, Round, Term, TermStart, Time};

/// Limits on the number and the total size of the rounds that a follower keeps while it waits for a gap in its log to
/// be filled.
const MAX_EARLY_ROUNDS: usize = 1024;
const MAX_EARLY_BYTES: usize = 16 << 20;

/// The state that a follower keeps for one term.
#[derive(Debug, Default)]
pub(super) struct Follower {
    /// This member's log is known to equal the leader's up to this index. No later entry is acknowledged or applied.
    matched: Index,
    /// The value of `matched` before this member accepted any entry in this term and in this run of its process.
    matched_at_first: Index,
    /// The highest round number that this member has seen in this term.
    round: Round,
    /// When this follower last told Election that it had heard from the leader.
    election_notified: Option<Time>,
    /// When the latest message from the leader arrived.
    heard: Option<Time>,
    /// The longest gap between two messages from the leader since Election was last notified.
    gap: Duration,
    /// The leader's id, for as long as this follower has yet to acknowledge all its matched entries to the leader.
    ack_due_to: Option<MemberId>,
    /// Rounds that arrived ahead of a gap in the log, kept until the gap is filled. The key is the index of the entry
    /// before the round. The value is that entry's term, the start of that term, and the round's entries.
    early: BTreeMap<Index, (Term, Option<TermStart>, Vec<Entry>)>,
    early_bytes: usize,
    puller: Puller,
    supplier: Supplier,
    /// When `matched` last grew, or a large message was last reported to be arriving.
    advanced: Time,
    /// When this member last sent the leader a registration.
    registration_sent: Option<Time>,
    /// A message that tells the leader how far this member's log reached when its process started, so that the leader
    /// can detect lost entries. It is sent in reply to each AppendEntries, until the first one that matches this log.
    restart_report: Option<Registration>,
    /// The leader's id, once the leader has named an entry of its own term that this log holds. That proves that both
    /// logs belong to the same cluster incarnation.
    agrees_with: Option<MemberId>,
}

fn size(entries: &[Entry]) -> usize {
    entries.iter().map(Entry::size).sum()
}

impl Follower {
    /// Starts with `matched` as high as is certain without asking the leader. Every leader holds all committed entries
    /// (Raft's Leader Completeness). If this log ends in the leader's term, the leader holds all of it (Log Matching).
    pub fn new(log: &Log, term: Term) -> Self {
        let matched = if log.last().term == term { log.last().index } else { log.commit() };
        Self { matched, matched_at_first: matched, ..Self::default() }
    }

    /// Whether this log is known to agree with a leader that is not `peer`. If so, a conflict between this log and the
    /// log of `peer` means that `peer` has diverged.
    pub fn agrees_with_leader_other_than(&self, peer: MemberId) -> bool {
        self.agrees_with.is_some_and(|leader| leader != peer)
    }

    /// Handles an input of the current term.
    pub fn handle(&mut self, input: Input, step: &mut Step) {
        match input {
            Input::Peer(_, Message::Append(mut append)) => {
                if let Some(votes) = append.votes.take() {
                    step.out.commit(commit::Input::Votes(append.term, votes));
                }
                self.on_append(append, None, step);
            }
            Input::Peer(from, Message::Pull(pull)) => self.supplier.on_pull(from, pull, self.matched, step),
            Input::LogRead(_, to, read) => self.supplier.on_read(to, read, self.matched, step),
            Input::Peer(from, Message::PullReply(reply)) if reply.is_log_transfer => {
                self.on_log_transfer(from, reply, step)
            }
            Input::Peer(from, Message::PullReply(reply)) => self.on_pull_reply(from, reply, step),
            // A digest shows that the peer is ahead. Pull from it only if no entries have arrived for two heartbeats.
            // While entries are arriving, the peer is merely nearer to the leader.
            Input::Peer(from, Message::Digest(digest))
                if digest.commit > self.matched && step.now - self.advanced >= step.view.settings.heartbeat * 2 =>
            {
                self.puller.pull(from, self.matched, false, step);
            }
            Input::Peer(_, Message::NeedSnapshot(_)) => self.puller.on_answer(false, step),
            Input::Synced(_) => self.report(step),
            Input::OfferLog(_, to) => supply::offer_log_transfer(to, step),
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

    /// Notes that a large message is still arriving, so that this follower does not pull the same entries again.
    pub fn on_slow_arrival(&mut self, peer: MemberId, lane: Lane, step: &Step) {
        self.advanced = step.now;
        self.puller.on_slow_arrival(peer, lane, step);
    }

    /// Handles an AppendEntries. `relay` is the member that passed the round on, or `None` for a direct message.
    ///
    /// A direct message is always answered. A round that matches is acknowledged directly only in mode `gossip` (the
    /// gossip paper's Version 1). In the other modes Commit acknowledges it, by a vote or a report. If a round does not
    /// match, the follower pulls the gap from its parent in mode `tree`, and otherwise sends the leader a refusal.
    fn on_append(&mut self, append: Append, relay: Option<MemberId>, step: &mut Step) {
        let Append { term, leader, mode, round, previous, entries, commit, attempt, opening, .. } = append;
        self.gap = self.gap.max(step.now - self.heard.replace(step.now).unwrap_or(step.now));
        if self.election_notified.is_none_or(|notified| step.now - notified >= step.view.settings.heartbeat / 2) {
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
        // This member has *caught up* once its log matches the leader's up to the leader's commit index. Only then does
        // it ask to be registered or promoted, so that a new voter does not hold up commits.
        if self.matched >= commit {
            self.register(leader, step);
        }
        if step.log.last() == before {
            self.report(step);
        } else {
            // The log has changed, so the acknowledgement must wait until the new entries are synced.
            self.publish_progress(step);
        }
    }

    /// Sends the leader a [`Registration`] if one is needed, and repeats it at intervals. Call this only when this
    /// member has caught up.
    ///
    /// The message carries no offer while the membership lacks this data folder, client URL or capacity (*register a folder*), or
    /// lists this member as joining (*ask for promotion*). The leader decides those two requests in
    /// `membership/queue.rs`, in `register_new_folders` and `next_registration_change`.
    ///
    /// After that, the message carries an offer for as long as the cluster's feature level is below this member's
    /// (*offer a feature level*). The message's fourth purpose is in [`Self::prepare_restart_report`].
    fn register(&mut self, leader: MemberId, step: &mut Step) {
        let (own, settings, members) = (&step.view.own, &step.view.settings, step.log.membership_at(self.matched));
        let (offer, interval) = match own.needs_registration(step.view.me, members) {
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

    /// Prepares a message that tells the leader how far this member's log reached when its process started. From that
    /// the leader can notice that this disk has lost acknowledged entries. An ordinary acknowledgement would not show
    /// the loss, because a pull from a peer may repair the log first.
    pub fn prepare_restart_report(&mut self, round: Round, step: &Step) {
        let View { me, own, membership, .. } = step.view;
        // A leader of release 0.1.0 would mistake the report for a request to give this member its vote.
        if membership.level() >= Level::INCARNATION && membership.is_registered(*me, own.folder) {
            let offer = Some(Offer { level: own.offered, round });
            self.restart_report = Some(Registration { offer, ..step.registration(self.matched_at_first) });
        }
    }

    /// Handles the end of a snapshot download, which may have raised the commit index. Pulls the following entries from
    /// `source`, if one is given.
    pub fn on_snapshot(&mut self, source: Option<MemberId>, step: &mut Step) {
        self.matched = self.matched.max(step.log.commit());
        if let Some(source) = source {
            self.puller.on_answer(true, step);
            self.puller.pull(source, self.matched, false, step);
        }
    }

    /// Appends pulled entries, and pulls again if the peer has more. A peer serves only entries that it has matched
    /// with the leader of this term, so they are as trustworthy as entries from the leader itself.
    fn on_pull_reply(&mut self, from: MemberId, reply: PullReply, step: &mut Step) {
        let (before, is_repeat) =
            (self.matched, self.puller.is_repeated_reply(reply.previous.index, reply.entries.len()));
        step.out.commit(commit::Input::LeaderCommit(reply.term, reply.commit));
        let (bytes, follows) = (size(&reply.entries), step.log.matches(reply.previous));
        if follows {
            self.accept_entries((reply.previous, reply.opening), reply.entries, step);
        }
        // Neither a duplicate nor a reply that comes after a lost one answers the latest pull.
        if self.matched > before || (!is_repeat && (follows || bytes == 0)) {
            self.puller.on_answer(self.matched > before, step);
        }
        if self.matched > before {
            step.out.event(Event::Repair);
            if self.matched < reply.end.index {
                self.puller.pull_more(from, self.matched, bytes, step);
            }
        }
        self.report(step);
    }

    /// Copies a more recent log from a peer that may not lead, so that this member can win that peer's vote. The copy
    /// is ignored once a leader has been heard in this term.
    ///
    /// Raft has no such step. It is safe because the copied log is a prefix of an earlier leader's log, so the effect
    /// is the same as if that leader's messages had arrived late and had not been acknowledged.
    fn on_log_transfer(&mut self, from: MemberId, reply: PullReply, step: &mut Step) {
        let before = step.log.last();
        if self.election_notified.is_some() || reply.end <= before || self.is_overloaded(step) {
            return;
        }
        let mut shared = step.log.commit();
        if step.log.contains(reply.previous) {
            let (after, count) = (reply.previous.index, reply.entries.len());
            // Entries up to `matched` may already be on their way to the applier, so they must not be replaced.
            let merged = step.log.merge(step.now, reply.term, after, reply.entries, self.matched, step.out);
            self.puller.on_answer(merged && count > 0, step);
            if merged {
                shared = shared.max(after.plus(count));
            }
        }
        if reply.end > step.log.last() {
            self.puller.pull(from, shared, true, step);
        }
    }

    /// Whether the disk, the applier or the checkpoints have fallen too far behind. An overloaded follower drops new entries, and asks
    /// for them again later.
    fn is_overloaded(&self, step: &Step) -> bool {
        step.log.backlog() == super::Pressure::Full
            || step.log.bytes_after(step.log.synced()) >= step.view.settings.max_pending_bytes
            // A follower's limit is above the leader's, so that the leader slows the writes down before anyone drops them.
            || step.log.awaits_checkpoint(step.view.settings.max_log_bytes / 2 * 3)
    }

    /// Does Raft's check that the log holds `previous`, and returns whether it does. If so, appends the entries, and
    /// then any stored rounds that were waiting for this gap to be filled. If not, stores the entries until the gap
    /// before them is filled.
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
            // The gap may have been filled with entries of another cluster incarnation. In that case this round is
            // skipped, and the leader's next round makes this member stop.
            let previous = Position { term, index };
            if step.log.matches(previous) && step.log.conflict(previous, opening, &entries, (true, None)).is_none() {
                self.merge(index, entries, step);
            }
        }
        true
    }

    /// Writes `entries` after the index `after`, unless this member is overloaded, and advances `matched`.
    fn merge(&mut self, after: Index, entries: Vec<Entry>, step: &mut Step) {
        let end = after.plus(entries.len());
        let taken =
            !self.is_overloaded(step) && step.log.merge(step.now, step.term(), after, entries, self.matched, step.out);
        let matched = if taken { end } else { after };
        if matched > self.matched {
            (self.matched, self.advanced) = (matched, step.now);
        }
    }

    /// Stores a round that does not connect to the log yet. Older stored rounds are dropped if there are too many.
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
            // Drop the oldest round, because a repair will supply its entries first.
            dropped = self.early.pop_first().map(|(_, round)| round);
        }
    }

    /// Tells Commit how far this log is matched and synced, and returns the same progress.
    fn publish_progress(&self, step: &mut Step) -> LogProgress {
        let log_progress = step.log_progress(self.matched, self.matched.min(step.log.synced()), self.round);
        step.out.commit(commit::Input::OwnProgress(log_progress));
        log_progress
    }

    /// Tells Commit of this log's progress, and sends the leader an acknowledgement if one is due. A further
    /// acknowledgement follows each sync until every matched entry is synced.
    fn report(&mut self, step: &mut Step) {
        let LogProgress { term, held, round, is_registered, .. } = self.publish_progress(step);
        if let Some(leader) = self.ack_due_to {
            step.out.send(leader, Message::Accepted(Acceptance { term, index: held.index, round, is_registered }));
            if held.index == self.matched {
                self.ack_due_to = None;
            }
        }
    }
}
