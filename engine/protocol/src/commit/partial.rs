//! Partial counts, in which the leader counts the acknowledgements that it has, and the head of another zone adds those
//! of its own zone. The head is the member through which the tree enters that zone.
//!
//! A client in that zone then gets its response without a second round trip to the leader. Neither Raft nor the gossip
//! paper has this step. `docs/internals/tree.md` explains why it is safe.

use std::collections::VecDeque;

use super::{Effects, ProgressVector};
use crate::mail::relay;
use crate::message::{CommitNotice, PartialCount, Read};
use crate::view::View;
use crate::{Index, MemberId, Message, Round, Time};

/// The most partial counts that a member keeps. Beyond that it drops the oldest count, whose clients then wait for the
/// leader's own reply.
const MAX_COUNTS: usize = 64;

fn push_bounded<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.len() == MAX_COUNTS {
        queue.pop_front();
    }
    queue.push_back(item);
}

/// Whether `member` has synced the count's index and has seen the count's round.
fn has_reached(progress_vector: &ProgressVector, member: MemberId, count: &PartialCount) -> bool {
    let (index, round) = progress_vector.of(member);
    index >= count.index && round >= count.round
}

/// A partial count that the leader has begun but not yet sent.
#[derive(Debug)]
struct Unsent {
    /// Any member of the zone to which the count will be sent.
    zone_of: MemberId,
    count: PartialCount,
    /// Until this time, the leader holds the count back unless every voter of its own zone has acknowledged. The more
    /// acknowledgements the count holds, the more slow members the receiving zone can do without.
    wait_until: Option<Time>,
}

/// The partial counts that the leader is preparing.
#[derive(Debug, Default)]
pub(super) struct LeaderCounts {
    unsent: VecDeque<Unsent>,
    released: Index,
}

impl LeaderCounts {
    /// The highest index that the leader has sent in a partial count. The head of a zone may have committed up to this
    /// index without the leader knowing.
    pub fn released(&self) -> Index {
        self.released
    }

    /// Begins a partial count for each other zone in which a client waits for this round. The round has sent out the
    /// log up to `index`. A member in `waiting` comes with `None` if it has a write in the round, and otherwise with a
    /// read that may be served once a majority has seen the round.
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

    /// Sends each count that the acknowledgements of the receiving zone could now bring to a majority. `leader_quorum`
    /// is the leader's own commit index, and the last round that a majority has seen. A count is dropped if the leader
    /// has already reached a majority for it.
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
            // While the membership is changing, only the leader may count, so the partial count is dropped.
            let is_steady = count.membership == members.index() && count.membership <= leader_quorum.0;
            if !is_steady || (count.index <= leader_quorum.0 && count.round <= leader_quorum.1) {
                return false;
            }
            wait_until.take_if(|until| *until <= now);
            let holds = |id| has_reached(progress_vector, id, count);
            let mut near =
                members.voters().filter(|&id| members.counts_in_majority(id) && members.share_zone(id, view.me));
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

/// The partial counts that this member has received and not yet completed. It gets them as the head of its zone, which
/// is the member through which the tree enters the zone.
#[derive(Debug, Default)]
pub(super) struct HeadCounts {
    unfinished: VecDeque<PartialCount>,
    /// The progress of this member and of its subtree, as reported under the current membership.
    pub progress_vector: ProgressVector,
}

impl HeadCounts {
    pub fn on_count(&mut self, count: PartialCount) {
        push_bounded(&mut self.unfinished, count);
    }

    /// Completes each count that has reached a majority, and answers the members that wait for it. Returns the highest
    /// index that this commits, or zero. `matched` is how far this member's log is known to equal the leader's.
    pub fn finish(&mut self, matched: Index, view: &View, out: &mut Effects) -> Index {
        let (term, members, mut commit) = (view.leadership.term, &view.membership, Index(0));
        self.unfinished.retain(|count| {
            // Once the log matches the leader's up to the count's index, an equal membership index proves that both
            // members count with the same membership.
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
