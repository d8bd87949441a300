//! The Replication machine owns the log and the memberships in it. It appends, matches, truncates, repairs and trims
//! entries. This file checks each input's term, passes the input to the current role, and hands committed entries to
//! the applier. `log` holds the entries.
//!
//! On the leader, `leader` receives forwarded commands. `sessions` drops the repeats, and `command_queue` holds the
//! rest until Relay starts a round and `window` admits them. `lease_ticker` adds the entries that advance the lease
//! clock. `stream` sends entries directly to a follower that needs repair, or to every follower in mode `raft`.
//! `handover` and `priority_backoff` decide when to hand over the leadership, and to which member.
//!
//! On a follower, `follower` checks each AppendEntries against the log, appends its entries, and reports progress to
//! Commit. It fills gaps from peers through `pull`. If the peers have trimmed those entries, `fetch` downloads a
//! snapshot.
//!
//! In both roles, `snapshots` decides when to save a snapshot and trim the log, and serves snapshots to peers.
//! `supply` serves their pulls.

mod command_queue;
mod fetch;
mod follower;
mod handover;
mod leader;
mod lease_ticker;
mod log;
mod priority_backoff;
mod pull;
mod sessions;
mod snapshots;
mod stream;
mod supply;
mod transfer_window;
mod window;

use std::sync::Arc;

use rand::rngs::SmallRng;

pub use self::log::Log;

use self::fetch::Fetcher;
use self::follower::Follower;
use self::leader::Leader;
use self::priority_backoff::PriorityBackoff;
use self::snapshots::Snapshots;
use crate::mail::election::{self, Grants};
pub use crate::mail::replication::{Event, Input, Pressure, SLOW_ARRIVAL};
use crate::mail::{commit, consistency, relay, requests};
use crate::membership::LeaderState;
use crate::membership::adoption::{Adoption, KnownMemberships};
use crate::message::{Registration, ValueId};
use crate::view::View;
use crate::{Effect, Index, Leadership, LeaseClock, Level, Machine, MemberId, Membership, Message, Output, Position};
use crate::{Recovered, Round, Snapshot, SnapshotOutcome, SnapshotTask, StopReason, SyncReceipt, Term, Time, Write};

type Effects = crate::Effects<Event>;

/// The state that belongs to this member's current role. A candidate counts as a follower here.
#[derive(Debug)]
enum RoleState {
    Leader(Box<Leader>),
    Follower(Box<Follower>),
}

/// The context that the parts of Replication share while one input or tick is handled.
struct Step<'a> {
    now: Time,
    view: &'a View,
    log: &'a mut Log,
    out: &'a mut Effects,
}

impl Step<'_> {
    fn term(&self) -> Term {
        self.view.leadership.term
    }

    /// Describes this member's log for Commit. The log matches the leader's up to `matched`, and is synced up to
    /// `held`.
    fn log_progress(&self, matched: Index, held: Index, round: Round) -> commit::LogProgress {
        let position = |index| self.log.position(index).expect("a member holds only what is in its log");
        let is_registered = self.log.membership_at(matched).is_registered(self.view.me, self.view.own.folder);
        commit::LogProgress {
            term: self.term(),
            matched: position(matched),
            held: position(held),
            round,
            is_registered,
        }
    }

    /// The facts about this leader that the rules for membership changes need.
    fn leader_state(&self) -> LeaderState<'_> {
        let View { me, settings, .. } = self.view;
        LeaderState { now: self.now, me: *me, settings, membership: self.log.membership(), commit: self.log.commit() }
    }

    /// Builds the message that tells the leader this member's data folder, client URL, capacity and matched index.
    fn registration(&self, matched: Index) -> Registration {
        let (folder, client_url) = (self.view.own.folder, self.view.own.client_url.clone());
        Registration { term: self.term(), folder, client_url, matched, offer: None, capacity: self.view.own.capacity }
    }
}

/// The state machine that owns the log. The module's documentation describes its parts.
#[derive(Debug)]
pub struct Replication {
    pub(crate) view: View,
    /// The highest term that Election has begun to enter. Inputs of a lower term are dropped. This is ahead of the
    /// announced term while Election is syncing the new term to disk.
    fence: Term,
    log: Log,
    role: RoleState,
    snapshots: Snapshots,
    fetcher: Fetcher,
    /// How many times this member has asked for values that it cannot read. Each request goes to the next peer in turn.
    value_requests: usize,
    /// The votes that elected this member. A cluster's first leader registers the data folders that they name.
    founders: Grants,
    priority_backoff: PriorityBackoff,
    /// The sequence number and the clock of the newest [`Input::LeaseClock`].
    pub(crate) lease_clock: (u64, LeaseClock),
    random: SmallRng,
    /// The newest membership that is known to be committed. On a member that is catching up, it can be ahead of the
    /// log.
    committed: Arc<Membership>,
    /// A newer committed membership that a peer sent while this member was the leader. This member adopts it only after
    /// stepping down, because acknowledgements that were counted under one membership must not be counted under
    /// another.
    deferred_membership: Option<Arc<Membership>>,
    /// Whether this process has already prepared the message that tells a leader how far the log reached at the start.
    /// It is also set once this member has led, which makes that message unnecessary.
    has_reported_restart: bool,
    /// Whether Replication has stopped after a fatal error. It then ignores all input, so this member neither writes,
    /// acknowledges nor votes.
    halted: bool,
}

impl Replication {
    /// Builds the machine from the recovered state, and sets `view.membership` to the newest membership found on disk.
    /// `seed` is the membership to start from if the snapshot holds none.
    pub(crate) fn new(
        view: &mut View,
        seed: Arc<Membership>,
        recovered: Recovered,
        random: SmallRng,
        now: Time,
    ) -> Self {
        let committed = recovered.committed_membership(&view.own.name, &seed);
        let head = recovered.snapshot.as_ref().map(|snapshot| snapshot.head.clone()).unwrap_or_default();
        let log = Log::new(head, seed, recovered.entries, recovered.commit);
        view.membership = Membership::newer(&committed, log.membership()).clone();
        Self {
            view: view.clone(),
            fence: view.leadership.term,
            role: RoleState::Follower(Follower::new(&log, view.leadership.term).into()),
            has_reported_restart: false,
            log,
            snapshots: Snapshots::new(recovered.snapshot, now),
            fetcher: Fetcher::new(now, &view.settings),
            value_requests: 0,
            founders: Grants::new(),
            priority_backoff: PriorityBackoff::default(),
            lease_clock: Default::default(),
            random,
            committed,
            deferred_membership: None,
            halted: false,
        }
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Returns the newest membership and the newest committed membership, in that order.
    pub fn members(&self) -> (&Arc<Membership>, &Arc<Membership>) {
        (&self.view.membership, &self.committed)
    }

    /// The membership that this leader will append if enough of its members answer.
    pub fn pending_membership(&self) -> Option<&Membership> {
        match &self.role {
            RoleState::Leader(leader) => leader.pending_membership(),
            RoleState::Follower(_) => None,
        }
    }

    /// Whether the announced term is still in effect. It is not once Election has sent a `Fence` for a later term.
    fn is_unfenced(&self) -> bool {
        self.fence == self.view.leadership.term
    }

    /// Switches to the role that Election has announced.
    fn on_leadership(&mut self, now: Time, leadership: Leadership, out: &mut Effects) {
        assert!(leadership.term >= self.view.leadership.term, "Election has announced a lower term than before");
        let new_term = leadership.term > self.view.leadership.term;
        self.view.leadership = leadership;
        self.fence = self.fence.max(leadership.term);
        self.priority_backoff.on_leadership(now, &self.view);
        if new_term {
            self.log.on_new_term();
        }
        if self.view.leads() && self.is_unfenced() {
            let step = &mut Step { now, view: &self.view, log: &mut self.log, out };
            let (clock, priority_backoff) = (self.lease_clock.1, self.priority_backoff.clone());
            let leader = Leader::start_term(&self.founders, clock, priority_backoff, &mut self.random, step);
            self.role = RoleState::Leader(leader.into());
            self.has_reported_restart = true;
        } else if new_term || matches!(self.role, RoleState::Leader(_)) {
            self.role = RoleState::Follower(Follower::new(&self.log, leadership.term).into());
        }
        if let Some(committed) = self.deferred_membership.take_if(|_| !self.view.leads()) {
            self.adopt_membership(committed, out);
        }
    }

    fn on_lease_clock(&mut self, number: u64, clock: LeaseClock) {
        self.lease_clock = self.lease_clock.max((number, clock));
        if let RoleState::Leader(leader) = &mut self.role {
            leader.on_lease_clock(self.lease_clock.1);
        }
    }

    /// Stops handling input for good, and asks the host to stop this member.
    fn halt(&mut self, reason: StopReason, out: &mut Effects) {
        self.halted = true;
        out.push(Effect::Stop(reason));
    }

    /// Stops this member, unless the reason is a conflict with another follower's log and this member's log agrees with
    /// the leader's. In that case this member only reports the conflict, and the other follower will stop when it hears
    /// from the leader.
    fn stop_unless_peer_diverged(&mut self, reason: StopReason, out: &mut Effects) {
        match (&reason, &self.role) {
            (&StopReason::Conflict(peer, _), RoleState::Follower(follower))
                if follower.agrees_with_leader_other_than(peer) =>
            {
                out.event(Event::OtherIncarnation);
            }
            _ => self.halt(reason, out),
        }
    }

    /// Acts on a membership that is known to be committed. `membership::adoption` decides what it means for this
    /// member.
    fn adopt_membership(&mut self, committed: Arc<Membership>, out: &mut Effects) {
        match known_memberships(&self.view, &self.committed).decide_adoption(&committed) {
            Adoption::AlreadyKnown => {}
            Adoption::Unsupported(level) => self.halt(StopReason::UnsupportedLevel(level), out),
            Adoption::NotListed => out.event(Event::NotListed),
            Adoption::RemovedOrRenumbered(committed) => out.push(Effect::Write(Write::Membership(committed))),
            Adoption::Adopted => {
                out.push(Effect::Write(Write::Membership(committed.clone())));
                self.committed = committed;
            }
        }
    }

    /// Returns why this member must stop rather than accept the entries in an input of the current term. The entries
    /// may conflict with its log, or may need a feature level that this release does not support.
    fn reason_to_stop(&self, input: &Input) -> Option<StopReason> {
        let (from, previous, opening, entries, leads) = match input {
            Input::Round { append, .. } | Input::Peer(_, Message::Append(append)) => {
                (append.leader, append.previous, append.opening, &append.entries, true)
            }
            Input::Peer(from, Message::PullReply(reply)) => {
                (*from, reply.previous, reply.opening, &reply.entries, !reply.is_log_transfer)
            }
            _ => return None,
        };
        let levels = entries.iter().filter_map(|entry| Some(entry.membership()?.level()));
        let unsupported = levels.max().filter(|&level| level > self.view.own.supported);
        // Compare with the committed membership only if the leader's term is at least that membership's term. A leader
        // of an earlier term may have been deposed, and need not hold the membership's entry.
        let binds = |at: Position| at.index > self.log.commit() && at.term <= self.view.leadership.term;
        let committed = self.committed.position().is_some_and(binds).then_some(&*self.committed);
        let conflict = self.log.conflict(previous, opening, entries, (leads, committed));
        conflict.map(|position| StopReason::Conflict(from, position)).or(unsupported.map(StopReason::UnsupportedLevel))
    }

    /// When to write the commit index to disk by itself, because no write of entries has saved its latest value.
    /// Without that write, a restarted member would not know that its last entries are committed, and would not notice
    /// if a leader replaced them.
    fn save_commit_due(&self) -> Option<Time> {
        let since = self.log.commit_unsaved_since().filter(|_| self.committed.level() >= Level::INCARNATION)?;
        Some(since + self.view.settings.heartbeat / 10)
    }

    /// Tells the host and the other machines if this step has changed the membership. The updates are inserted before
    /// the step's other effects, so that no machine acts on the entry before it knows the membership that the entry
    /// brings.
    fn publish_members(&mut self, before: &StepStart, out: &mut Effects) {
        let mut updates = Effects::default();
        if self.log.memberships().iter().map(Arc::as_ptr).ne(before.memberships.iter().map(Arc::as_ptr)) {
            self.adopt_membership(self.log.memberships()[0].clone(), out);
        } else if Arc::ptr_eq(&self.committed, &before.committed) {
            return;
        }
        let newest = Membership::newer(&self.committed, self.log.membership()).clone();
        self.view.membership = newest.clone();
        updates.output(Output::Members { newest: newest.clone(), committed: self.committed.clone() });
        updates.election(election::Input::Membership(newest.clone()));
        updates.relay(relay::Input::Membership(newest.clone()));
        updates.requests(requests::Input::Membership(newest.clone()));
        updates.push(Effect::ConsistencyCheck(consistency::Input::Membership(newest.clone())));
        updates.commit(commit::Input::Membership(newest, self.log.memberships().to_vec()));
        out.insert(before.effects, updates);
        if let RoleState::Leader(leader) = &mut self.role {
            leader.on_membership(&self.view);
        }
    }

    /// Commits the log up to `index`, passes the newly committed entries to the applier, and saves a snapshot if one is
    /// due.
    fn apply_through(&mut self, now: Time, index: Index, out: &mut Effects) {
        let step = &mut Step { now, view: &self.view, log: &mut self.log, out };
        if index > step.log.commit() {
            let first = step.log.commit().next();
            let entries = step.log.commit_through(now, index, step.out);
            match &mut self.role {
                RoleState::Leader(leader) if self.fence == step.term() => leader.on_committed(&entries, step),
                _ => {}
            }
            step.out.output(Output::Apply { first, entries });
            self.snapshots.save_if_due(step);
        }
    }

    /// Installs a downloaded snapshot. As in Raft's InstallSnapshot, the log is kept if it holds the snapshot's last
    /// entry, and is replaced otherwise.
    fn on_received(&mut self, now: Time, snapshot: Snapshot, out: &mut Effects) {
        let position = snapshot.head.position;
        let needed = !self.log.matches(position);
        if needed {
            self.log.reset(&snapshot.head, out);
        }
        out.output(Output::Restore { position, needed });
        self.apply_through(now, position.index, out);
        // A leader that lacks a committed entry must have been deposed, so it steps down.
        if needed && matches!(self.role, RoleState::Leader(_)) {
            out.election(election::Input::StepDown(self.view.leadership.term));
            self.role = RoleState::Follower(Follower::new(&self.log, self.view.leadership.term).into());
        }
        let (unfenced, step) = (self.is_unfenced(), &mut Step { now, view: &self.view, log: &mut self.log, out });
        self.snapshots.on_received(snapshot, step);
        let source = self.fetcher.finish(step);
        if let RoleState::Follower(follower) = &mut self.role {
            follower.on_snapshot(source.filter(|_| unfenced), step);
        }
    }

    /// Asks one peer for values that this member cannot read. The host asks again for as long as it lacks them.
    fn request_values(&mut self, wanted: Vec<ValueId>, out: &mut Effects) {
        let peers = self.view.others();
        if !peers.is_empty() && self.committed.level() >= Level::RELEASE_0_6 {
            self.value_requests = self.value_requests.wrapping_add(1);
            out.send(peers[self.value_requests % peers.len()], Message::ValueRequest(wanted));
        }
    }

    /// Handles the inputs that are valid in any term. Returns any other input to the caller.
    fn handle_in_any_term(&mut self, now: Time, input: Input, out: &mut Effects) -> Option<Input> {
        let (unfenced, step) = (self.is_unfenced(), &mut Step { now, view: &self.view, log: &mut self.log, out });
        match input {
            Input::Leadership(leadership) => self.on_leadership(now, leadership, out),
            Input::Fence { term, purpose } => {
                self.fence = self.fence.max(term);
                out.election(election::Input::Fenced { term, last: self.log.last(), purpose });
            }
            Input::Backlog(number, pressure) => self.log.on_backlog(number, pressure),
            Input::LeaseClock(number, clock) => self.on_lease_clock(number, clock),
            // The highest sequence number keeps any later update from restarting the lease clock.
            Input::Stopping => self.on_lease_clock(u64::MAX, LeaseClock { has_leases: false, ..self.lease_clock.1 }),
            Input::Renewed(renewed) => {
                if let RoleState::Leader(leader) = &mut self.role {
                    leader.on_renewed(renewed, step);
                }
            }
            Input::SlowArrival(peer, lane) => {
                self.fetcher.on_slow_arrival(peer, lane, step);
                if let RoleState::Follower(follower) = &mut self.role {
                    follower.on_slow_arrival(peer, lane, step);
                }
            }
            Input::Founders(founders) => self.founders = founders,
            Input::PeerMembership(committed) if !committed.is_after(&self.committed) => {}
            Input::PeerMembership(committed)
                if known_memberships(step.view, &self.committed).is_foreign(
                    &committed,
                    step.log.committed(),
                    step.log.membership_at(step.log.commit()),
                ) =>
            {
                out.event(Event::OtherIncarnation);
            }
            // A leader's log holds every committed membership. If this one is missing, the leader has been deposed or
            // its disk was rolled back, so it steps down.
            Input::PeerMembership(committed) if step.view.leads() => {
                if !self.log.memberships().contains(&committed) {
                    out.election(election::Input::StepDown(self.view.leadership.term));
                    self.deferred_membership = Some(committed);
                }
            }
            Input::PeerMembership(committed) => self.adopt_membership(committed, out),
            Input::Sources(sources) => self.fetcher.begin(sources, step),
            Input::Snapshot(SnapshotOutcome::Resized(bytes)) => self.snapshots.on_resized(bytes),
            Input::Snapshot(SnapshotOutcome::Wanted) => self.snapshots.on_checkpoint_wanted(step),
            Input::Snapshot(SnapshotOutcome::Saved(snapshot)) => {
                self.snapshots.on_saved(Some(snapshot), step);
                match &mut self.role {
                    RoleState::Leader(leader) if unfenced => leader.announce_queued(step),
                    _ => {}
                }
            }
            Input::Snapshot(SnapshotOutcome::NotSaved) => self.snapshots.on_saved(None, step),
            Input::Snapshot(SnapshotOutcome::Stored(transfer, length)) => {
                self.fetcher.on_stored(transfer, length, step)
            }
            Input::Snapshot(SnapshotOutcome::NotReceived { is_corrupt }) => self.fetcher.on_failed(is_corrupt, step),
            Input::Snapshot(SnapshotOutcome::Contradicts(position)) => {
                let source = self.fetcher.finish(step).unwrap_or_default();
                self.stop_unless_peer_diverged(StopReason::Conflict(source, position), out);
            }
            Input::Snapshot(SnapshotOutcome::Received(snapshot)) => self.on_received(now, snapshot, out),
            Input::Snapshot(SnapshotOutcome::Unreadable(wanted)) => self.request_values(wanted, out),
            Input::Peer(to, Message::ValueRequest(wanted)) => {
                out.push(Effect::Snapshot(SnapshotTask::SendValues { to, wanted }))
            }
            Input::Peer(_, Message::ValueReply(reply)) => out.push(Effect::Snapshot(SnapshotTask::RepairValues(reply))),
            Input::Capacity(capacity) => self.view.own.capacity = capacity,
            Input::Peer(from, Message::Fetch(fetch)) => self.snapshots.serve(from, fetch, step),
            Input::Peer(_, Message::SnapshotCorrupt(position)) => self.snapshots.on_corrupt(position, step),
            // A chunk from a higher term is not accepted until this member has entered that term. Otherwise the log
            // could end in a term that is higher than the term in the ballot.
            Input::Peer(from, Message::Chunk(chunk)) if chunk.term <= step.term() => {
                if let (Some(source), RoleState::Follower(follower)) =
                    (self.fetcher.on_chunk(from, chunk, step), &mut self.role)
                {
                    follower.on_snapshot(Some(source).filter(|_| unfenced), step);
                }
            }
            input => return Some(input),
        }
        None
    }

    /// Handles any input. Drops inputs of other terms, checks entries for conflicts, and passes the rest to the current
    /// role.
    fn on_input(&mut self, now: Time, input: Input, out: &mut Effects) {
        let Some(input) = self.handle_in_any_term(now, input, out) else { return };
        let (term, input) = match input {
            Input::Peer(from, message) => match out.admit(self.view.leadership.term, from, message) {
                Some(message) => (message.term(), Input::Peer(from, message)),
                None => return,
            },
            Input::Round { ref append, .. } => (append.term, input),
            Input::Synced(SyncReceipt { term, .. })
            | Input::StartRound(term, _)
            | Input::Committed(term, _)
            | Input::Barrier(term, _)
            | Input::Probe(term)
            | Input::HandOver(term, _)
            | Input::Quorum(term, _)
            | Input::LogRegressed(term, _)
            | Input::OfferLog(term, _)
            | Input::LogRead(term, ..)
            | Input::Flush(term) => (term, input),
            _ => return,
        };
        if term != self.view.leadership.term || !self.is_unfenced() {
            return;
        }
        if let Some(reason) = self.reason_to_stop(&input) {
            return self.stop_unless_peer_diverged(reason, out);
        }
        let step = &mut Step { now, view: &self.view, log: &mut self.log, out };
        match &input {
            Input::Round { append, late: false, .. } | Input::Peer(_, Message::Append(append))
                if !self.has_reported_restart =>
            {
                if let RoleState::Follower(follower) = &mut self.role {
                    follower.prepare_restart_report(append.round, step);
                }
                self.has_reported_restart = true;
            }
            // An entry that this leader has not sent is reported as committed, so the term has a second leader. That
            // can happen only if a disk was restored from an older copy and has lost votes that were cast in this term.
            &Input::Committed(term, index) if matches!(&self.role, RoleState::Leader(leader) if !leader.has_sent(index)) =>
            {
                return self.halt(StopReason::Conflict(MemberId::default(), Position { term, index }), out);
            }
            Input::Committed(_, index) => return self.apply_through(now, *index, out),
            Input::Synced(receipt) => step.log.on_synced(*receipt),
            Input::Peer(_, Message::Pull(pull)) => self.snapshots.on_pull(pull.matched, step),
            Input::Peer(_, Message::PullReply(reply)) if !reply.entries.is_empty() => self.fetcher.on_entries(step),
            &Input::Peer(from, Message::NeedSnapshot(_)) if !step.view.leads() => self.fetcher.on_behind(from, step),
            _ => {}
        }
        match &mut self.role {
            RoleState::Leader(leader) => leader.handle(input, step),
            RoleState::Follower(follower) => follower.handle(input, step),
        }
    }

    /// Runs one input or tick, checks that the commit index has not fallen, and acts on any change of membership.
    fn step(&mut self, now: Time, out: &mut Effects, step: impl FnOnce(&mut Self, &mut Effects)) {
        if self.halted {
            return;
        }
        let commit = self.log.commit();
        let before = StepStart {
            effects: out.len(),
            memberships: self.log.memberships().to_vec(),
            committed: self.committed.clone(),
        };
        step(self, out);
        assert!(self.log.commit() >= commit, "the commit index has fallen from {commit} to {}", self.log.commit());
        self.publish_members(&before, out);
        self.snapshots.follow_level(&self.committed, &mut Step { now, view: &self.view, log: &mut self.log, out });
    }
}

/// Collects this member's identity and its current memberships. `membership::adoption` compares a committed membership
/// with them, to decide whether that membership is already known, replaces this member's own, or removes this member.
fn known_memberships<'a>(view: &'a View, committed: &'a Membership) -> KnownMemberships<'a> {
    KnownMemberships { me: view.me, own: &view.own, newest: &view.membership, committed }
}

/// The state at the start of a step, which is used to find out whether the step has changed the membership.
struct StepStart {
    /// How many effects had been emitted before the step.
    effects: usize,
    memberships: Vec<Arc<Membership>>,
    committed: Arc<Membership>,
}

impl Machine for Replication {
    type Input = Input;
    type Event = Event;

    fn handle(&mut self, now: Time, input: Input, out: &mut Effects) {
        self.step(now, out, |replication, out| replication.on_input(now, input, out));
    }

    fn deadline(&self) -> Option<Time> {
        let role = match &self.role {
            RoleState::Leader(leader) => self.is_unfenced().then(|| leader.due(&self.log, &self.view)),
            RoleState::Follower(_) => self.fetcher.due(),
        };
        role.into_iter().chain(self.save_commit_due()).chain(self.snapshots.due()).min().filter(|_| !self.halted)
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        self.step(now, out, |replication, out| {
            if replication.save_commit_due().is_some_and(|due| due <= now) {
                replication.log.save_commit(out);
            }
            let unfenced = replication.is_unfenced();
            let step = &mut Step { now, view: &replication.view, log: &mut replication.log, out };
            replication.snapshots.tick(step);
            match &mut replication.role {
                RoleState::Leader(leader) if unfenced => leader.tick(step),
                RoleState::Leader(_) => {}
                RoleState::Follower(_) => replication.fetcher.tick(step),
            }
        });
    }
}
