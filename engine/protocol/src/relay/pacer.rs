//! Decides when the leader starts its next round.
//!
//! If no round is in flight, new work starts one at once. Otherwise the gap between rounds depends on how long recent
//! rounds have taken to complete. A small cluster therefore runs many quick rounds, and a large or loaded cluster makes
//! larger batches. The gossip paper uses fixed intervals instead.

use std::collections::VecDeque;
use std::time::Duration;

use super::linger::Linger;
use crate::{Index, Mode, Round, Settings, Time};

/// The most rounds in flight that are tracked.
const MAX_IN_FLIGHT: usize = 64;

/// The shortest time between two rounds in mode `gossip-commit`, where rounds continue without new entries in order to
/// carry votes.
const MIN_VOTE_GAP: Duration = Duration::from_micros(500);

/// When the average commit time is updated, one round's time is capped at four times the current average plus this
/// much.
const OUTLIER_SLACK: Duration = Duration::from_millis(50);

/// A round that carried entries or served a read, and is not complete. A round is complete when its entries are
/// committed and a majority has seen it.
#[derive(Debug)]
struct RoundInFlight {
    round: Round,
    /// The last log index that this round or an earlier one has sent out.
    sent_through: Index,
    /// How many new entries this round carried.
    entries: usize,
    started: Time,
}

#[derive(Debug, Default)]
pub(super) struct Pacer {
    /// The latest round.
    round: Round,
    /// When the latest round started.
    started: Time,
    /// Whether a read, or an entry that is already in the log, is waiting for a round.
    work: bool,
    /// How many queued commands will be appended when the next round starts.
    waiting_commands: usize,
    /// Whether the next round may start before the last one completes. See [`Self::hurry_next_round`].
    hurried: bool,
    /// `Some` while the pacer waits for Replication to supply the entries of the latest round. The value says whether a
    /// read, or an entry that was already in the log, was waiting when that round started.
    filling: Option<bool>,
    in_flight: VecDeque<RoundInFlight>,
    linger: Linger,
    /// A moving average of the time that a round takes to complete.
    commit_time: Duration,
    commit: Index,
    /// The last round that a majority has seen.
    confirmed: Round,
    /// When the commit index last rose, if no round has told the followers of it since.
    unannounced_commit: Option<Time>,
}

impl Pacer {
    pub fn new(now: Time) -> Self {
        Self { started: now, ..Self::default() }
    }

    pub fn commit_time(&self) -> Duration {
        self.commit_time
    }

    /// Notes that a read, or an entry that is already in the log, needs a round.
    pub fn on_work(&mut self) {
        self.work = true;
    }

    pub fn on_commands_waiting(&mut self, commands: usize) {
        self.waiting_commands = commands;
    }

    /// Lets the next round start before the last one commits. Call it when entries did not fit into the last round, or
    /// when the tree has changed.
    pub fn hurry_next_round(&mut self) {
        (self.work, self.hurried) = (true, true);
    }

    /// Starts the next round and returns its number. No further round is due until [`Self::on_filled`] is called.
    pub fn start(&mut self, now: Time) -> Round {
        self.round = self.round.next();
        (self.started, self.unannounced_commit, self.hurried) = (now, None, false);
        self.linger.end(self.waiting_commands);
        self.filling = Some(std::mem::take(&mut self.work));
        self.round
    }

    /// Notes that Replication has supplied the entries of the latest round, which sends out the log up to
    /// `sent_through`. That round took all the commands that were ready. `more` says that some entries of the log did
    /// not fit.
    pub fn on_filled(&mut self, now: Time, sent_through: Index, more: bool) {
        self.waiting_commands = 0;
        let entries = sent_through.excess_over(self.in_flight.back().map_or(self.commit, |sent| sent.sent_through));
        if (self.filling.take() == Some(true) || entries > 0) && self.in_flight.len() < MAX_IN_FLIGHT {
            self.in_flight.push_back(RoundInFlight { round: self.round, sent_through, entries, started: self.started });
            self.retire_completed_rounds(now);
        }
        if more {
            self.hurry_next_round();
        }
    }

    /// Notes the leader's commit index and the last round that a majority has seen.
    pub fn on_quorum_reached(&mut self, now: Time, commit: Index, confirmed: Round) {
        if commit > self.commit {
            self.commit = commit;
            self.unannounced_commit = Some(now);
        }
        self.confirmed = confirmed;
        self.retire_completed_rounds(now);
    }

    /// Removes the completed rounds from `in_flight`, and adds their durations to the average commit time.
    fn retire_completed_rounds(&mut self, now: Time) {
        while let Some(sent) =
            self.in_flight.front().filter(|sent| sent.sent_through <= self.commit && sent.round <= self.confirmed)
        {
            // Cap the sample, so that one round that was held up by a broken link does not slow the pace long
            // afterwards.
            let taken = (now - sent.started).min(self.commit_time * 4 + OUTLIER_SLACK);
            self.commit_time = (self.commit_time * 7 + taken) / 8;
            self.linger.begin(now + self.commit_time, self.waiting_commands, sent.entries);
            self.in_flight.pop_front();
        }
    }

    /// When the next round should start, or `None` while Replication has yet to supply the entries of the latest round.
    /// `star` says that every follower in the tree is a direct child of the leader.
    pub fn due(&self, mode: Mode, star: bool, settings: &Settings) -> Option<Time> {
        if self.filling.is_some() {
            return None;
        }
        let heartbeat = self.started + settings.heartbeat;
        let work = self.work || self.waiting_commands > 0;
        // A relayed round costs every member a sync and a message in each direction, however few entries it holds. So
        // with `pipeline = 1` the leader keeps only one such round in flight.
        let relayed = mode == Mode::Gossip || (mode == Mode::Tree && !star);
        let one_at_a_time = relayed && settings.pipeline == 1 && !self.hurried;
        let Some(oldest) = self.in_flight.front() else {
            let lingering = self.linger.until(self.waiting_commands).filter(|_| one_at_a_time);
            return Some(match work {
                true => lingering.unwrap_or(self.started).min(heartbeat),
                // An empty round must announce the new commit index. Wait a moment first, because under steady load the
                // next round of entries will announce it anyway.
                false => self.unannounced_commit.map_or(heartbeat, |risen| {
                    heartbeat.min((risen + settings.heartbeat / 10).max(lingering.unwrap_or(risen)))
                }),
            });
        };
        // If the oldest round in flight has taken longer than the average, use its age, so that rounds slow down until
        // it completes.
        let commit_time = self.commit_time.max(self.started - oldest.started);
        if one_at_a_time {
            return Some(heartbeat.min(self.started + settings.round_interval.max(commit_time * 2)));
        }
        let gap = match mode {
            _ if self.in_flight.len() == MAX_IN_FLIGHT => settings.round_interval,
            // The gap is a quarter of the commit time. If a commit needs more than four rounds, a longer gap therefore
            // makes commits slower and the next gap longer still, up to `round_interval`. That is intended: faster
            // rounds would cost a large cluster the CPU that this mode exists to save.
            Mode::GossipCommit => (commit_time / 4).max(MIN_VOTE_GAP),
            _ if !work => settings.round_interval,
            Mode::Raft | Mode::Gossip => commit_time,
            // When every follower is a direct child of the leader, the tree works like classic Raft, so the leader
            // sends as soon as it has work.
            Mode::Tree if star => Duration::ZERO,
            Mode::Tree => commit_time / settings.pipeline.max(2) as u32,
        };
        Some(self.started + gap.min(settings.round_interval))
    }
}
