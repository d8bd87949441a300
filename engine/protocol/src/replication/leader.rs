//! Replication on the leader: appending commands, filling rounds, and sending to followers directly.

use std::collections::{BTreeMap, BTreeSet};

use rand::{Rng, RngExt};

use super::Event;
use super::Pressure;
use super::handover::{Handover, HandoverAction};
use super::command_queue::CommandQueue;
use super::priority_backoff::PriorityBackoff;
use super::sessions::Sessions;
use super::stream::Stream;
use super::lease_ticker::LeaseTicker;
use super::{Input, Log, Step, pull};
use crate::mail::commit;
use crate::mail::election::{Grants, Successor};
use crate::mail::{election, relay};
use crate::membership::offers::Offers;
use crate::membership::queue::{Decision, MembershipChanges};
use crate::message::{Acceptance, Append, CommitNotice, Forward, Refusal, Renewed, RequestIds};
use crate::view::View;
use crate::{
    Body, CommandKind, Entry, IncarnationId, Index, LeaseClock, Level, MemberId, Membership, Message, Mode, Nonce,
    RequestId, Round, RoundEntries, Session, Time, Unknown,
};

/// Gossip rounds carry the uncommitted entries again when nothing has committed for this many heartbeats. Each further
/// time waits twice as long, up to a limit, because on thin links it is the copies that hold the commit up.
const STALLED_HEARTBEATS: u32 = 4;
const MAX_STALL_DOUBLINGS: u32 = 6;

/// A leader hands over when a sync has taken this many election timeouts.
const STALLED_DISK_TIMEOUTS: u32 = 2;

#[derive(Debug)]
pub(super) struct Leader {
    /// The index of the entry that opened this term.
    opening: Index,
    nonce: Nonce,
    /// The history id to use if this leader founds the cluster, or raises it to a feature level that has history ids.
    incarnation: IncarnationId,
    round: Round,
    /// The entries up to here have been sent on their way, by rounds or in mode `raft` by streams.
    carried: Index,
    /// When commit last moved, or last had reason to start moving.
    last_progress: Time,
    /// How often rounds have carried the uncommitted entries again since commit last moved.
    stalls: u32,
    /// Every follower in mode `raft`; otherwise those under repair.
    streams: BTreeMap<MemberId, Stream>,
    attempts: u32,
    sessions: Sessions,
    handover: Handover,
    changes: MembershipChanges,
    offers: Offers,
    command_queue: CommandQueue,
    lease_ticker: LeaseTicker,
    /// In mode `raft`: an [`Input::Flush`] is in the mailbox.
    is_flush_queued: bool,
}

impl Leader {
    pub fn start_term(
        founders: &Grants,
        clock: LeaseClock,
        priority_backoff: PriorityBackoff,
        random: &mut impl Rng,
        step: &mut Step,
    ) -> Self {
        let last = step.log.last().index;
        let mut leader = Self {
            opening: last.next(),
            nonce: Nonce(random.random()),
            incarnation: IncarnationId(random.random()),
            round: Round(0),
            carried: last,
            last_progress: step.now,
            stalls: 0,
            streams: BTreeMap::new(),
            attempts: 1,
            sessions: Sessions::default(),
            handover: Handover::new(step.now, priority_backoff, step.view),
            changes: MembershipChanges::default(),
            offers: Offers::default(),
            command_queue: CommandQueue::default(),
            lease_ticker: LeaseTicker::new(clock),
            is_flush_queued: false,
        };
        leader.on_membership(step.view);
        leader.changes.on_introduction(step.view.me, step.registration(last), step.leader_state());
        // Only an entry of this term can commit those of earlier terms. A cluster's first puts its founders on record.
        let current = step.log.membership();
        let opening = if current.is_founded() {
            if current.level() >= Level::INCARNATION { Body::TermStart(leader.nonce, None) } else { Body::Empty }
        } else {
            let founding = current.with_founders(|id| founders.get(&id).map(|grant| grant.folder));
            leader.level_entry(&founding, founders.values().map(|grant| grant.offered).min().unwrap_or_default(), step)
        };
        leader.append(opening, step);
        leader
    }

    /// The next entry, for these members to go on at this level.
    fn level_entry(&self, members: &Membership, level: Level, step: &Step) -> Body {
        let next = step.log.bind_to_next_entry(members.raised(level, self.incarnation), step.term(), self.nonce);
        if level >= Level::INCARNATION {
            Body::TermStart(self.nonce, Some(next))
        } else {
            Body::Members(None, Ok(next))
        }
    }

    pub fn on_membership(&mut self, view: &View) {
        self.streams.retain(|&id, _| view.membership.member(id).is_some());
        for id in view.membership.others(view.me).filter(|_| view.leadership.mode == Mode::Raft) {
            self.streams.entry(id).or_insert_with(|| Stream::new(self.carried, self.carried, self.attempts));
        }
    }

    pub fn considered(&self) -> Option<&Membership> {
        self.changes.considered()
    }

    /// A change may begin only once the last one, and an entry of this term, are committed.
    fn advance_membership(&mut self, step: &mut Step) {
        if step.log.commit() < self.opening.max(step.log.membership().index()) || self.handover.stops_writes() {
            return;
        }
        match self.changes.decide(self.round, step.leader_state()) {
            None if self.changes.considered().is_some() => {}
            None => {
                if let Some(level) = self.offers.agreed(step.view.own.offered, self.round, step.leader_state()) {
                    self.append(self.level_entry(step.log.membership(), level, step), step);
                }
            }
            Some(Decision::Inquire) => step.out.relay(relay::Input::RoundWanted(step.term())),
            Some(Decision::Sound(members)) => members.into_iter().for_each(|id| self.send_empty(id, step)),
            Some(Decision::HandOver(requester)) => {
                // Should the hand-over fail, a repeat of the request starts another.
                requester.into_iter().for_each(|(session, request_id)| self.sessions.forget(session, request_id));
                self.hand_over(Successor::Any, step);
            }
            Some(Decision::Append(requester, outcome)) => {
                let outcome = outcome.map(|next| step.log.bind_to_next_entry(next, step.term(), self.nonce));
                self.append(Body::Members(requester, outcome), step);
            }
        }
    }

    fn hand_over(&mut self, successor: Successor, step: &mut Step) {
        self.handover.begin(step.now, successor, step.log.commit(), self.round, step.view);
        self.poll_candidates(step);
    }

    pub fn handle(&mut self, input: Input, step: &mut Step) {
        match input {
            // The read is asked for again, of this leader or of the next.
            Input::Barrier(..) if self.handover.stops_writes() => {}
            Input::Peer(from, Message::Forward(forward)) => self.on_forward(from, forward, step),
            Input::Peer(from, Message::Accepted(progress)) => self.on_accepted(from, progress, step),
            Input::Peer(from, Message::Refused(refusal)) => self.on_refused(from, refusal, step),
            Input::Peer(from, Message::Pull(pull)) => pull::serve(from, pull, self.carried, step),
            Input::Peer(from, Message::Registration(registration)) => {
                match registration.offer {
                    None => self.changes.on_introduction(from, registration, step.leader_state()),
                    Some(offer) if step.view.membership.is_registered(from, registration.folder) => {
                        self.offers.on_offer(from, offer, step.leader_state());
                        step.out.commit(commit::Input::RestartReport(
                            step.term(),
                            from,
                            (registration.matched, offer.round),
                        ));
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
                self.carried = step.log.last().index;
                step.view.others().into_iter().for_each(|id| self.send_entries(id, step));
                self.report(step);
            }
            _ => {}
        }
    }

    pub fn has_sent(&self, index: Index) -> bool {
        index <= self.carried
    }

    pub fn on_lease_clock(&mut self, clock: LeaseClock) {
        self.lease_ticker.on_clock(clock);
    }

    /// Tells the member that forwarded a renewal of its outcome.
    pub fn on_renewed(&mut self, renewed: Renewed, step: &mut Step) {
        if let Some(member) = self.sessions.member(renewed.session) {
            step.out.send(member, Message::Renewed(renewed.clone()));
            self.sessions.remember(renewed);
        }
    }

    /// The higher of two pressures: that of the bytes which wait to be appended, committed or synced, and that of the
    /// committed entries which wait for the applier.
    fn pressure(&self, log: &Log, view: &View) -> Pressure {
        let pending = self.command_queue.bytes() + log.bytes_after(log.commit().min(log.synced()));
        Pressure::of(pending, view.settings.max_pending_bytes).max(log.backlog())
    }

    fn lease_tick_due(&self, log: &Log, view: &View) -> Option<Time> {
        self.lease_ticker
            .due(log.commit())
            .filter(|_| !self.handover.stops_writes() && self.pressure(log, view) < Pressure::Full)
    }

    pub fn due(&self, log: &Log, view: &View) -> Time {
        let inquiry = self.changes.due().filter(|_| !self.handover.stops_writes());
        inquiry.into_iter().chain(self.lease_tick_due(log, view)).fold(self.handover.due(), Time::min)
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
            // A read may have asked for an entry meanwhile.
            HandoverAction::Resume => self.append(Body::Empty, step),
        }
    }

    fn poll_candidates(&self, step: &mut Step) {
        if self.handover.awaits_round(self.round) {
            return step.out.relay(relay::Input::RoundWanted(step.term()));
        }
        self.handover.candidates().iter().for_each(|&id| self.send_empty(id, step));
    }

    fn on_forward(&mut self, from: MemberId, forward: Forward, step: &mut Step) {
        let Forward { term, session, floor, mut commands, changes, mut asks, is_urgent } = forward;
        let Some(seen) = self.sessions.open(session, from, floor) else {
            return step.out.election(election::Input::StepDown(term));
        };
        asks.retain(|&request_id| seen.lacks(request_id));
        if !asks.is_empty() {
            step.out.send(from, Message::Missing(RequestIds { term, session, request_ids: asks }));
        }
        // A refused ticket counts as seen too, so that a repeat cannot append what the client was told had failed.
        let repeats = Vec::from_iter(commands.extract_if(.., |(request_id, _)| !seen.is_new(*request_id)));
        for (request_id, change) in changes {
            if self.changes.has_room() && seen.is_new(request_id) {
                self.changes.on_request(session, request_id, change);
            }
        }
        for renewed in repeats
            .iter()
            .filter(|_| is_urgent)
            .filter_map(|&(request_id, _)| self.sessions.renewed(session, request_id))
        {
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

    /// Asks for the step that appends and sends the commands that may now join the log, if there are any.
    fn announce_queued(&mut self, step: &mut Step) {
        match (self.command_queue.ready(step), step.view.leadership.mode) {
            (0, _) => {}
            (_, Mode::Raft) => self.request_send(step),
            (ready, _) => step.out.relay(relay::Input::CommandsWaiting(step.term(), ready)),
        }
    }

    /// Asks for the step that sends new entries on their way.
    fn request_send(&mut self, step: &mut Step) {
        if step.view.leadership.mode != Mode::Raft {
            step.out.relay(relay::Input::RoundWanted(step.term()));
        } else if !std::mem::replace(&mut self.is_flush_queued, true) {
            step.out.replication(Input::Flush(step.term()));
        }
    }

    /// Appends an entry of the leader's own making, at once and at the next index.
    fn append(&mut self, body: Body, step: &mut Step) {
        self.append_queued(Some(body), step);
        self.report(step);
        self.request_send(step);
    }

    fn append_queued(&mut self, own: Option<Body>, step: &mut Step) {
        // What a hand-over holds back is lost with this term, and offered again to the next leader.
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

    /// The leader holds no more than it has sent on its way, so nobody votes on an index that only it can have.
    fn report(&self, step: &mut Step) {
        let (last, held) = (step.log.last().index, step.log.synced().min(self.carried));
        step.out.commit(commit::Input::OwnProgress(step.log_progress(last, held, self.round)));
    }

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
            below: Default::default(),
            opening: step.log.opening(previous.term),
            unknown: Unknown::default(),
        }
    }

    fn start_round(&mut self, round: Round, step: &mut Step) {
        self.round = round;
        self.changes.on_round(step.now, round);
        let polls = self.handover.polls_in(round);
        if step.view.leadership.mode != Mode::Raft {
            self.append_queued(None, step);
        }
        let stall = step.view.settings.election_timeout * STALLED_DISK_TIMEOUTS;
        if step.log.unsynced_since().is_some_and(|since| step.now - since >= stall)
            && self.handover.candidates().is_empty()
        {
            self.hand_over(Successor::Any, step);
        }
        let settings = &step.view.settings;
        let (mut append, mut writers) = (None, BTreeSet::new());
        if step.view.leadership.mode != Mode::Raft {
            // In a tree, members pull what they have missed.
            let gossips = step.view.leadership.mode != Mode::Tree;
            let stalled = gossips && step.now - self.last_progress >= settings.heartbeat * (STALLED_HEARTBEATS << self.stalls);
            if stalled {
                self.last_progress = step.now;
                self.stalls = MAX_STALL_DOUBLINGS.min(self.stalls + u32::from(step.log.commit() < self.carried));
            }
            let last = step.log.last().index;
            let batch = |after| (after, step.log.batch(after, last, settings.max_batch_entries));
            // A round that cannot hold all the uncommitted entries takes the new ones, or those would never leave.
            let (after, entries) = (stalled || (gossips && settings.round_entries == RoundEntries::Uncommitted))
                .then(|| batch(step.log.commit().min(self.carried)))
                .filter(|(after, entries)| stalled || after.plus(entries.len()) == last)
                .unwrap_or_else(|| batch(self.carried));
            self.carried = self.carried.max(after.plus(entries.len()));
            if step.view.sends_partial_counts() {
                writers = self.origins(&entries);
            }
            append = Some(self.message(after, entries, 0, step));
        }
        self.report(step);
        let (term, carried, more) = (step.term(), self.carried, self.carried < step.log.last().index);
        if step.view.sends_partial_counts() {
            step.out.commit(commit::Input::Carried { term, round, index: carried, writers });
        }
        step.out.relay(relay::Input::RoundFilled { term, append, carried, more });
        // A lost direct message shows itself when the next is refused.
        self.streams.keys().for_each(|&id| self.send_empty(id, step));
        if polls {
            self.poll_candidates(step);
        }
    }

    fn send_empty(&self, to: MemberId, step: &mut Step) {
        let (after, attempt) = self.streams.get(&to).map_or((self.carried, 0), |stream| (stream.sent, stream.attempt));
        // If the log has been trimmed past the stream, the refusal of this message starts it anew.
        Self::send(to, self.message(after.max(step.log.base().index), Vec::new(), attempt, step), step);
    }

    fn send(to: MemberId, append: Append, step: &mut Step) {
        match append.mode {
            Mode::GossipCommit => {
                step.out.commit(commit::Input::CompleteAndSend { to: vec![to], message: Message::Append(append) })
            }
            _ => step.out.send(to, Message::Append(append)),
        }
    }

    /// Sends a follower as much of what it lacks as its window allows.
    fn send_entries(&mut self, to: MemberId, step: &mut Step) {
        while let Some(stream) = self.streams.get_mut(&to).filter(|stream| stream.can_send()) {
            let goal = if step.view.leadership.mode == Mode::Raft { self.carried } else { stream.goal };
            let (after, attempt) = (stream.sent, stream.attempt);
            let entries = step.log.batch(after, goal, step.view.settings.max_batch_entries);
            if entries.is_empty() {
                break;
            }
            stream.on_sent(entries.len(), entries.iter().map(Entry::size).sum());
            Self::send(to, self.message(after, entries, attempt, step), step);
        }
    }

    fn on_accepted(&mut self, from: MemberId, progress: Acceptance, step: &mut Step) {
        if progress.index > self.carried {
            return;
        }
        if progress.counts {
            step.out.commit(commit::Input::Progress(progress.term, from, (progress.index, progress.round)));
            self.changes.on_answer(from, progress.index, progress.round);
            if self.changes.due().is_some() {
                self.advance_membership(step);
            }
        }
        let (was_polling, next) = (!self.handover.stops_writes(), step.log.last().index.next());
        if progress.counts && self.handover.begins_trial(step.now, from, progress, (next, self.round), step.view) {
            self.append(Body::Empty, step);
            self.poll_candidates(step);
        } else if progress.counts && self.handover.on_answer(step.now, from, progress, step.view) {
            if progress.index == step.log.last().index {
                step.out.send(from, Message::TimeoutNow(progress.term));
            } else if was_polling {
                self.poll_candidates(step);
            }
        }
        if let Some(stream) = self.streams.get_mut(&from) {
            stream.on_accepted(progress.index);
            if step.view.leadership.mode != Mode::Raft && progress.index >= stream.goal {
                self.streams.remove(&from);
            }
            self.send_entries(from, step);
        }
    }

    fn on_refused(&mut self, from: MemberId, refusal: Refusal, step: &mut Step) {
        let Refusal { term, matched, last, attempt } = refusal;
        match self.streams.get_mut(&from) {
            _ if step.view.membership.member(from).is_none() => {}
            Some(stream) if stream.attempt != attempt => stream.goal = self.carried,
            _ => {
                let shared = step.log.shared_with(last, matched, self.carried);
                self.attempts = self.attempts.checked_add(1).unwrap_or(1);
                let mut stream = Stream::new(shared, self.carried, self.attempts);
                if shared < step.log.base().index {
                    (stream.sent, stream.paused) = (self.carried, true);
                    step.out.send(from, Message::NeedSnapshot(term));
                } else {
                    step.out.event(Event::Repair);
                }
                self.streams.insert(from, stream);
            }
        }
        self.send_entries(from, step);
    }

    /// The members whose clients asked for these entries.
    fn origins(&self, entries: &[Entry]) -> BTreeSet<MemberId> {
        entries.iter().filter_map(|entry| self.sessions.member(entry.request()?.0)).collect()
    }

    /// A member whose client waits for one of these entries need not wait for the next round to learn of it.
    /// Writes that were offered to an earlier leader wait for the opening entry.
    pub fn on_committed(&mut self, entries: &[Entry], step: &mut Step) {
        (self.last_progress, self.stalls) = (step.now, 0);
        self.command_queue.on_committed(step.now, step.log.commit());
        self.announce_queued(step);
        self.advance_membership(step);
        if step.view.leadership.mode == Mode::GossipCommit {
            return;
        }
        let mut waiting = self.origins(entries);
        if (1..=entries.len()).contains(&step.log.commit().next().excess_over(self.opening)) {
            waiting.extend(self.sessions.members());
        }
        waiting.remove(&step.view.me);
        if !waiting.is_empty() {
            let notice = CommitNotice { term: step.term(), commit: step.log.commit() };
            step.out.send_all(waiting.into_iter().collect(), Message::Committed(notice));
        }
    }
}
