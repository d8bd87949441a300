//! Choosing a successor: when the leader is asked to go, or a member of higher priority is fit to lead.
//!
//! Writes go on while candidates are sounded out. They stop only for one that has just answered and is nearly up to
//! date, so a successor that is dead or cut off costs nothing.
//!
//! A member that is to lead only for its priority must first sync a new entry in time. One with a slow disk would soon have
//! to hand over again.

use super::priority_backoff::{PriorityBackoff, MAX_DOUBLINGS, REVIEW_TIMEOUTS};
use crate::mail::election::Successor;
use crate::message::Acceptance;
use crate::view::View;
use crate::{Index, MemberId, Priority, Round, Time};

/// How many candidates are asked at first; later rounds ask more. One answer is enough, and further ones would only
/// delay the election.
const FIRST_ASKED: usize = 4;

#[derive(Debug)]
enum Stage {
    Idle,
    /// Candidates are `asked` in order of priority, and each priority gets a head start on the next.
    Polling {
        asked: Vec<MemberId>,
        unasked: Vec<MemberId>,
        /// The index that the successor must have synced.
        required: Index,
        /// That index is still to be replaced by the index of a new entry.
        needs_trial: bool,
    },
    /// Writes are stopped until the successor holds the whole log and takes over.
    Draining(MemberId),
}

#[derive(Debug)]
pub(super) struct Handover {
    stage: Stage,
    /// When the stage ends.
    until: Time,
    failures: u32,
    priority_backoff: PriorityBackoff,
    /// The first round since the sounding began. An earlier answer may be the last word of a member that has died
    /// since.
    first_valid_round: Round,
}

/// What the leader does next.
pub(super) enum HandoverAction {
    Wait,
    /// Send each candidate a direct message.
    Poll,
    /// Take writes again.
    Resume,
}

fn electable(view: &View) -> impl Iterator<Item = MemberId> {
    view.membership.others(view.me).filter(|&id| view.membership.priority(id) != Priority::NEVER)
}

impl Handover {
    pub fn new(now: Time, priority_backoff: PriorityBackoff, view: &View) -> Self {
        let until = now + view.settings.election_timeout * REVIEW_TIMEOUTS;
        Self { stage: Stage::Idle, until, failures: 0, priority_backoff, first_valid_round: Round(0) }
    }

    /// Whether each candidate gets a direct message with this round.
    pub fn polls_in(&self, round: Round) -> bool {
        round == self.first_valid_round || self.stops_writes()
    }

    /// Whether no answer would count until a round after this one has started.
    pub fn awaits_round(&self, round: Round) -> bool {
        round < self.first_valid_round && !self.candidates().is_empty()
    }

    pub fn stops_writes(&self) -> bool {
        matches!(self.stage, Stage::Draining(_))
    }

    pub fn candidates(&self) -> &[MemberId] {
        match &self.stage {
            Stage::Idle => &[],
            Stage::Polling { asked, .. } => asked,
            Stage::Draining(successor) => std::slice::from_ref(successor),
        }
    }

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
        unasked: Vec<MemberId>,
        (required, needs_trial): (Index, bool),
        round: Round,
        view: &View,
    ) {
        self.stage = Stage::Polling { asked: Vec::new(), unasked, required, needs_trial };
        self.first_valid_round = round.next();
        self.ask_next(now, view);
    }

    fn ask_next(&mut self, now: Time, view: &View) {
        let Stage::Polling { asked, unasked, .. } = &mut self.stage else { return };
        let highest = unasked.iter().map(|&id| view.membership.priority(id)).max();
        let next = unasked.extract_if(.., |id| Some(view.membership.priority(*id)) == highest);
        asked.extend(next.take(FIRST_ASKED + asked.len()));
        self.until =
            now + if unasked.is_empty() { view.settings.election_timeout } else { view.settings.heartbeat / 2 };
    }

    /// Whether the member is a candidate, and its answer is recent and shows all that is required of it so far.
    fn qualifies(&self, from: MemberId, answer: Acceptance) -> bool {
        matches!(&self.stage, Stage::Polling { asked, required, .. }
            if asked.contains(&from) && answer.index >= *required && answer.round >= self.first_valid_round)
    }

    /// Returns true if this answer calls for a trial. The leader must then append an entry at `next`.
    pub fn begins_trial(
        &mut self,
        now: Time,
        from: MemberId,
        answer: Acceptance,
        (next, round): (Index, Round),
        view: &View,
    ) -> bool {
        let qualifies = self.qualifies(from, answer);
        let Stage::Polling { required, needs_trial: needs_trial @ true, unasked, .. } = &mut self.stage else {
            return false;
        };
        if qualifies {
            (*required, *needs_trial, self.first_valid_round) = (next, false, round.next());
            self.until =
                now + if unasked.is_empty() { view.settings.election_timeout } else { view.settings.heartbeat };
        }
        qualifies
    }

    /// Returns whether the member that answers is the successor.
    pub fn on_answer(&mut self, now: Time, from: MemberId, answer: Acceptance, view: &View) -> bool {
        if self.qualifies(from, answer) {
            self.stage = Stage::Draining(from);
            self.until = now + view.settings.election_timeout / 2;
        }
        matches!(self.stage, Stage::Draining(successor) if successor == from)
    }

    pub fn due(&self) -> Time {
        self.until
    }

    pub fn tick(&mut self, now: Time, commit: Index, round: Round, view: &View) -> HandoverAction {
        if now < self.due() {
            return HandoverAction::Wait;
        }
        match &self.stage {
            Stage::Idle => {
                let own = view.membership.priority(view.me);
                let is_preferred =
                    |&id: &MemberId| view.membership.priority(id) > own && self.priority_backoff.has_waited(now, id, view);
                self.start_polling(now, electable(view).filter(is_preferred).collect(), (commit, true), round, view);
                HandoverAction::Poll
            }
            Stage::Polling { unasked, .. } if !unasked.is_empty() => {
                self.ask_next(now, view);
                HandoverAction::Poll
            }
            _ => {
                let failed = self.stops_writes();
                self.failures = MAX_DOUBLINGS.min(self.failures + u32::from(failed));
                self.stage = Stage::Idle;
                self.until = now + view.settings.election_timeout * REVIEW_TIMEOUTS * (1 << self.failures);
                if failed { HandoverAction::Resume } else { HandoverAction::Wait }
            }
        }
    }
}
