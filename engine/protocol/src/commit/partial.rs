//! Partial counts: the leader counts the members near it, and the head of another zone adds its own.
//!
//! A client in that zone is then answered without a second crossing to the leader and back. `docs/internals/tree.md` says why
//! that is safe.

use std::collections::VecDeque;

use super::Effects;
use super::ProgressVector;
use crate::mail::relay;
use crate::message::{CommitNotice, PartialCount, Read};
use crate::view::View;
use crate::{Index, MemberId, Message, Round, Time};

/// Past this many the oldest is dropped, and its clients get the leader's own answer.
const MAX_COUNTS: usize = 64;

fn push_bounded<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.len() == MAX_COUNTS {
        queue.pop_front();
    }
    queue.push_back(item);
}

fn has_reached(progress_vector: &ProgressVector, member: MemberId, count: &PartialCount) -> bool {
    let (index, round) = progress_vector.of(member);
    index >= count.index && round >= count.round
}

#[derive(Debug)]
struct Unsent {
    /// A member of the zone that it is for.
    zone_of: MemberId,
    count: PartialCount,
    /// Until then it waits for every voter of the leader's zone, so that the other zone can do without some of its own.
    wait_until: Option<Time>,
}

/// The leader's side.
#[derive(Debug, Default)]
pub(super) struct LeaderCounts {
    unsent: VecDeque<Unsent>,
    released: Index,
}

impl LeaderCounts {
    /// The highest index that another member may have found committed by itself.
    pub fn released(&self) -> Index {
        self.released
    }

    /// A round has carried the log up to `index`. Each of the `waiting` members has a write in it, or a read for which
    /// it is the barrier.
    pub fn on_round(
        &mut self,
        now: Time,
        (index, round): (Index, Round),
        waiting: impl Iterator<Item = (MemberId, Option<Read>)>,
        view: &View,
    ) {
        for (member, read) in waiting.filter(|&(member, _)| !view.membership.share_zone(view.me, member)) {
            let suits =
                |unsent: &Unsent| unsent.count.round == round && view.membership.share_zone(unsent.zone_of, member);
            if !self.unsent.iter().any(suits) {
                let count = PartialCount::new(view.leadership.term, view.membership.index(), index, round);
                let wait_until = Some(now + view.settings.heartbeat / 20);
                push_bounded(&mut self.unsent, Unsent { zone_of: member, count, wait_until });
            }
            let Some(Unsent { count, .. }) = self.unsent.iter_mut().rfind(|unsent| suits(unsent)) else { continue };
            match read {
                Some(read) => count.reads.push((member, read)),
                None => count.writers.insert(member),
            }
        }
    }

    pub fn due(&self) -> Option<Time> {
        self.unsent.iter().filter_map(|unsent| unsent.wait_until).min()
    }

    /// Sends each count that its zone could now finish. The leader has `leader_quorum` its own count that far.
    pub fn send(
        &mut self,
        now: Time,
        progress_vector: &ProgressVector,
        leader_quorum: (Index, Round),
        view: &View,
        out: &mut Effects,
    ) {
        let members = &view.membership;
        self.unsent.retain_mut(|Unsent { zone_of, count, wait_until }| {
            // Only the leader counts while the membership changes.
            let is_steady = count.membership == members.index() && count.membership <= leader_quorum.0;
            if !is_steady || (count.index <= leader_quorum.0 && count.round <= leader_quorum.1) {
                return false;
            }
            wait_until.take_if(|until| *until <= now);
            let holds = |id| has_reached(progress_vector, id, count);
            let mut near = members.voters().filter(|&id| members.counts(id) && members.share_zone(id, view.me));
            let is_ready = (wait_until.is_none() || near.all(holds))
                && members.is_majority(|id| holds(id) || members.share_zone(id, *zone_of));
            if is_ready {
                self.released = self.released.max(count.index);
                let holders = members.voters().filter(|&id| holds(id)).collect();
                let message = Message::PartialCount(Box::new(PartialCount { holders, ..count.clone() }));
                out.relay(relay::Input::SendToHead { zone_of: *zone_of, message });
            }
            !is_ready
        });
    }
}

/// The side of a zone's head.
#[derive(Debug, Default)]
pub(super) struct HeadCounts {
    counts: VecDeque<PartialCount>,
    /// This member's own progress and that reported from below, under the present membership.
    pub progress_vector: ProgressVector,
}

impl HeadCounts {
    pub fn on_count(&mut self, count: PartialCount) {
        push_bounded(&mut self.counts, count);
    }

    /// Answers the members that wait for a count that has reached a majority. Returns the highest such index.
    pub fn finish(&mut self, matched: Index, view: &View, out: &mut Effects) -> Index {
        let (term, members, mut commit) = (view.leadership.term, &view.membership, Index(0));
        self.counts.retain(|count| {
            // A log that is matched this far has the leader's own membership at that index.
            let is_finished = count.index <= matched
                && count.membership == members.index()
                && members
                    .is_majority(|id| count.holders.contains(id) || has_reached(&self.progress_vector, id, count));
            if is_finished {
                commit = commit.max(count.index);
                let writers: Vec<_> = members.others(view.me).filter(|&id| count.writers.contains(id)).collect();
                if !writers.is_empty() {
                    out.send_all(writers, Message::Committed(CommitNotice { term, commit: count.index }));
                }
                count.reads.iter().for_each(|&(member, read)| out.send(member, Message::ReadReply(read, count.index)));
            }
            !is_finished
        });
        commit
    }
}
