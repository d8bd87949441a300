//! When the leader starts its next round.
//!
//! Work starts a round at once if none is under way. Otherwise rounds are spaced by a share of the time that they
//! have been taking to settle: a small cluster runs fast, and a large or loaded one makes larger batches.

use std::collections::VecDeque;
use std::time::Duration;

use super::linger::Linger;
use crate::{Index, Mode, Round, Settings, Time};

const MAX_FLIGHTS: usize = 64;

/// The shortest time between rounds that carry only votes.
const MIN_VOTE_GAP: Duration = Duration::from_micros(500);

/// A round counts as having taken at most four times the usual, and this much more.
const OUTLIER_SLACK: Duration = Duration::from_millis(50);

/// A round that carried work, and has not settled.
#[derive(Debug)]
struct Flight {
    round: Round,
    carried: Index,
    entries: usize,
    started: Time,
}

#[derive(Debug)]
pub(super) struct Pacer {
    round: Round,
    started: Time,
    /// Reads, or entries that are already in the log, wait for a round.
    work: bool,
    /// How many commands wait for a round.
    gathered: usize,
    /// Waiting would not make the next round any better.
    pressed: bool,
    /// Replication is filling the round; the flag says whether work caused it.
    filling: Option<bool>,
    flights: VecDeque<Flight>,
    linger: Linger,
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
            gathered: 0,
            pressed: false,
            filling: None,
            flights: VecDeque::new(),
            linger: Linger::default(),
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

    pub fn on_gathered(&mut self, commands: usize) {
        self.gathered = commands;
    }

    /// The last round was full, or went down a tree that has been replaced.
    pub fn press(&mut self) {
        (self.work, self.pressed) = (true, true);
    }

    pub fn start(&mut self, now: Time) -> Round {
        self.round = self.round.next();
        (self.started, self.news, self.pressed) = (now, None, false);
        self.linger.end(self.gathered);
        self.filling = Some(std::mem::take(&mut self.work));
        self.round
    }

    /// The round took every command that Replication had told of.
    pub fn on_filled(&mut self, now: Time, carried: Index, more: bool) {
        self.gathered = 0;
        let entries = carried.excess_over(self.flights.back().map_or(self.commit, |flight| flight.carried));
        if (self.filling.take() == Some(true) || entries > 0) && self.flights.len() < MAX_FLIGHTS {
            self.flights.push_back(Flight { round: self.round, carried, entries, started: self.started });
            self.land(now);
        }
        if more {
            self.press();
        }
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
            // A round that waited out a broken link must not slow the pace long after.
            let taken = (now - flight.started).min(self.settle_time * 4 + OUTLIER_SLACK);
            self.settle_time = (self.settle_time * 7 + taken) / 8;
            self.linger.begin(now + self.settle_time, self.gathered, flight.entries);
            self.flights.pop_front();
        }
    }

    pub fn due(&self, mode: Mode, star: bool, settings: &Settings) -> Option<Time> {
        if self.filling.is_some() {
            return None;
        }
        let heartbeat = self.started + settings.heartbeat;
        let work = self.work || self.gathered > 0;
        // A round costs every member a message each way and a sync, however little it holds.
        let relayed = mode == Mode::Gossip || (mode == Mode::Tree && !star);
        let one_at_a_time = relayed && settings.pipeline == 1 && !self.pressed;
        let Some(oldest) = self.flights.front() else {
            let lingering = self.linger.until(self.gathered).filter(|_| one_at_a_time);
            return Some(match work {
                true => lingering.unwrap_or(self.started).min(heartbeat),
                // Under steady load the next entries tell of the commit, so wait a moment for them.
                false => self.news.map_or(heartbeat, |news| {
                    heartbeat.min((news + settings.heartbeat / 10).max(lingering.unwrap_or(news)))
                }),
            });
        };
        // Rounds slow down while one of them is overdue.
        let settle_time = self.settle_time.max(self.started - oldest.started);
        if one_at_a_time {
            return Some(heartbeat.min(self.started + settings.round_interval.max(settle_time * 2)));
        }
        let gap = match mode {
            _ if self.flights.len() == MAX_FLIGHTS => settings.round_interval,
            // Where a commit takes more than four rounds, each gap lengthens the next, up to `round_interval`. That is
            // meant: faster rounds would cost a large cluster the CPU that this mode is there to save.
            Mode::GossipCommit => (settle_time / 4).max(MIN_VOTE_GAP),
            _ if !work => settings.round_interval,
            Mode::Raft | Mode::Gossip => settle_time,
            // A star is classic Raft, which sends as soon as it can.
            Mode::Tree if star => Duration::ZERO,
            Mode::Tree => settle_time / settings.pipeline.max(2) as u32,
        };
        Some(self.started + gap.min(settings.round_interval))
    }
}
