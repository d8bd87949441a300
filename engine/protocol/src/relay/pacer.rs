//! When the leader starts its next round.
//!
//! Work starts a round at once if none is under way. Otherwise rounds are spaced by a share of the time that they
//! have been taking to settle: a small cluster runs fast, and a large or loaded one makes larger batches.

use std::collections::VecDeque;
use std::time::Duration;

use super::linger::Linger;
use crate::{Index, Mode, Round, Settings, Time};

const MAX_IN_FLIGHT: usize = 64;

/// The shortest time between rounds that carry only votes.
const MIN_VOTE_GAP: Duration = Duration::from_micros(500);

/// A round counts as having taken at most four times the usual, and this much more.
const OUTLIER_SLACK: Duration = Duration::from_millis(50);

/// A round that carried work, and has not settled.
#[derive(Debug)]
struct RoundInFlight {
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
    waiting_commands: usize,
    /// Waiting would not make the next round any better.
    hurried: bool,
    /// Replication is filling the round; the flag says whether work caused it.
    filling: Option<bool>,
    in_flight: VecDeque<RoundInFlight>,
    linger: Linger,
    commit_time: Duration,
    commit: Index,
    confirmed: Round,
    /// When the commit index last rose, if no round has told of it since.
    unannounced_commit: Option<Time>,
}

impl Pacer {
    pub fn new(now: Time) -> Self {
        Self {
            round: Round(0),
            started: now,
            work: false,
            waiting_commands: 0,
            hurried: false,
            filling: None,
            in_flight: VecDeque::new(),
            linger: Linger::default(),
            commit_time: Duration::ZERO,
            commit: Index(0),
            confirmed: Round(0),
            unannounced_commit: None,
        }
    }

    pub fn commit_time(&self) -> Duration {
        self.commit_time
    }

    pub fn on_work(&mut self) {
        self.work = true;
    }

    pub fn on_commands_waiting(&mut self, commands: usize) {
        self.waiting_commands = commands;
    }

    /// The last round was full, or went down a tree that has been replaced.
    pub fn hurry_next_round(&mut self) {
        (self.work, self.hurried) = (true, true);
    }

    pub fn start(&mut self, now: Time) -> Round {
        self.round = self.round.next();
        (self.started, self.unannounced_commit, self.hurried) = (now, None, false);
        self.linger.end(self.waiting_commands);
        self.filling = Some(std::mem::take(&mut self.work));
        self.round
    }

    /// The round took every command that Replication had told of.
    pub fn on_filled(&mut self, now: Time, carried: Index, more: bool) {
        self.waiting_commands = 0;
        let entries = carried.excess_over(self.in_flight.back().map_or(self.commit, |sent| sent.carried));
        if (self.filling.take() == Some(true) || entries > 0) && self.in_flight.len() < MAX_IN_FLIGHT {
            self.in_flight.push_back(RoundInFlight { round: self.round, carried, entries, started: self.started });
            self.retire_completed_rounds(now);
        }
        if more {
            self.hurry_next_round();
        }
    }

    pub fn on_quorum_reached(&mut self, now: Time, commit: Index, confirmed: Round) {
        if commit > self.commit {
            self.commit = commit;
            self.unannounced_commit = Some(now);
        }
        self.confirmed = confirmed;
        self.retire_completed_rounds(now);
    }

    fn retire_completed_rounds(&mut self, now: Time) {
        while let Some(sent) =
            self.in_flight.front().filter(|sent| sent.carried <= self.commit && sent.round <= self.confirmed)
        {
            // A round that waited out a broken link must not slow the pace long after.
            let taken = (now - sent.started).min(self.commit_time * 4 + OUTLIER_SLACK);
            self.commit_time = (self.commit_time * 7 + taken) / 8;
            self.linger.begin(now + self.commit_time, self.waiting_commands, sent.entries);
            self.in_flight.pop_front();
        }
    }

    pub fn due(&self, mode: Mode, star: bool, settings: &Settings) -> Option<Time> {
        if self.filling.is_some() {
            return None;
        }
        let heartbeat = self.started + settings.heartbeat;
        let work = self.work || self.waiting_commands > 0;
        // A round costs every member a message each way and a sync, however little it holds.
        let relayed = mode == Mode::Gossip || (mode == Mode::Tree && !star);
        let one_at_a_time = relayed && settings.pipeline == 1 && !self.hurried;
        let Some(oldest) = self.in_flight.front() else {
            let lingering = self.linger.until(self.waiting_commands).filter(|_| one_at_a_time);
            return Some(match work {
                true => lingering.unwrap_or(self.started).min(heartbeat),
                // Under steady load the next entries tell of the commit, so wait a moment for them.
                false => self.unannounced_commit.map_or(heartbeat, |unannounced_commit| {
                    heartbeat.min((unannounced_commit + settings.heartbeat / 10).max(lingering.unwrap_or(unannounced_commit)))
                }),
            });
        };
        // Rounds slow down while one of them is overdue.
        let commit_time = self.commit_time.max(self.started - oldest.started);
        if one_at_a_time {
            return Some(heartbeat.min(self.started + settings.round_interval.max(commit_time * 2)));
        }
        let gap = match mode {
            _ if self.in_flight.len() == MAX_IN_FLIGHT => settings.round_interval,
            // Where a commit takes more than four rounds, each gap lengthens the next, up to `round_interval`. That is
            // meant: faster rounds would cost a large cluster the CPU that this mode is there to save.
            Mode::GossipCommit => (commit_time / 4).max(MIN_VOTE_GAP),
            _ if !work => settings.round_interval,
            Mode::Raft | Mode::Gossip => commit_time,
            // A star is classic Raft, which sends as soon as it can.
            Mode::Tree if star => Duration::ZERO,
            Mode::Tree => commit_time / settings.pipeline.max(2) as u32,
        };
        Some(self.started + gap.min(settings.round_interval))
    }
}
