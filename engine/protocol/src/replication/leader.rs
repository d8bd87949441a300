//! Replication on the leader. It appends commands, fills the rounds that Relay starts, and sends entries directly to
//! the followers that need repair. In mode `raft` it sends all entries directly.

use std::collections::{BTreeMap, BTreeSet};

use rand::{Rng, RngExt};

use super::command_queue::CommandQueue;
use super::handover::{Handover, HandoverAction};
use super::lease_ticker::LeaseTicker;
use super::priority_backoff::PriorityBackoff;
use super::sessions::Sessions;
use super::stream::Stream;
use super::supply::Supplier;
use super::{Event, Input, Log, Pressure, Step};
use crate::mail::election::{Grants, Successor};
use crate::mail::{commit, election, relay};
use crate::membership::offers::Offers;
use crate::membership::queue::{Decision, MembershipChanges};
use crate::message::{Acceptance, Append, CommitNotice, Forward, Refusal, Renewed, RequestIds};
use crate::view::View;
use crate::{
    Body, CommandKind, Entry, IncarnationId, Index, LeaseClock, Level, MemberId, Membership, Message, Mode, Nonce,
    RequestId, Round, RoundEntries, Session, Time, Unknown,
};

/// In the gossip modes, a round resends the uncommitted entries when nothing has committed for this many heartbeats.
/// The wait doubles after each resend, up to [`MAX_STALL_DOUBLINGS`] times, because on a slow link the extra copies are
/// themselves what delays the commit. The gossip paper resends all uncommitted entries in every round.
const STALLED_HEARTBEATS: u32 = 4;
const MAX_STALL_DOUBLINGS: u32 = 6;

/// The leader hands over its leadership when one of its entries has waited this many election timeouts for a sync.
/// It also does so when writes wait for a checkpoint that has failed.
const STALLED_DISK_TIMEOUTS: u32 = 2;

/// The state that a leader keeps for its term.
#[derive(Debug)]
pub(super) struct Leader {
    /// The index of this term's first entry, which is the no-op that Raft has a new leader append.
    first_of_term: Index,
    /// The random number that this leader puts in the first entry of its term, so that the logs of two leaders with the
    /// same term number can be told apart.
    nonce: Nonce,
    /// The incarnation id to use if this leader founds the cluster, or raises it to the first feature level that has
    /// such ids.
    incarnation: IncarnationId,
    /// The latest round that this leader has started.
    round: Round,
    /// The last log index that has been sent out in a round. In mode `raft`, it is the last index that may be sent to
    /// the followers.
    sent_through: Index,
    /// When the commit index last rose, an idle log last got a new entry, or uncommitted entries were last resent.
    /// Stalls are measured from this time.
    last_progress: Time,
    /// How many times rounds have resent the uncommitted entries since the commit index last rose.
    stalls: u32,
    /// The direct streams of entries. In mode `raft` every follower has one. In other modes only a follower under
    /// repair does.
    streams: BTreeMap<MemberId, Stream>,
    /// The number of the latest attempt to find where a follower's log matches this one. Each new stream gets the next
    /// number. Zero is reserved for messages that belong to no stream.
    attempts: u32,
    supplier: Supplier,
    sessions: Sessions,
    handover: Handover,
    /// The membership changes that wait to be appended.
    changes: MembershipChanges,
    /// The feature levels that members have offered to run at.
    offers: Offers,
    command_queue: CommandQueue,
    lease_ticker: LeaseTicker,
    /// Whether an [`Input::Flush`] is already waiting in the mailbox. Only mode `raft` uses it.
    is_flush_queued: bool,
}

impl Leader {
    /// Creates the leader's state and appends the first entry of its term. `founders` holds the votes that elected this
    /// member, which matter only if it is the cluster's first leader.
    pub fn start_term(
        founders: &Grants,
        clock: LeaseClock,
        priority_backoff: PriorityBackoff,
        random: &mut impl Rng,
        step: &mut Step,
    ) -> Self {
        let last = step.log.last().index;
        let mut leader = Self {
            first_of_term: last.next(),
            nonce: Nonce(random.random()),
            incarnation: IncarnationId(random.random()),
            round: Round(0),
            sent_through: last,
            last_progress: step.now,
            stalls: 0,
            streams: BTreeMap::new(),
            attempts: 1,
            supplier: Supplier::default(),
            sessions: Sessions::default(),
            handover: Handover::new(step.now, priority_backoff, step.view),
            changes: MembershipChanges::default(),
            offers: Offers::default(),
            command_queue: CommandQueue::default(),
            lease_ticker: LeaseTicker::new(clock),
            is_flush_queued: false,
        };
        leader.on_membership(step.view);
        leader.changes.on_registration(step.view.me, step.registration(last), step.leader_state());
        // Raft commits entries of earlier terms only behind an entry of the current term (section 5.4.2), so the leader
        // appends one at once. The first entry of a new cluster also registers the founders' data folders.
        let current = step.log.membership();
        let first_entry = if current.is_founded() {
            if current.level() >= Level::INCARNATION { Body::TermStart(leader.nonce, None) } else { Body::Empty }
        } else {
            let founding = current.with_founders(|id| founders.get(&id).map(|grant| grant.folder));
            leader.level_entry(&founding, founders.values().map(|grant| grant.offered).min().unwrap_or_default(), step)
        };
        leader.append(first_entry, step);
        leader
    }

    /// Builds the body of the next entry so that it puts `members` in force at the feature level `level`.
    fn level_entry(&self, members: &Membership, level: Level, step: &Step) -> Body {
        let next = step.log.membership_for_next_entry(members.raised(level, self.incarnation), step.term(), self.nonce);
        if level >= Level::INCARNATION {
            Body::TermStart(self.nonce, Some(next))
        } else {
            Body::Members(None, Ok(next))
        }
    }

    /// Drops the streams of removed members. In mode `raft`, also opens a stream to each new follower.
    pub fn on_membership(&mut self, view: &View) {
        self.streams.retain(|&id, _| view.membership.member(id).is_some());
        for id in view.membership.others(view.me).filter(|_| view.leadership.mode == Mode::Raft) {
            self.streams.entry(id).or_insert_with(|| Stream::new(self.sent_through, self.sent_through, self.attempts));
        }
    }

    /// The membership that this leader will append if enough of its members answer.
    pub fn pending_membership(&self) -> Option<&Membership> {
        self.changes.pending_membership()
    }

    /// Takes the next step of a waiting membership change. If no change waits, raises the feature level when the
    /// members agree on a higher one.
    ///
    /// As Raft's single-server changes require, nothing happens until both the previous change and an entry of this
    /// term are committed.
    fn advance_membership(&mut self, step: &mut Step) {
        if step.log.commit() < self.first_of_term.max(step.log.membership().index()) || self.handover.stops_writes() {
            return;
        }
        if step.view.own.has_new_capacity(step.view.me, step.log.membership()) {
            self.changes.on_registration(step.view.me, step.registration(step.log.last().index), step.leader_state());
        }
        match self.changes.decide(self.round, step.leader_state()) {
            None if self.changes.pending_membership().is_some() => {}
            None => {
                if let Some(level) = self.offers.agreed(step.view.own.offered, self.round, step.leader_state()) {
                    self.append(self.level_entry(step.log.membership(), level, step), step);
                }
            }
            Some(Decision::StartRound) => step.out.relay(relay::Input::RoundWanted(step.term())),
            Some(Decision::Probe(members)) => members.into_iter().for_each(|id| self.send_empty(id, step)),
            Some(Decision::HandOver(requester)) => {
                // Forget the request id, so that a retry of the request starts another hand-over if this one fails.
                requester.into_iter().for_each(|(session, request_id)| self.sessions.forget(session, request_id));
                self.hand_over(Successor::Any, step);
            }
            Some(Decision::Append(requester, outcome)) => {
                let outcome = outcome.map(|next| step.log.membership_for_next_entry(next, step.term(), self.nonce));
                self.append(Body::Members(requester, outcome), step);
            }
        }
    }

    fn hand_over(&mut self, successor: Successor, step: &mut Step) {
        self.handover.begin(step.now, successor, step.log.commit(), self.round, step.view);
        self.poll_candidates(step);
    }

    /// Handles an input of the current term.
    pub fn handle(&mut self, input: Input, step: &mut Step) {
        match input {
            // No entry may be appended while writes are stopped for a hand-over. The member that wants to read will ask
            // this leader or the next one again.
            Input::Barrier(..) if self.handover.stops_writes() => {}
            Input::Peer(from, Message::Forward(forward)) => self.on_forward(from, forward, step),
            Input::Peer(from, Message::Accepted(progress)) => self.on_accepted(from, progress, step),
            Input::Peer(from, Message::Refused(refusal)) => self.on_refused(from, refusal, step),
            Input::Peer(from, Message::Pull(pull)) => self.supplier.on_pull(from, pull, self.sent_through, step),
            Input::LogRead(_, to, read) => self.supplier.on_read(to, read, self.sent_through, step),
            Input::Peer(from, Message::Registration(registration)) => {
                // A message without an offer asks for registration or promotion. A message with one is both an offer of
                // a feature level and a report of how far the sender's log reaches. See `Follower::register` for the
                // sender.
                match registration.offer {
                    None => self.changes.on_registration(from, registration, step.leader_state()),
                    Some(offer) if step.view.membership.is_registered(from, registration.folder) => {
                        self.offers.on_offer(from, offer, step.leader_state());
                        let held = (registration.matched, offer.round);
                        step.out.commit(commit::Input::RestartReport(step.term(), from, held));
                    }
                    Some(_) => {}
                }
                self.advance_membership(step);
            }
            Input::LogRegressed(_, member) => {
                self.changes.on_regression(member);
                self.advance_membership(step);
            }
            Input::HandOver(_, successor) => self.hand_over(successor, step),
            Input::Quorum(_, has_quorum) => self.lease_ticker.on_quorum(has_quorum),
            Input::Synced(_) => self.report(step),
            Input::StartRound(_, round) => self.start_round(round, step),
            Input::Barrier(_, after) if after >= step.log.last().index => self.append(Body::Empty, step),
            Input::Probe(_) => step.view.others().into_iter().for_each(|id| self.send_empty(id, step)),
            Input::Flush(_) => {
                self.is_flush_queued = false;
                self.append_queued(None, step);
                self.sent_through = step.log.last().index;
                step.view.others().into_iter().for_each(|id| self.send_entries(id, step));
                self.report(step);
            }
            _ => {}
        }
    }

    /// Whether the entry at `index` has been released to the followers.
    pub fn has_sent(&self, index: Index) -> bool {
        index <= self.sent_through
    }

    pub fn on_lease_clock(&mut self, clock: LeaseClock) {
        self.lease_ticker.on_clock(clock);
    }

    /// Sends the result of a lease renewal to the member that forwarded it, and keeps the result in case that member
    /// asks again.
    pub fn on_renewed(&mut self, renewed: Renewed, step: &mut Step) {
        if let Some(member) = self.sessions.member(renewed.session) {
            step.out.send(member, Message::Renewed(renewed.clone()));
            self.sessions.remember(renewed);
        }
    }

    /// How overloaded this leader is. The result is the higher of two pressures: one from the bytes that wait to be
    /// appended, committed or synced, and one from the committed entries that wait for the applier.
    fn pressure(&self, log: &Log, view: &View) -> Pressure {
        let pending = self.command_queue.bytes() + log.bytes_after(log.commit().min(log.synced()));
        Pressure::of(pending, view.settings.max_pending_bytes).max(log.backlog())
    }

    /// When the next entry that advances the lease clock is due. None is made while writes are stopped for a hand-over,
    /// or while the leader is so overloaded that it refuses lease renewals.
    fn lease_tick_due(&self, log: &Log, view: &View) -> Option<Time> {
        let due = self.lease_ticker.due(log.commit());
        due.filter(|_| !self.handover.stops_writes() && self.pressure(log, view) < Pressure::Full)
    }

    /// When [`Self::tick`] must next be called.
    pub fn due(&self, log: &Log, view: &View) -> Time {
        let change_due = self.changes.due().filter(|_| !self.handover.stops_writes());
        change_due.into_iter().chain(self.lease_tick_due(log, view)).fold(self.handover.due(), Time::min)
    }

    fn tick_leases(&mut self, step: &mut Step) {
        if self.lease_tick_due(step.log, step.view).is_some_and(|due| due <= step.now) {
            for (follows, elapsed) in self.lease_ticker.tick(step.now) {
                let tick =
                    Body::Command(Session::LEADER, RequestId::default(), (step.view.codec.tick)(follows, elapsed));
                self.command_queue.push_urgent(Entry::new(step.term(), tick));
            }
            self.announce_queued(step);
        }
    }

    pub fn tick(&mut self, step: &mut Step) {
        self.tick_leases(step);
        self.advance_membership(step);
        match self.handover.tick(step.now, step.log.commit(), self.round, step.view) {
            HandoverAction::Wait => {}
            HandoverAction::Poll => self.poll_candidates(step),
            // A read may have asked for a barrier entry while writes were stopped, so append one.
            HandoverAction::Resume => self.append(Body::Empty, step),
        }
    }

    /// Sends each candidate for the hand-over a direct heartbeat. A reply counts only if it names a round that started
    /// after the poll began, so if no such round has started yet, this asks Relay for one instead.
    fn poll_candidates(&self, step: &mut Step) {
        if self.handover.awaits_round(self.round) {
            return step.out.relay(relay::Input::RoundWanted(step.term()));
        }
        self.handover.candidates().iter().for_each(|&id| self.send_empty(id, step));
    }

    /// Handles the requests that a member has forwarded for its clients. Queues each new command, or refuses it under
    /// overload. Also tells the member which of the requests that it asks about have never arrived.
    fn on_forward(&mut self, from: MemberId, forward: Forward, step: &mut Step) {
        let Forward { term, session, oldest_open_id, mut commands, changes, mut unanswered_ids, is_urgent } = forward;
        let Some(seen) = self.sessions.open(session, from, oldest_open_id) else {
            return step.out.election(election::Input::StepDown(term));
        };
        unanswered_ids.retain(|&request_id| seen.lacks(request_id));
        if !unanswered_ids.is_empty() {
            step.out.send(from, Message::Missing(RequestIds { term, session, request_ids: unanswered_ids }));
        }
        // A request id counts as seen even if its command is refused below. Otherwise a retry could append a command
        // after the client was told that it had failed.
        let repeats = Vec::from_iter(commands.extract_if(.., |(request_id, _)| !seen.is_new(*request_id)));
        for (request_id, change) in changes {
            if self.changes.can_take_request() && seen.is_new(request_id) {
                self.changes.on_request(session, request_id, change);
            }
        }
        let urgent_repeats = repeats.iter().filter(|_| is_urgent);
        for renewed in urgent_repeats.filter_map(|&(request_id, _)| self.sessions.renewed(session, request_id)) {
            step.out.send(from, Message::Renewed(renewed.clone()));
        }
        if commands.is_empty() {
            return self.advance_membership(step);
        }
        let (pressure, mut refused) = (self.pressure(step.log, step.view), Vec::new());
        for (request_id, command) in commands {
            let kind = (step.view.codec.kind)(&command);
            let entry = Entry::new(term, Body::Command(session, request_id, command));
            match (kind, pressure) {
                (CommandKind::Write, Pressure::Low) => self.command_queue.push_write(entry),
                (CommandKind::Grant, Pressure::Low) => {
                    self.lease_ticker.on_grant();
                    self.command_queue.push_urgent(entry);
                }
                (CommandKind::Renewal, Pressure::Low | Pressure::High) => self.command_queue.push_urgent(entry),
                _ => refused.push(request_id),
            }
        }
        if !refused.is_empty() {
            step.out.send(from, Message::Busy(RequestIds { term, session, request_ids: refused }));
        }
        self.announce_queued(step);
    }

    /// Asks for a round, or for a flush in mode `raft`, if any queued commands are ready to be appended.
    pub fn announce_queued(&mut self, step: &mut Step) {
        match (self.command_queue.ready(step), step.view.leadership.mode) {
            (0, _) => {}
            (_, Mode::Raft) => self.request_send(step),
            (ready, _) => step.out.relay(relay::Input::CommandsWaiting(step.term(), ready)),
        }
    }

    /// Asks for new entries to be sent: by a round, or by a flush in mode `raft`.
    fn request_send(&mut self, step: &mut Step) {
        if step.view.leadership.mode != Mode::Raft {
            step.out.relay(relay::Input::RoundWanted(step.term()));
        } else if !std::mem::replace(&mut self.is_flush_queued, true) {
            step.out.replication(Input::Flush(step.term()));
        }
    }

    /// Appends an entry that the leader itself has made, at once and at the next index, and asks for it to be sent.
    fn append(&mut self, body: Body, step: &mut Step) {
        self.append_queued(Some(body), step);
        self.report(step);
        self.request_send(step);
    }

    /// Appends `own`, if given, and then the queued commands that are ready.
    fn append_queued(&mut self, own: Option<Body>, step: &mut Step) {
        // Commands that stay queued during a hand-over are dropped when this term ends. The members that forwarded them
        // then send them to the next leader.
        if self.handover.stops_writes() {
            return assert!(own.is_none(), "a leader makes no entries while it hands over");
        }
        let was_idle = step.log.commit() == step.log.last().index;
        self.command_queue.append(own.map(|body| Entry::new(step.term(), body)), step);
        self.lease_ticker.on_appended(step.log.last().index);
        if was_idle && step.log.commit() < step.log.last().index {
            self.last_progress = step.now;
        }
    }

    /// Tells Commit of the leader's own progress. The leader counts its own copy of an entry only once the entry is
    /// both synced and sent out. Otherwise mode `gossip-commit` could start a vote on an index that no follower can
    /// have.
    fn report(&self, step: &mut Step) {
        let (last, held) = (step.log.last().index, step.log.synced().min(self.sent_through));
        step.out.commit(commit::Input::OwnProgress(step.log_progress(last, held, self.round)));
    }

    /// Builds an AppendEntries whose entries follow the index `after`.
    fn message(&self, after: Index, entries: Vec<Entry>, attempt: u32, step: &Step) -> Append {
        let previous = step.log.position(after).expect("the leader sends only from within its log");
        Append {
            term: step.term(),
            leader: step.view.me,
            mode: step.view.leadership.mode,
            round: self.round,
            previous,
            entries,
            commit: step.log.commit(),
            attempt,
            votes: None,
            subtree: Default::default(),
            opening: step.log.opening(previous.term),
            unknown: Unknown::default(),
        }
    }

    /// Supplies the content of a round that Relay has started: appends the queued commands, chooses the entries to
    /// send, and gives Relay the message. In mode `raft` the round has no message, and only causes a direct heartbeat
    /// to each follower.
    fn start_round(&mut self, round: Round, step: &mut Step) {
        self.round = round;
        self.changes.on_round(step.now, round);
        let polls = self.handover.polls_in(round);
        if step.view.leadership.mode != Mode::Raft {
            self.append_queued(None, step);
        }
        let stall = step.view.settings.election_timeout * STALLED_DISK_TIMEOUTS;
        let is_stalled = step.log.unsynced_since().is_some_and(|since| step.now - since >= stall)
            || (step.log.checkpoint_failed && step.log.awaits_checkpoint(step.view.settings.max_log_bytes));
        if is_stalled && self.handover.candidates().is_empty() {
            self.hand_over(Successor::Any, step);
        }
        let settings = &step.view.settings;
        let (mut append, mut writers) = (None, BTreeSet::new());
        if step.view.leadership.mode != Mode::Raft {
            // Only the gossip modes resend entries. In mode `tree`, members pull the entries that they have missed.
            let gossips = step.view.leadership.mode != Mode::Tree;
            let stalled =
                gossips && step.now - self.last_progress >= settings.heartbeat * (STALLED_HEARTBEATS << self.stalls);
            if stalled {
                self.last_progress = step.now;
                self.stalls = MAX_STALL_DOUBLINGS.min(self.stalls + u32::from(step.log.commit() < self.sent_through));
            }
            let last = step.log.last().index;
            let batch = |after| (after, step.log.batch(after, last, settings.max_batch_entries));
            // With `round_entries = "uncommitted"`, a round carries all uncommitted entries, as in the gossip paper. If
            // they do not all fit, it carries only the new entries, which would otherwise never be sent.
            let (after, entries) = (stalled || (gossips && settings.round_entries == RoundEntries::Uncommitted))
                .then(|| batch(step.log.commit().min(self.sent_through)))
                .filter(|(after, entries)| stalled || after.plus(entries.len()) == last)
                .unwrap_or_else(|| batch(self.sent_through));
            self.sent_through = self.sent_through.max(after.plus(entries.len()));
            if step.view.sends_partial_counts() {
                writers = self.origins(&entries);
            }
            append = Some(self.message(after, entries, 0, step));
        }
        self.report(step);
        let (term, sent_through, more) = (step.term(), self.sent_through, self.sent_through < step.log.last().index);
        if step.view.sends_partial_counts() {
            step.out.commit(commit::Input::Carried { term, round, index: sent_through, writers });
        }
        step.out.relay(relay::Input::RoundFilled { term, append, sent_through, more });
        // Send a heartbeat on each stream. If an earlier message of the stream was lost, the follower refuses the
        // heartbeat, and the leader resends.
        self.streams.keys().for_each(|&id| self.send_empty(id, step));
        if polls {
            self.poll_candidates(step);
        }
    }

    /// Sends a follower a direct AppendEntries without entries. A follower always answers a direct message.
    fn send_empty(&self, to: MemberId, step: &mut Step) {
        let (after, attempt) =
            self.streams.get(&to).map_or((self.sent_through, 0), |stream| (stream.sent, stream.attempt));
        // If the log has been trimmed past the stream's position, the follower refuses this message, which restarts the
        // stream.
        Self::send(to, self.message(after.max(step.log.base().index), Vec::new(), attempt, step), step);
    }

    /// Sends a direct AppendEntries. In mode `gossip-commit` it goes through Commit, which adds the commit votes.
    fn send(to: MemberId, append: Append, step: &mut Step) {
        match append.mode {
            Mode::GossipCommit => {
                step.out.commit(commit::Input::CompleteAndSend { to: vec![to], message: Message::Append(append) })
            }
            _ => step.out.send(to, Message::Append(append)),
        }
    }

    /// Sends a follower as many of its missing entries as its stream's limits allow.
    fn send_entries(&mut self, to: MemberId, step: &mut Step) {
        while let Some(stream) = self.streams.get_mut(&to).filter(|stream| stream.can_send()) {
            let repair_through =
                if step.view.leadership.mode == Mode::Raft { self.sent_through } else { stream.repair_through };
            let (after, attempt) = (stream.sent, stream.attempt);
            let entries = step.log.batch(after, repair_through, step.view.settings.max_batch_entries);
            if entries.is_empty() {
                break;
            }
            stream.on_sent(entries.len(), entries.iter().map(Entry::size).sum());
            Self::send(to, self.message(after, entries, attempt, step), step);
        }
    }

    /// Handles a follower's acknowledgement. Passes it to Commit, and advances any membership change or hand-over that
    /// waits for it. Then sends the follower more entries, or closes its stream if the repair is complete.
    fn on_accepted(&mut self, from: MemberId, progress: Acceptance, step: &mut Step) {
        if progress.index > self.sent_through {
            return;
        }
        if progress.is_registered {
            step.out.commit(commit::Input::Progress(progress.term, from, (progress.index, progress.round)));
            self.changes.on_answer(from, progress.index, progress.round);
            if self.changes.due().is_some() {
                self.advance_membership(step);
            }
        }
        let (was_polling, next) = (!self.handover.stops_writes(), step.log.last().index.next());
        if progress.is_registered && self.handover.begins_trial(step.now, from, progress, (next, self.round), step.view)
        {
            self.append(Body::Empty, step);
            self.poll_candidates(step);
        } else if progress.is_registered && self.handover.on_answer(step.now, from, progress, step.view) {
            if progress.index == step.log.last().index {
                step.out.send(from, Message::TimeoutNow(progress.term));
            } else if was_polling {
                self.poll_candidates(step);
            }
        }
        if let Some(stream) = self.streams.get_mut(&from) {
            stream.on_accepted(progress.index);
            if step.view.leadership.mode != Mode::Raft && progress.index >= stream.repair_through {
                self.streams.remove(&from);
            }
            self.send_entries(from, step);
        }
    }

    /// Handles a follower's refusal of an AppendEntries, by restarting the follower's stream from the last entry that
    /// both logs are sure to share. The refusal names that entry, so the leader does not step back one entry at a time
    /// as in Raft. If the entry has been trimmed, the follower is told to fetch a snapshot.
    fn on_refused(&mut self, from: MemberId, refusal: Refusal, step: &mut Step) {
        let Refusal { term, matched, last, attempt } = refusal;
        match self.streams.get_mut(&from) {
            _ if step.view.membership.member(from).is_none() => {}
            Some(stream) if stream.attempt != attempt => stream.repair_through = self.sent_through,
            _ => {
                let shared = step.log.shared_with(last, matched, self.sent_through);
                self.attempts = self.attempts.checked_add(1).unwrap_or(1);
                let mut stream = Stream::new(shared, self.sent_through, self.attempts);
                if shared < step.log.base().index {
                    (stream.sent, stream.paused) = (self.sent_through, true);
                    step.out.send(from, Message::NeedSnapshot(term));
                } else {
                    step.out.event(Event::Repair);
                }
                self.streams.insert(from, stream);
            }
        }
        self.send_entries(from, step);
    }

    /// The members that forwarded these entries for their clients.
    fn origins(&self, entries: &[Entry]) -> BTreeSet<MemberId> {
        entries.iter().filter_map(|entry| self.sessions.member(entry.request()?.0)).collect()
    }

    /// Handles newly committed entries. Sends the commit index directly to each member whose client waits for one of
    /// them, so that the client need not wait for the next round. When the first entry of this term commits, every
    /// member that has forwarded requests is told, because only then may it resend the writes that it sent to an
    /// earlier leader.
    pub fn on_committed(&mut self, entries: &[Entry], step: &mut Step) {
        (self.last_progress, self.stalls) = (step.now, 0);
        self.command_queue.on_committed(step.now, step.log.commit());
        self.announce_queued(step);
        self.advance_membership(step);
        if step.view.leadership.mode == Mode::GossipCommit {
            return;
        }
        let mut waiting = self.origins(entries);
        if (1..=entries.len()).contains(&step.log.commit().next().excess_over(self.first_of_term)) {
            waiting.extend(self.sessions.members());
        }
        waiting.remove(&step.view.me);
        if !waiting.is_empty() {
            let notice = CommitNotice { term: step.term(), commit: step.log.commit() };
            step.out.send_all(waiting.into_iter().collect(), Message::Committed(notice));
        }
    }
}
