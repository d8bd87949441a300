//! The leader's check that a majority still follows it, which etcd calls CheckQuorum.
//!
//! The usual proof is a round that a majority has seen. On a slow link a round can wait for seconds behind a large
//! entry, so a leader that lacks that proof pings its followers. Pings and their replies overtake the entries in a
//! link's queue.

use std::collections::BTreeSet;

use super::Effects;
use crate::mail::replication;
use crate::view::View;
use crate::{Level, MemberId, Message, Time};

/// A leader steps down after this many election timeouts in which no round has reached a majority, even if a majority
/// replies to its pings. Such a leader is alive, but can commit nothing.
const PINGS_ALONE_TIMEOUTS: u32 = 10;

#[derive(Debug)]
pub(super) struct QuorumCheck {
    /// When the leader last learnt that a majority had seen a round.
    confirmed: Time,
    /// When the leader last heard from a majority, through a round or through replies to pings.
    heard: Time,
    next_ping: Time,
    /// The followers that have replied to a ping since the leader last heard from a majority.
    answered: BTreeSet<MemberId>,
    /// Whether a majority has been heard recently, as last reported to Replication. Replication stops the lease clock
    /// while this is false.
    has_quorum: bool,
}

impl QuorumCheck {
    pub fn new(now: Time, view: &View) -> Self {
        let next_ping = first_ping(now, view);
        Self { confirmed: now, heard: now, next_ping, answered: BTreeSet::new(), has_quorum: true }
    }

    /// Notes that a majority has seen a round.
    pub fn on_round_confirmed(&mut self, now: Time, view: &View, out: &mut Effects) {
        self.confirmed = now;
        self.on_majority(now, view, out);
    }

    /// Notes that a follower has answered a ping, and is in this leader's term.
    pub fn on_answer(&mut self, now: Time, from: MemberId, view: &View, out: &mut Effects) {
        if view.membership.counts_in_majority(from) {
            self.answered.insert(from);
        }
        if view.membership.is_majority(|id| id == view.me || self.answered.contains(&id)) {
            self.on_majority(now, view, out);
        }
    }

    fn on_majority(&mut self, now: Time, view: &View, out: &mut Effects) {
        (self.heard, self.next_ping) = (now, first_ping(now, view));
        self.answered.clear();
        self.report_quorum(true, view, out);
    }

    /// Tells Replication whether the leader has a quorum, if that has changed.
    fn report_quorum(&mut self, has_quorum: bool, view: &View, out: &mut Effects) {
        if std::mem::replace(&mut self.has_quorum, has_quorum) != has_quorum {
            out.replication(replication::Input::Quorum(view.leadership.term, has_quorum));
        }
    }

    /// When the leader reports that it lacks a quorum, unless it hears from a majority first.
    fn quorum_lost_at(&self, view: &View) -> Time {
        self.heard + view.settings.election_timeout * 4 / 5
    }

    /// When the leader must step down, unless it hears from a majority first. The leader waits for two election
    /// timeouts, which is longer than a follower's shortest wait, because its proof of a majority needs a whole round
    /// trip.
    pub fn expires(&self, view: &View) -> Time {
        let timeout = view.settings.election_timeout;
        (self.heard + timeout * 2).min(self.confirmed + timeout * PINGS_ALONE_TIMEOUTS)
    }

    /// When the next ping, the report of a lost quorum, or the step down is due.
    pub fn due(&self, view: &View) -> Time {
        let due = self.next_ping.min(self.expires(view));
        if self.has_quorum { due.min(self.quorum_lost_at(view)) } else { due }
    }

    /// Pings the voters that have not answered, and reports a lost quorum, if the time for either has come.
    pub fn tick(&mut self, now: Time, view: &View, out: &mut Effects) {
        if now >= self.next_ping {
            self.next_ping = now + view.settings.heartbeat;
            if view.membership.level() >= Level::RELEASE_0_6 {
                let unheard = view.membership.voters().filter(|id| *id != view.me && !self.answered.contains(id));
                out.send_all(unheard.collect(), Message::Ping(view.leadership.term));
            }
        }
        if now >= self.quorum_lost_at(view) {
            self.report_quorum(false, view, out);
        }
    }
}

/// When the leader starts to ping, if it last heard from a majority at `heard`. Commit probes the followers a little
/// earlier, after half an election timeout, and their replies usually make the pings unnecessary.
fn first_ping(heard: Time, view: &View) -> Time {
    heard + view.settings.election_timeout * 3 / 5
}
