//! Membership changes on the leader. It makes one at a time, and only if the members that are up could commit it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{LeaderState, Registration};
use crate::{Change, ChangeError, Index, MemberId, Membership, Priority, RequestId, Role, Round, Session, Time};

/// Further requests are dropped unseen, and so are offered again.
const MAX_REQUESTS: usize = 16;

pub(crate) type Requester = Option<(Session, RequestId)>;

/// A change that waits to hear who is up.
#[derive(Debug)]
struct Inquiry {
    requester: Requester,
    next: Membership,
    /// A learner that is to get a vote must be among those who answer.
    promoted: Option<MemberId>,
    /// An answer counts if its sender holds what was committed when the inquiry began, and has seen a round that began
    /// later. An older answer may be the last word of a member that has died since.
    commit: Index,
    round: Round,
    answered: BTreeSet<MemberId>,
    until: Time,
}

pub(crate) enum Decision {
    /// Start a round, so that answers can be told from older ones.
    Inquire,
    /// Send these members a direct message.
    Sound(Vec<MemberId>),
    Append(Requester, Result<Membership, ChangeError>),
    /// The leader itself is to go. It hands over, and the request is offered again to its successor.
    HandOver(Requester),
}

#[derive(Debug, Default)]
pub(crate) struct MembershipChanges {
    requests: VecDeque<(Session, RequestId, Change)>,
    registrations: BTreeMap<MemberId, Registration>,
    /// Members that hold less than they have acknowledged.
    regressed: BTreeSet<MemberId>,
    inquiry: Option<Inquiry>,
    resound: Time,
}

fn may_lead(members: &Membership, id: MemberId) -> bool {
    members.priority(id) != Priority::NEVER
}

impl MembershipChanges {
    pub fn has_room(&self) -> bool {
        self.requests.len() < MAX_REQUESTS
    }

    pub fn on_request(&mut self, session: Session, request_id: RequestId, change: Change) {
        self.requests.push_back((session, request_id, change));
    }

    pub fn on_introduction(&mut self, from: MemberId, registration: Registration, leader: LeaderState) {
        if leader.membership.member(from).is_some() {
            self.registrations.insert(from, registration);
        }
    }

    pub fn on_regression(&mut self, member: MemberId) {
        self.regressed.insert(member);
    }

    pub fn on_round(&mut self, now: Time, round: Round) {
        if self.inquiry.as_ref().is_some_and(|inquiry| inquiry.round == round) {
            self.resound = now;
        }
    }

    pub fn on_answer(&mut self, from: MemberId, index: Index, round: Round) {
        if let Some(inquiry) = self.inquiry.as_mut().filter(|inquiry| index >= inquiry.commit && round >= inquiry.round)
        {
            inquiry.answered.insert(from);
        }
    }

    pub fn considered(&self) -> Option<&Membership> {
        self.inquiry.as_ref().map(|inquiry| &inquiry.next)
    }

    pub fn due(&self) -> Option<Time> {
        self.inquiry.as_ref().map(|inquiry| inquiry.until.min(self.resound))
    }

    /// The next thing to do. Call it only when the last membership and an entry of this term are committed.
    /// `round` is the last that the leader started.
    pub fn decide(&mut self, round: Round, leader: LeaderState) -> Option<Decision> {
        if self.inquiry.is_some() {
            return self.conclude(leader);
        }
        let current = leader.membership;
        if let Some(next) = self.record_introductions(current) {
            return Some(Decision::Append(None, Ok(next)));
        }
        let (requester, next) = match self.requests.pop_front() {
            Some((session, request_id, change)) => match change.applied_to(current) {
                Ok(next) => (Some((session, request_id)), next),
                Err(error) => return Some(Decision::Append(Some((session, request_id)), Err(error))),
            },
            None => (None, self.next_lapse(current).or_else(|| self.next_introduction(current, leader.me))?),
        };
        let promoted = next.voters().find(|&id| !current.is_voter(id));
        let (answered, until) = (BTreeSet::from([leader.me]), leader.now + leader.settings.election_timeout);
        // A change that leaves the same members counting needs no answers: it commits if anything does.
        let same = next.voters().eq(current.voters())
            && next
                .voters()
                .all(|id| next.counts(id) == current.counts(id) && may_lead(&next, id) == may_lead(current, id));
        if same {
            return Some(Decision::Append(requester, Ok(next)));
        }
        let (commit, round) = (leader.commit, round.next());
        self.inquiry = Some(Inquiry { requester, next, promoted, commit, round, answered, until });
        self.resound = until;
        self.conclude(leader).or(Some(Decision::Inquire))
    }

    /// Records a data folder for each member that has none on record, all in one entry. That is safe because the set of
    /// voters stays the same, so any two majorities still overlap.
    fn record_introductions(&mut self, current: &Membership) -> Option<Membership> {
        if self.registrations.is_empty() {
            return None;
        }
        let mut next = current.clone();
        self.registrations.retain(|&id, registration| {
            let Some(member) = next.member_mut(id) else { return false };
            if *member.folder.get_or_insert(registration.folder) != registration.folder {
                return true;
            }
            member.client_url.clone_from(&registration.client_url);
            member.role == Role::Joining
        });
        (next != *current).then_some(next)
    }

    /// Takes off the record the folder of a member that has lost acknowledged entries, and so perhaps votes too. The
    /// member gets its vote back in the same way as one with a new folder.
    fn next_lapse(&mut self, current: &Membership) -> Option<Membership> {
        let (id, mut next) = (self.regressed.pop_first()?, current.clone());
        next.member_mut(id)?.folder.take()?;
        Some(next)
    }

    /// Promotes a newcomer, or empties the place of a member that has lost its disk. The new disk is recorded only
    /// once that has committed without it: a vote of the old disk may still be on its way to a candidate.
    fn next_introduction(&mut self, current: &Membership, me: MemberId) -> Option<Membership> {
        self.registrations.remove(&me);
        let (id, registration) = self.registrations.pop_first()?;
        let mut next = current.clone();
        let member = next.member_mut(id)?;
        if member.folder == Some(registration.folder) {
            member.role = Role::Voter;
        } else if registration.matched >= current.index() {
            member.folder = None;
        } else {
            // It may be a late message from a folder that the one on record has replaced.
            return None;
        }
        Some(next)
    }

    fn conclude(&mut self, leader: LeaderState) -> Option<Decision> {
        let inquiry = self.inquiry.as_ref()?;
        let outcome = if inquiry.promoted.is_some_and(|id| !inquiry.answered.contains(&id)) {
            Err(ChangeError::NotCaughtUp)
        } else if !inquiry.next.is_majority(|id| inquiry.answered.contains(&id)) {
            Err(ChangeError::WouldLoseQuorum)
        } else if !inquiry.answered.iter().any(|&id| may_lead(&inquiry.next, id)) {
            // One that is on record but silent may have lost its disk, and only a leader could mend that.
            Err(ChangeError::NoneElectable)
        } else {
            Ok(())
        };
        if outcome.is_err() && leader.now < inquiry.until {
            let silent = inquiry.next.voters().filter(|id| !inquiry.answered.contains(id));
            return (leader.now >= self.resound).then(|| {
                self.resound = leader.now + leader.settings.heartbeat;
                Decision::Sound(silent.collect())
            });
        }
        let Inquiry { requester, next, .. } = self.inquiry.take()?;
        match outcome {
            Ok(()) if next.member(leader.me).is_none() => Some(Decision::HandOver(requester)),
            // A member introduces itself again; only a client needs to hear of a refusal.
            Err(_) if requester.is_none() => None,
            _ => Some(Decision::Append(requester, outcome.map(|()| next))),
        }
    }
}
