//! The Commit machine tracks which members have synced which entries. From that it derives the commit index, and
//! decides when a linearizable read may be served.
//!
//! On the leader, `tally` counts the acknowledgements as Raft does, and answers a read once a majority has confirmed
//! the leadership. On a follower in mode `tree`, `reporter` merges the acknowledgements of its subtree and sends them
//! to its parent. Both use `delays` to find slow members. With `partial`, the leader lets a member in another zone
//! finish a count, which saves that zone's clients a round trip.
//!
//! In mode `gossip-commit`, every member finds the commit index itself from the `votes` that travel with rounds. In the
//! other modes, a follower normally learns the commit index from the leader.

mod delays;
mod partial;
mod reporter;
mod tally;
mod votes;
use std::sync::Arc;

use self::reporter::Reporter;
use self::tally::Tally;
pub use crate::mail::commit::{Event, Input, LogProgress, ProgressVector};
use crate::mail::{replication, requests};
use crate::message::Votes;
use crate::view::View;
use crate::{Index, Leadership, Machine, MemberId, Membership, Message, Mode, Time};

type Effects = crate::Effects<Event>;

/// The state machine that finds the commit index. The module's documentation describes its parts.
#[derive(Debug)]
pub struct Commit {
    view: View,
    /// The highest index that is known to be committed, even if this member's log has not reached it.
    known_commit: Index,
    /// The highest committed index that this member's own log has reached, in any term.
    local_commit: Index,
    /// The commit index that was last sent to Replication in this term.
    commit: Index,
    /// This member's own progress, as Replication last reported it.
    log_progress: LogProgress,
    /// This member's commit votes, which only mode `gossip-commit` uses.
    votes: Votes,
    /// The membership in force at the commit index, followed by every later one in the log.
    memberships: Vec<Arc<Membership>>,
    /// The leader's count of acknowledgements. It exists only on the leader, once the first entry of its term is
    /// appended.
    tally: Option<Tally>,
    /// The state for sending acknowledgements up the tree. It exists only on a follower, once a round has reached it
    /// through a tree in this term.
    reporter: Option<Reporter>,
}

impl Commit {
    pub(crate) fn new(view: View, commit: Index, memberships: Vec<Arc<Membership>>) -> Self {
        Self {
            view,
            known_commit: commit,
            local_commit: commit,
            commit,
            log_progress: LogProgress::default(),
            votes: Votes::after(Index(0)),
            memberships,
            tally: None,
            reporter: None,
        }
    }

    pub fn votes(&self) -> &Votes {
        &self.votes
    }

    fn on_leadership(&mut self, leadership: Leadership) {
        if leadership.term != self.view.leadership.term {
            // Forget any commit index beyond this member's own log. If disks have been rolled back, the new leader may
            // have different entries at those indexes.
            self.known_commit = self.local_commit;
            self.votes = Votes::after(Index(0));
            self.log_progress = LogProgress::default();
            self.reporter = None;
            // Send the commit index again in the new term. Replication may have dropped the last one, because it
            // ignores inputs of the old term as soon as Election begins to save the new term.
            self.commit = Index(0);
        }
        self.view.leadership = leadership;
        self.tally = None;
        // Only the leader starts its commit votes from its commit index, although the gossip paper has every member do
        // so. A follower passes votes on before it has compared its log with the leader's, so the follower's index
        // could refer to different entries.
        if self.view.leads() {
            self.votes = Votes::after(self.known_commit);
        }
    }

    /// Records this member's own progress, and passes it to the `tally` on the leader or to the `reporter` on a
    /// follower. The leader's first progress in a term reaches exactly to the term's first entry, and creates the
    /// tally.
    fn on_own_progress(&mut self, now: Time, log_progress: LogProgress, out: &mut Effects) {
        // Read barriers rely on the round number never falling within a term.
        let log_progress = LogProgress { round: log_progress.round.max(self.log_progress.round), ..log_progress };
        self.log_progress = log_progress;
        if let Some(reporter) = &mut self.reporter {
            reporter.on_own_progress(now, &log_progress, &self.view);
        }
        if self.view.leads() && log_progress.matched.term == log_progress.term {
            let progress = (log_progress.held.index, log_progress.round);
            let tally = self.tally.get_or_insert_with(|| Tally::new(now, log_progress.matched.index));
            tally.on_own_round(now, log_progress.round);
            tally.on_progress(self.view.me, progress, &self.view);
            tally.publish(now, &self.view, out);
        }
    }

    fn on_peer(&mut self, now: Time, from: MemberId, message: Message, out: &mut Effects) {
        match (message, &mut self.tally) {
            (Message::Committed(notice), _) => self.known_commit = self.known_commit.max(notice.commit),
            (Message::Read(read), Some(tally)) => tally.on_read(from, read, &self.log_progress, &self.view, out),
            (Message::Report(report), Some(tally)) => {
                // Ignore a member that reports more entries than the leader has, because its log must be a different
                // one. That member stops when it receives an entry that conflicts with its own.
                let plausible =
                    report.progress.into_iter().filter(|(_, index, _)| *index <= self.log_progress.matched.index);
                for (member, index, round) in plausible {
                    tally.on_answer(now, member, (index, round), &self.view, out);
                }
            }
            (Message::Report(report), None) => {
                if let Some(reporter) = &mut self.reporter {
                    reporter.on_report(now, from, report, &self.view);
                }
            }
            (Message::PartialCount(count), None) => {
                if let Some(reporter) = &mut self.reporter {
                    reporter.head_counts.on_count(*count);
                }
            }
            (Message::ReadReply(read, index), _) => {
                self.known_commit = self.known_commit.max(index);
                out.requests(requests::Input::ReadAt(read, index));
            }
            _ => {}
        }
    }

    /// Runs after each input and tick. Recomputes the commit index, tells Replication if it has risen, and sends the
    /// replies and reports that are due. As in Raft, a member commits no further than its log is known to match the
    /// leader's.
    fn advance(&mut self, now: Time, out: &mut Effects) {
        if self.view.leadership.mode == Mode::GossipCommit {
            self.votes.vote(self.view.me, &self.log_progress);
            while self.votes.update(self.view.me, &self.log_progress, &self.memberships) {}
            self.known_commit = self.known_commit.max(self.votes.commit_index(&self.log_progress));
        } else if let Some(tally) = &self.tally {
            self.known_commit = self.known_commit.max(tally.held());
        } else if let Some(reporter) = &mut self.reporter {
            self.known_commit =
                self.known_commit.max(reporter.head_counts.finish(self.log_progress.matched.index, &self.view, out));
        }
        let commit = self.known_commit.min(self.log_progress.matched.index);
        if commit > self.commit {
            (self.commit, self.local_commit) = (commit, self.local_commit.max(commit));
            out.replication(replication::Input::Committed(self.view.leadership.term, commit));
        }
        if let Some(tally) = &mut self.tally {
            tally.announce_progress(now, self.commit, &self.view, out);
        }
        if let Some(reporter) = &mut self.reporter {
            reporter.report(now, &self.view, out);
        }
    }
}

impl Machine for Commit {
    type Input = Input;
    type Event = Event;

    fn handle(&mut self, now: Time, input: Input, out: &mut Effects) {
        let current = self.view.leadership.term;
        match input {
            Input::Leadership(leadership) => self.on_leadership(leadership),
            Input::Peer(from, message) => {
                if let Some(message) = out.admit(current, from, message) {
                    self.on_peer(now, from, message, out);
                }
            }
            Input::Membership(newest, memberships) => {
                let before = std::mem::replace(&mut self.view.membership, newest);
                self.memberships = memberships;
                if let Some(tally) = &mut self.tally {
                    tally.on_membership(&before, &self.view);
                }
                // Reset the partial counts, because a member may have a new data folder, to which its earlier progress
                // does not apply.
                if let Some(reporter) = &mut self.reporter {
                    reporter.head_counts = Default::default();
                }
            }
            Input::OwnProgress(log_progress) if log_progress.term == current => {
                self.on_own_progress(now, log_progress, out)
            }
            Input::Progress(term, member, progress) if term == current => {
                if let Some(tally) = &mut self.tally {
                    tally.on_answer(now, member, progress, &self.view, out);
                }
            }
            Input::RestartReport(term, member, holds) if term == current => {
                if let Some(tally) = &mut self.tally {
                    tally.finds_regression(member, holds, &self.view, out);
                }
            }
            Input::TreePosition { term, parent, children } if term == current => {
                self.reporter.get_or_insert_default().set_position(parent, &children, &self.view);
            }
            Input::Carried { term, round, index, writers } if term == current => {
                if let Some(tally) = &mut self.tally {
                    tally.on_carried(now, (index, round), writers, &self.view);
                }
            }
            Input::LeaderCommit(term, index) if term == current => self.known_commit = self.known_commit.max(index),
            Input::Votes(term, votes) if term == current => {
                self.votes.merge(&votes);
                if let Some(tally) = &mut self.tally {
                    tally.on_votes(&votes, &self.view);
                }
            }
            Input::CompleteAndSend { to, mut message } if message.term() == current => {
                match &mut message {
                    Message::Append(append) | Message::Round(append) => append.votes = Some(self.votes.clone()),
                    Message::Digest(digest) => digest.commit = self.commit,
                    _ => {}
                }
                out.send_all(to, message);
            }
            _ => return,
        }
        self.advance(now, out);
    }

    fn deadline(&self) -> Option<Time> {
        match (&self.tally, &self.reporter) {
            (Some(tally), _) => tally.due(&self.view),
            (None, reporter) => reporter.as_ref()?.due(&self.view),
        }
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        if let Some(tally) = &mut self.tally {
            tally.probe_if_due(now, &self.view, out);
        }
        self.advance(now, out);
    }
}
