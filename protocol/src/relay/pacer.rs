//! When the leader starts its next round.
//!
//! Work starts a round at once if none is under way. Otherwise rounds are spaced by a share of the time that they
//! have been taking to settle: a small cluster runs fast, and a large or loaded one makes larger batches.

use std::collections::VecDeque;
use std::time::Duration;

use crate::{Index, Mode, Round, Settings, Time};

const MAX_FLIGHTS: usize = 64;

/// The shortest time between rounds that carry only votes.
const MIN_VOTE_GAP: Duration = Duration::from_micros(500);

/// A round that carried work, and has not settled.
#[derive(Debug)]
struct Flight {
    round: Round,
    carried: Index,
    started: Time,
}

#[derive(Debug)]
pub(super) struct Pacer {
    round: Round,
    started: Time,
    /// Entries or reads wait for a round.
    work: bool,
    /// Replication is filling the round; the flag says whether work caused it.
    filling: Option<bool>,
    flights: VecDeque<Flight>,
    settle_time: Duration,
    commit: Index,
    confirmed: Round,
    /// When the commit index last rose, if no round has told of it since.
    news: Option<Time>,
}

impl Pacer {
    pub fn new(now: Time) -> Self {
        Self {
            round: Round(0),
            started: now,
            work: false,
            filling: None,
            flights: VecDeque::new(),
            settle_time: Duration::ZERO,
            commit: Index(0),
            confirmed: Round(0),
            news: None,
        }
    }

    pub fn settle_time(&self) -> Duration {
        self.settle_time
    }

    pub fn on_work(&mut self) {
        self.work = true;
    }

    pub fn start(&mut self, now: Time) -> Round {
        self.round = self.round.next();
        self.started = now;
        self.news = None;
        self.filling = Some(std::mem::take(&mut self.work));
        self.round
    }

    pub fn on_filled(&mut self, now: Time, carried: Index, more: bool) {
        let uncovered = carried > self.flights.back().map_or(self.commit, |flight| flight.carried);
        if (self.filling.take() == Some(true) || uncovered) && self.flights.len() < MAX_FLIGHTS {
            self.flights.push_back(Flight { round: self.round, carried, started: self.started });
            self.land(now);
        }
        self.work |= more;
    }

    pub fn on_settled(&mut self, now: Time, commit: Index, confirmed: Round) {
        if commit > self.commit {
            self.commit = commit;
            self.news = Some(now);
        }
        self.confirmed = confirmed;
        self.land(now);
    }

    fn land(&mut self, now: Time) {
        while let Some(flight) =
            self.flights.front().filter(|flight| flight.carried <= self.commit && flight.round <= self.confirmed)
        {
            self.settle_time = (self.settle_time * 7 + (now - flight.started)) / 8;
            self.flights.pop_front();
        }
    }

    pub fn due(&self, mode: Mode, star: bool, settings: &Settings) -> Option<Time> {
        if self.filling.is_some() {
            return None;
        }
        let heartbeat = self.started + settings.heartbeat;
        // Rounds slow down while one of them is overdue.
        let settle_time =
            self.settle_time.max(self.flights.front().map_or(Duration::ZERO, |oldest| self.started - oldest.started));
        let gap = match mode {
            // A commit takes several rounds here, so a gap of the whole settling time would only ever grow.
            Mode::GossipCommit => (settle_time / 4).max(MIN_VOTE_GAP),
            Mode::Raft | Mode::Gossip => settle_time,
            // A star is classic Raft, which sends as soon as it can.
            Mode::Tree if star => Duration::ZERO,
            Mode::Tree => settle_time / settings.pipeline as u32,
        };
        let paced = self.started + gap.min(settings.round_interval);
        Some(match (self.work, self.flights.len()) {
            (true, 0) => self.started,
            // Under steady load the next entries tell of the commit, so wait a moment for them.
            (false, 0) => self.news.map_or(heartbeat, |news| heartbeat.min(news + settings.heartbeat / 10)),
            (_, MAX_FLIGHTS) => self.started + settings.round_interval,
            (true, _) => paced,
            (false, _) if mode == Mode::GossipCommit => paced,
            (false, _) => self.started + settings.round_interval,
        })
    }
}
