//! The divergence check: members compare a hash of their state at one index.
//!
//! Each asks one peer now and then. On a difference it asks everyone, and stops if a majority of the voters agree on
//! a hash that is not its own.

use std::collections::{BTreeMap, VecDeque};

use crate::Effect;
pub use crate::mail::consistency::{Event, Input};
pub use crate::message::StateHash;
use crate::view::View;
use crate::{Index, Machine, MemberId, Message, StopReason, Time};

type Effects = crate::Effects<Event>;

/// Busy members are seldom at the same index, so all remember their hash at multiples of this.
const CHECKPOINT_ENTRIES: u64 = 256;
const MAX_CHECKPOINTS: usize = 1024;
const PERIOD_TIMEOUTS: u32 = 5;

#[derive(Debug)]
pub struct ConsistencyCheck {
    view: View,
    latest: Option<StateHash>,
    checkpoints: VecDeque<StateHash>,
    /// The points last asked about, the peers' answers, and whether all were asked.
    asked: Vec<StateHash>,
    answers: BTreeMap<MemberId, Vec<StateHash>>,
    asked_all: bool,
    turn: usize,
    due: Time,
}

pub fn is_checkpoint(index: Index) -> bool {
    index.0.is_multiple_of(CHECKPOINT_ENTRIES)
}

impl ConsistencyCheck {
    pub(crate) fn new(view: View, now: Time) -> Self {
        Self {
            latest: None,
            checkpoints: VecDeque::new(),
            asked: Vec::new(),
            answers: BTreeMap::new(),
            asked_all: false,
            turn: view.me.0.into(),
            due: now + view.settings.election_timeout,
            view,
        }
    }

    fn ask(&self, to: Vec<MemberId>, out: &mut Effects) {
        out.send_all(to, Message::HashRequest(self.asked.iter().map(|point| point.0).collect()));
    }

    fn on_answer(&mut self, from: MemberId, mut points: Vec<StateHash>, out: &mut Effects) {
        points.truncate(self.asked.len());
        points.retain(|theirs| self.asked.iter().any(|own| own.0 == theirs.0 && own.1 != theirs.1));
        if points.is_empty() || self.view.membership.member(from).is_none() {
            return;
        }
        self.answers.insert(from, points.clone());
        let agreed = |point| {
            self.view.membership.is_majority(|id| self.answers.get(&id).is_some_and(|held| held.contains(point)))
        };
        if let Some(&(index, _)) = points.iter().find(|point| agreed(point)) {
            out.push(Effect::Stop(StopReason::Diverged(index)));
        } else if !std::mem::replace(&mut self.asked_all, true) {
            out.event(Event::Disagreed(from, points[0].0));
            self.ask(self.view.others(), out);
        }
    }
}

impl Machine for ConsistencyCheck {
    type Input = Input;
    type Event = Event;

    fn handle(&mut self, _now: Time, input: Input, out: &mut Effects) {
        match input {
            Input::Membership(membership) => self.view.membership = membership,
            Input::Applied(point) => {
                self.latest = Some(point);
                if is_checkpoint(point.0) {
                    self.checkpoints.truncate(MAX_CHECKPOINTS - 1);
                    self.checkpoints.push_front(point);
                }
            }
            Input::Peer(from, Message::HashRequest(indexes)) => {
                let known = |index| self.latest.iter().chain(&self.checkpoints).find(|point| point.0 == index).copied();
                out.send(from, Message::HashReply(indexes.into_iter().take(3).filter_map(known).collect()));
            }
            Input::Peer(from, Message::HashReply(points)) => self.on_answer(from, points, out),
            Input::Peer(..) => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        Some(self.due)
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        if now < self.due {
            return;
        }
        self.due = now + self.view.settings.election_timeout * PERIOD_TIMEOUTS;
        // The others may not have reached the newest checkpoint yet.
        self.asked = self.latest.iter().chain(self.checkpoints.iter().take(2)).copied().collect();
        self.answers.clear();
        self.asked_all = false;
        self.turn += 1;
        let others = self.view.others();
        if !others.is_empty() && !self.asked.is_empty() {
            self.ask(vec![others[self.turn % others.len()]], out);
        }
    }
}
