//! The leader's queue of membership changes.
//!
//! As in Raft, the leader makes one change at a time. In addition, before a change that affects who may vote or lead,
//! it checks that the members which are up could commit the change and elect a leader afterwards.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{LeaderState, Level, Registration};
use crate::{Change, ChangeError, Index, MemberId, Membership, Priority, RequestId, Role, Round, Session, Time};

/// At most this many requests for membership changes wait at the leader. The leader ignores a further request without
/// recording its id, so the request is still accepted when its member sends it again.
const MAX_REQUESTS: usize = 16;

/// The client request that asked for a change, or `None` for a change that the leader makes by itself.
pub(crate) type Requester = Option<(Session, RequestId)>;

/// A change that the leader holds back while it finds out which members are up.
#[derive(Debug)]
struct LivenessCheck {
    requester: Requester,
    /// The membership after the change.
    next: Membership,
    /// The member that the change makes a voter, if there is one. That member must be among those that answer.
    promoted: Option<MemberId>,
    /// The commit index when the check began. A reply counts only if its sender holds the log up to this index.
    commit: Index,
    /// The first round that starts after the check began. A reply counts only if its sender has seen this round,
    /// because an older reply may come from a member that has died since.
    round: Round,
    /// The members whose replies count so far, including the leader.
    answered: BTreeSet<MemberId>,
    /// The change is refused if too few members have answered by this time.
    until: Time,
}

/// What the leader must do next for a membership change.
pub(crate) enum Decision {
    /// Start a round, so that new replies can be told from older ones.
    StartRound,
    /// Send a direct heartbeat to each of these members, which have not answered yet.
    Probe(Vec<MemberId>),
    /// Append an entry with the new membership, or with the reason why the change is refused.
    Append(Requester, Result<Membership, ChangeError>),
    /// Hand over the leadership, because the change removes the leader itself. The member that forwarded the request
    /// then sends it again, to the new leader.
    HandOver(Requester),
}

/// The membership changes that wait at the leader.
#[derive(Debug, Default)]
pub(crate) struct MembershipChanges {
    /// The changes that clients have asked for, the oldest first.
    requests: VecDeque<(Session, RequestId, Change)>,
    /// The latest request of each member that wants its data folder registered, or wants to be promoted from joining.
    registrations: BTreeMap<MemberId, Registration>,
    /// The members with a log regression: they hold fewer entries than they have acknowledged.
    regressed: BTreeSet<MemberId>,
    /// The change for which the leader is waiting for replies, if there is one.
    check: Option<LivenessCheck>,
    /// When to send direct heartbeats to the members that have not answered.
    next_probe: Time,
}

fn may_lead(members: &Membership, id: MemberId) -> bool {
    members.priority(id) != Priority::NEVER
}

impl MembershipChanges {
    /// Whether another client request fits into the queue.
    pub fn can_take_request(&self) -> bool {
        self.requests.len() < MAX_REQUESTS
    }

    pub fn on_request(&mut self, session: Session, request_id: RequestId, change: Change) {
        self.requests.push_back((session, request_id, change));
    }

    /// Queues a member's request to be registered or promoted, unless the membership does not list that member. A
    /// follower sends the request from `Follower::register`, once it has caught up.
    pub fn on_registration(&mut self, from: MemberId, registration: Registration, leader: LeaderState) {
        if leader.membership.member(from).is_some() {
            self.registrations.insert(from, registration);
        }
    }

    pub fn on_regression(&mut self, member: MemberId) {
        self.regressed.insert(member);
    }

    /// Notes that the leader has started a round. If the pending change was waiting for that round, the members are
    /// sent direct heartbeats at once, to find out which are up.
    pub fn on_round(&mut self, now: Time, round: Round) {
        if self.check.as_ref().is_some_and(|check| check.round == round) {
            self.next_probe = now;
        }
    }

    /// Notes a follower's acknowledgement: it has synced the log up to `index`, and has seen `round`.
    pub fn on_answer(&mut self, from: MemberId, index: Index, round: Round) {
        if let Some(check) = self.check.as_mut().filter(|check| index >= check.commit && round >= check.round) {
            check.answered.insert(from);
        }
    }

    /// The membership that the leader will append if enough members answer.
    pub fn pending_membership(&self) -> Option<&Membership> {
        self.check.as_ref().map(|check| &check.next)
    }

    /// When [`Self::decide`] must next be called, if a change is waiting for replies.
    pub fn due(&self) -> Option<Time> {
        self.check.as_ref().map(|check| check.until.min(self.next_probe))
    }

    /// Returns what the leader must do next, if anything. `round` is the last round that the leader has started.
    ///
    /// Call this only when the newest membership and an entry of the leader's own term are both committed. Raft's
    /// single-server changes are safe only under those two conditions.
    pub fn decide(&mut self, round: Round, leader: LeaderState) -> Option<Decision> {
        if self.check.is_some() {
            return self.finish_check(leader);
        }
        let current = leader.membership;
        if let Some(next) = self.register_new_folders(current) {
            return Some(Decision::Append(None, Ok(next)));
        }
        let (requester, next) = match self.requests.pop_front() {
            Some((session, request_id, change)) => match change.applied_to(current) {
                Ok(next) => (Some((session, request_id)), next),
                Err(error) => return Some(Decision::Append(Some((session, request_id)), Err(error))),
            },
            None => {
                let unregistered = self.unregister_next_regressed(current);
                (None, unregistered.or_else(|| self.next_registration_change(current, leader.me))?)
            }
        };
        let promoted = next.voters().find(|&id| !current.is_voter(id));
        let (answered, until) = (BTreeSet::from([leader.me]), leader.now + leader.settings.election_timeout);
        // If the change affects neither whose vote counts nor who may lead, the leader need not check who is up: the
        // change can be committed whenever any other entry can.
        let keeps_rights = |id| {
            next.counts_in_majority(id) == current.counts_in_majority(id)
                && may_lead(&next, id) == may_lead(current, id)
        };
        if next.voters().eq(current.voters()) && next.voters().all(keeps_rights) {
            return Some(Decision::Append(requester, Ok(next)));
        }
        let (commit, round) = (leader.commit, round.next());
        self.check = Some(LivenessCheck { requester, next, promoted, commit, round, answered, until });
        self.next_probe = until;
        self.finish_check(leader).or(Some(Decision::StartRound))
    }

    /// Returns a membership that registers the data folder of each requesting member that has none registered, and that
    /// updates client URLs and capacities. Doing all of that in one entry is safe because the set of voters stays the same, so any two
    /// majorities still overlap. Requests that need a further change stay in the queue.
    fn register_new_folders(&mut self, current: &Membership) -> Option<Membership> {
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
            if current.level() >= Level::RELEASE_0_6 {
                member.capacity = registration.capacity;
            }
            member.role == Role::Joining
        });
        (next != *current).then_some(next)
    }

    /// Returns a membership that unregisters the data folder of the next member with a log regression. A member that
    /// has lost acknowledged entries may have lost votes too. It gets its vote back in the same way as a member with a
    /// new folder.
    fn unregister_next_regressed(&mut self, current: &Membership) -> Option<Membership> {
        let (id, mut next) = (self.regressed.pop_first()?, current.clone());
        next.member_mut(id)?.folder.take()?;
        Some(next)
    }

    /// Promotes a joining member, or starts to replace a member's data folder. Returns the membership that does so for
    /// the next request that [`Self::register_new_folders`] has left in the queue. Offers of a feature level and
    /// reports after a restart never enter that queue.
    ///
    /// If the request names the registered folder, it *asks for promotion*, and the joining member becomes a voter. The
    /// follower itself decides that it has caught up, in `Follower::on_append` (`replication/follower.rs`).
    /// [`Self::decide`] then waits for that follower to acknowledge the commit index.
    ///
    /// If the request names another folder, it asks to *register a folder*, and this change only unregisters the old
    /// one. The new folder is registered only after this change has been committed without that member's help, because
    /// a vote from the old folder may still be on its way to a candidate.
    fn next_registration_change(&mut self, current: &Membership, me: MemberId) -> Option<Membership> {
        self.registrations.remove(&me);
        let (id, registration) = self.registrations.pop_first()?;
        let mut next = current.clone();
        let member = next.member_mut(id)?;
        if member.folder == Some(registration.folder) {
            member.role = Role::Voter;
        } else if registration.matched >= current.index() {
            member.folder = None;
        } else {
            // The sender does not hold the current membership. Its request may be a late message from an older folder,
            // which the registered folder has replaced.
            return None;
        }
        Some(next)
    }

    /// Decides the pending change once enough members have replied, or once its time is up. Until then, asks the leader
    /// to send the silent members a direct heartbeat once in each heartbeat interval.
    fn finish_check(&mut self, leader: LeaderState) -> Option<Decision> {
        let check = self.check.as_ref()?;
        let outcome = if check.promoted.is_some_and(|id| !check.answered.contains(&id)) {
            Err(ChangeError::NotCaughtUp)
        } else if !check.next.is_majority(|id| check.answered.contains(&id)) {
            Err(ChangeError::WouldLoseQuorum)
        } else if !check.answered.iter().any(|&id| may_lead(&check.next, id)) {
            // A member that may lead must have answered. A silent one may have lost its disk although its folder is
            // still registered, and only a leader could register its new folder.
            Err(ChangeError::NoneElectable)
        } else {
            Ok(())
        };
        if outcome.is_err() && leader.now < check.until {
            let silent = check.next.voters().filter(|id| !check.answered.contains(id));
            return (leader.now >= self.next_probe).then(|| {
                self.next_probe = leader.now + leader.settings.heartbeat;
                Decision::Probe(silent.collect())
            });
        }
        let LivenessCheck { requester, next, .. } = self.check.take()?;
        match outcome {
            Ok(()) if next.member(leader.me).is_none() => Some(Decision::HandOver(requester)),
            // A refusal is appended only for a client. A member whose registration has failed asks again by itself.
            Err(_) if requester.is_none() => None,
            _ => Some(Decision::Append(requester, outcome.map(|()| next))),
        }
    }
}
