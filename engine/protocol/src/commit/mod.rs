//! Commit owns the knowledge of who holds what. From it come the commit index and read barriers.

mod reporter;
mod delays;
mod partial;
mod tally;
mod votes;
use std::sync::Arc;

use self::reporter::Reporter;
use self::tally::Tally;
pub use crate::mail::commit::{Event, Input, LogProgress, ProgressVector};
use crate::mail::replication;
use crate::mail::requests;
use crate::message::Votes;
use crate::view::View;
use crate::{Index, Leadership, Machine, MemberId, Membership, Message, Mode, Time};

type Effects = crate::Effects<Event>;

#[derive(Debug)]
pub struct Commit {
    view: View,
    /// The highest index known to be committed, whether or not this member has it, and the highest that it has.
    known_commit: Index,
    local_commit: Index,
    /// The commit index, as Replication was last told it in this term.
    commit: Index,
    log_progress: LogProgress,
    votes: Votes,
    memberships: Vec<Arc<Membership>>,
    /// Present on the leader, from its opening entry on.
    tally: Option<Tally>,
    /// Present on a follower that a tree has reached in this term.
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
            // An index alone does not carry over. If disks have been put back, the new leader may have other entries
            // there.
            self.known_commit = self.local_commit;
            self.votes = Votes::after(Index(0));
            self.log_progress = LogProgress::default();
            self.reporter = None;
            // Replication may have been fenced before it heard the last index.
            self.commit = Index(0);
        }
        self.view.leadership = leadership;
        self.tally = None;
        // A follower passes votes on before it has compared its log with the leader's, so its own index is not among
        // them.
        if self.view.leads() {
            self.votes = Votes::after(self.known_commit);
        }
    }

    fn on_own_progress(&mut self, now: Time, log_progress: LogProgress, out: &mut Effects) {
        // Read barriers count on the round never falling within a term.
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
                // More than this log holds is not this log. Such a member stops once it is sent what conflicts with its
                // own.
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

    fn advance(&mut self, now: Time, out: &mut Effects) {
        if self.view.leadership.mode == Mode::GossipCommit {
            self.votes.vote(self.view.me, &self.log_progress);
            while self.votes.update(self.view.me, &self.log_progress, &self.memberships) {}
            self.known_commit = self.known_commit.max(self.votes.commit_index(&self.log_progress));
        } else if let Some(tally) = &self.tally {
            self.known_commit = self.known_commit.max(tally.held());
        } else if let Some(reporter) = &mut self.reporter {
            self.known_commit = self.known_commit.max(reporter.head_counts.finish(self.log_progress.matched.index, &self.view, out));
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
                // What was known of a member's old data folder says nothing of its new one.
                if let Some(reporter) = &mut self.reporter {
                    reporter.head_counts = Default::default();
                }
            }
            Input::OwnProgress(log_progress) if log_progress.term == current => self.on_own_progress(now, log_progress, out),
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
