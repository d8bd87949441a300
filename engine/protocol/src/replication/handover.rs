//! Chooses the successor in a *hand-over*, which is Raft's leadership transfer. A hand-over starts when the leader is
//! asked to step down, when its disk stalls, when it is to be removed from the cluster, or when a member of higher
//! priority is able to lead.
//!
//! In the Raft thesis (section 3.10) the leader stops taking writes first. Here it first polls the candidates while
//! writes continue. It stops writes only for a candidate that has just replied and is nearly up to date, so a dead or
//! unreachable candidate causes no pause.
//!
//! A member that would lead only because of its priority must also pass a trial: it must sync a new entry in time. A
//! leader with a slow disk would soon have to hand over again.

use super::priority_backoff::PriorityBackoff;
use crate::mail::election::Successor;
use crate::message::Acceptance;
use crate::view::View;
use crate::{Index, MemberId, Priority, Round, Time};

/// How many candidates for a hand-over the leader polls at first. Each later step polls more. One reply is enough, and
/// further replies would only delay the election.
const FIRST_POLLED: usize = 4;

/// The leader waits this many election timeouts before each look for a member of higher priority. The wait doubles
/// after each hand-over that fails once writes have been stopped.
const PRIORITY_CHECK_TIMEOUTS: u32 = 3;
/// The leader's wait before it looks for a member of higher priority is doubled at most this many times.
const MAX_DOUBLINGS: u32 = 6;

/// How far a hand-over has come.
#[derive(Debug)]
enum Stage {
    Idle,
    /// The leader is polling candidates in order of priority. Each priority gets a head start on the next lower one.
    Polling {
        polled: Vec<MemberId>,
        unpolled: Vec<MemberId>,
        /// The index that the successor must have synced.
        required: Index,
        /// Whether a candidate must still prove that its disk is quick, by syncing a new entry in time. When that trial
        /// begins, `required` becomes the index of the new entry.
        needs_trial: bool,
    },
    /// Writes are stopped until this successor holds the whole log and takes over.
    Draining(MemberId),
}

/// The leader's state for handing over its leadership.
#[derive(Debug)]
pub(super) struct Handover {
    stage: Stage,
    /// When the current stage times out. In the idle stage, this is when the leader next looks for a member of higher
    /// priority.
    until: Time,
    /// How many hand-overs have failed after writes were stopped. Each such failure doubles the wait before the leader
    /// next looks for a member of higher priority.
    failures: u32,
    priority_backoff: PriorityBackoff,
    /// The first round that started after the leader began to poll the candidates, or to test a candidate's disk. Only
    /// replies to this round or a later one count, because an earlier reply may come from a member that has since died.
    first_valid_round: Round,
}

/// What the leader must do after [`Handover::tick`].
pub(super) enum HandoverAction {
    Wait,
    /// Send each candidate a direct heartbeat, which it will answer.
    Poll,
    /// Accept writes again, because the hand-over has failed.
    Resume,
}

/// The other voters whose priority allows them to lead.
fn electable(view: &View) -> impl Iterator<Item = MemberId> {
    view.membership.others(view.me).filter(|&id| view.membership.priority(id) != Priority::NEVER)
}

impl Handover {
    pub fn new(now: Time, priority_backoff: PriorityBackoff, view: &View) -> Self {
        let until = now + view.settings.election_timeout * PRIORITY_CHECK_TIMEOUTS;
        Self { stage: Stage::Idle, until, failures: 0, priority_backoff, first_valid_round: Round(0) }
    }

    /// Whether the leader must send each candidate a direct heartbeat along with this round.
    pub fn polls_in(&self, round: Round) -> bool {
        round == self.first_valid_round || self.stops_writes()
    }

    /// Whether the poll must wait for a round after `round` to start, because no reply would count before then.
    pub fn awaits_round(&self, round: Round) -> bool {
        round < self.first_valid_round && !self.candidates().is_empty()
    }

    pub fn stops_writes(&self) -> bool {
        matches!(self.stage, Stage::Draining(_))
    }

    /// The members that are being polled, or the successor once one is chosen.
    pub fn candidates(&self) -> &[MemberId] {
        match &self.stage {
            Stage::Idle => &[],
            Stage::Polling { polled, .. } => polled,
            Stage::Draining(successor) => std::slice::from_ref(successor),
        }
    }

    /// Starts a requested hand-over, unless a successor is already chosen. The speed of the successor's disk is not
    /// tested.
    pub fn begin(&mut self, now: Time, successor: Successor, commit: Index, round: Round, view: &View) {
        if !self.stops_writes() {
            let candidates =
                electable(view).filter(|&id| successor == Successor::Any || successor == Successor::Member(id));
            self.start_polling(now, candidates.collect(), (commit, false), round, view);
        }
    }

    fn start_polling(
        &mut self,
        now: Time,
        unpolled: Vec<MemberId>,
        (required, needs_trial): (Index, bool),
        round: Round,
        view: &View,
    ) {
        self.stage = Stage::Polling { polled: Vec::new(), unpolled, required, needs_trial };
        self.first_valid_round = round.next();
        self.poll_more(now, view);
    }

    /// Adds the next group of candidates to the poll. They all have the highest priority among those not yet asked.
    fn poll_more(&mut self, now: Time, view: &View) {
        let Stage::Polling { polled, unpolled, .. } = &mut self.stage else { return };
        let highest = unpolled.iter().map(|&id| view.membership.priority(id)).max();
        let next = unpolled.extract_if(.., |id| Some(view.membership.priority(*id)) == highest);
        polled.extend(next.take(FIRST_POLLED + polled.len()));
        self.until =
            now + if unpolled.is_empty() { view.settings.election_timeout } else { view.settings.heartbeat / 2 };
    }

    /// Whether `from` can take over: the leader has polled it, it has seen `first_valid_round` or a later round, and it
    /// has synced the log up to `required`.
    fn qualifies(&self, from: MemberId, reply: Acceptance) -> bool {
        matches!(&self.stage, Stage::Polling { polled, required, .. }
            if polled.contains(&from) && reply.index >= *required && reply.round >= self.first_valid_round)
    }

    /// Starts the trial of a candidate's disk, if one is needed and this reply [qualifies](Self::qualifies). Returns
    /// true in that case, and the leader must then append an entry at index `next` for the candidate to sync.
    pub fn begins_trial(
        &mut self,
        now: Time,
        from: MemberId,
        reply: Acceptance,
        (next, round): (Index, Round),
        view: &View,
    ) -> bool {
        let qualifies = self.qualifies(from, reply);
        let Stage::Polling { required, needs_trial: needs_trial @ true, unpolled, .. } = &mut self.stage else {
            return false;
        };
        if qualifies {
            (*required, *needs_trial, self.first_valid_round) = (next, false, round.next());
            self.until =
                now + if unpolled.is_empty() { view.settings.election_timeout } else { view.settings.heartbeat };
        }
        qualifies
    }

    /// Chooses `from` as the successor if its reply [qualifies](Self::qualifies). Returns whether `from` is the
    /// successor.
    pub fn on_answer(&mut self, now: Time, from: MemberId, reply: Acceptance, view: &View) -> bool {
        if self.qualifies(from, reply) {
            self.stage = Stage::Draining(from);
            self.until = now + view.settings.election_timeout / 2;
        }
        matches!(self.stage, Stage::Draining(successor) if successor == from)
    }

    pub fn due(&self) -> Time {
        self.until
    }

    /// Handles the timeout of the current stage. An idle leader starts to poll the members of higher priority, a poll
    /// widens to more candidates, and any other attempt is abandoned.
    pub fn tick(&mut self, now: Time, commit: Index, round: Round, view: &View) -> HandoverAction {
        if now < self.due() {
            return HandoverAction::Wait;
        }
        match &self.stage {
            Stage::Idle => {
                let own = view.membership.priority(view.me);
                let is_preferred = |&id: &MemberId| {
                    view.membership.priority(id) > own && self.priority_backoff.has_waited(now, id, view)
                };
                self.start_polling(now, electable(view).filter(is_preferred).collect(), (commit, true), round, view);
                HandoverAction::Poll
            }
            Stage::Polling { unpolled, .. } if !unpolled.is_empty() => {
                self.poll_more(now, view);
                HandoverAction::Poll
            }
            _ => {
                let failed = self.stops_writes();
                self.failures = MAX_DOUBLINGS.min(self.failures + u32::from(failed));
                self.stage = Stage::Idle;
                self.until = now + view.settings.election_timeout * PRIORITY_CHECK_TIMEOUTS * (1 << self.failures);
                if failed { HandoverAction::Resume } else { HandoverAction::Wait }
            }
        }
    }
}
