//! Remembers which requests the leader has received in its term, so that a request that is forwarded twice is appended
//! only once. A session is one run of the member that forwards the requests.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::message::Renewed;
use crate::{MemberId, RequestId, Session};

/// The most sessions that a leader tracks in one term. Forgetting a session could append a command twice, so the leader
/// steps down when it would need more.
const MAX_SESSIONS: usize = 16_384;
/// The most request ids that are remembered for one session. Further requests are ignored until the session's member
/// reports that it has finished with its oldest ones.
const MAX_OPEN_REQUESTS: usize = 1 << 20;
/// How many results of lease renewals are kept.
const MAX_RENEWALS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Sessions {
    seen: BTreeMap<Session, SessionState>,
    /// The results of the latest lease renewals. If a result is lost on the way, the member repeats the renewal and
    /// gets the stored result.
    renewals: VecDeque<Renewed>,
}

/// The requests that the leader has received from one session.
#[derive(Debug)]
pub(super) struct SessionState {
    member: MemberId,
    /// The member has finished with every request below this id, so the leader ignores those and need not remember
    /// them.
    oldest_open_id: RequestId,
    /// The ids at or above `oldest_open_id` that the leader has received.
    request_ids: BTreeSet<RequestId>,
}

impl Sessions {
    /// Returns the state of a session, which is created if necessary. The leader first forgets the session's request
    /// ids below `oldest_open_id`. Returns `None` if the session is new and [`MAX_SESSIONS`] is reached.
    pub fn open(&mut self, session: Session, member: MemberId, oldest_open_id: RequestId) -> Option<&mut SessionState> {
        if self.seen.len() >= MAX_SESSIONS && !self.seen.contains_key(&session) {
            return None;
        }
        let seen = self.seen.entry(session).or_insert_with(|| SessionState {
            member,
            oldest_open_id,
            request_ids: BTreeSet::new(),
        });
        if oldest_open_id > seen.oldest_open_id {
            seen.oldest_open_id = oldest_open_id;
            seen.request_ids = seen.request_ids.split_off(&oldest_open_id);
        }
        Some(seen)
    }

    /// Forgets a request id, so that a retry counts as new. Call it only for a request that was neither appended nor
    /// refused.
    pub fn forget(&mut self, session: Session, request_id: RequestId) {
        if let Some(seen) = self.seen.get_mut(&session) {
            seen.request_ids.remove(&request_id);
        }
    }

    /// Stores the result of a lease renewal, and drops the oldest result if there are too many.
    pub fn remember(&mut self, renewed: Renewed) {
        if self.renewals.len() == MAX_RENEWALS {
            self.renewals.pop_front();
        }
        self.renewals.push_back(renewed);
    }

    /// The stored result of a lease renewal, if it is still kept.
    pub fn renewed(&self, session: Session, request_id: RequestId) -> Option<&Renewed> {
        self.renewals.iter().find(|renewed| (renewed.session, renewed.request_id) == (session, request_id))
    }

    pub fn members(&self) -> impl Iterator<Item = MemberId> {
        self.seen.values().map(|seen| seen.member)
    }

    pub fn member(&self, session: Session) -> Option<MemberId> {
        self.seen.get(&session).map(|seen| seen.member)
    }
}

impl SessionState {
    /// Whether the request is still open at its member and has not reached this leader.
    pub fn lacks(&self, request_id: RequestId) -> bool {
        request_id >= self.oldest_open_id && !self.request_ids.contains(&request_id)
    }

    /// Records a request id, and returns whether the leader should handle the request. It returns true at most once for
    /// each id.
    pub fn is_new(&mut self, request_id: RequestId) -> bool {
        request_id >= self.oldest_open_id
            && self.request_ids.len() < MAX_OPEN_REQUESTS
            && self.request_ids.insert(request_id)
    }
}
