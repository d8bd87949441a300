//! Remembers which commands a leader has taken in its term, so that a repeated one is appended once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::message::Renewed;
use crate::{MemberId, RequestId, Session};

/// Forgetting a session could append a command twice, so a leader that has met this many ends its term.
const MAX_SESSIONS: usize = 16_384;
const MAX_OPEN_REQUESTS: usize = 1 << 20;
const MAX_RENEWALS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Sessions {
    seen: BTreeMap<Session, SessionState>,
    /// The last answers to renewals. If one is lost its member repeats the renewal, and gets the answer again.
    renewals: VecDeque<Renewed>,
}

#[derive(Debug)]
pub(super) struct SessionState {
    member: MemberId,
    floor: RequestId,
    request_ids: BTreeSet<RequestId>,
}

impl Sessions {
    /// `None` when there is no room for another session.
    pub fn open(&mut self, session: Session, member: MemberId, floor: RequestId) -> Option<&mut SessionState> {
        if self.seen.len() >= MAX_SESSIONS && !self.seen.contains_key(&session) {
            return None;
        }
        let seen = self.seen.entry(session).or_insert_with(|| SessionState { member, floor, request_ids: BTreeSet::new() });
        if floor > seen.floor {
            seen.floor = floor;
            seen.request_ids = seen.request_ids.split_off(&floor);
        }
        Some(seen)
    }

    /// Only for a ticket that was neither appended nor refused.
    pub fn forget(&mut self, session: Session, request_id: RequestId) {
        if let Some(seen) = self.seen.get_mut(&session) {
            seen.request_ids.remove(&request_id);
        }
    }

    pub fn remember(&mut self, renewed: Renewed) {
        if self.renewals.len() == MAX_RENEWALS {
            self.renewals.pop_front();
        }
        self.renewals.push_back(renewed);
    }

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
    pub fn lacks(&self, request_id: RequestId) -> bool {
        request_id >= self.floor && !self.request_ids.contains(&request_id)
    }

    /// True at most once for each ticket.
    pub fn is_new(&mut self, request_id: RequestId) -> bool {
        request_id >= self.floor && self.request_ids.len() < MAX_OPEN_REQUESTS && self.request_ids.insert(request_id)
    }
}
