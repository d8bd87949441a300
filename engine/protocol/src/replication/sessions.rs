//! Remembers which commands a leader has taken in its term, so that a repeated one is appended once.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::message::Renewed;
use crate::{MemberId, Session, Ticket};

/// Forgetting a session could append a command twice, so a leader that has met this many ends its term.
const MAX_SESSIONS: usize = 16_384;
const MAX_OPEN_TICKETS: usize = 1 << 20;
const MAX_RENEWALS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Sessions {
    seen: BTreeMap<Session, Seen>,
    /// The last answers to renewals. If one is lost its member repeats the renewal, and gets the answer again.
    renewals: VecDeque<Renewed>,
}

#[derive(Debug)]
pub(super) struct Seen {
    member: MemberId,
    floor: Ticket,
    tickets: BTreeSet<Ticket>,
}

impl Sessions {
    /// `None` when there is no room for another session.
    pub fn open(&mut self, session: Session, member: MemberId, floor: Ticket) -> Option<&mut Seen> {
        if self.seen.len() >= MAX_SESSIONS && !self.seen.contains_key(&session) {
            return None;
        }
        let seen = self.seen.entry(session).or_insert_with(|| Seen { member, floor, tickets: BTreeSet::new() });
        if floor > seen.floor {
            seen.floor = floor;
            seen.tickets = seen.tickets.split_off(&floor);
        }
        Some(seen)
    }

    /// Only for a ticket that was neither appended nor refused.
    pub fn forget(&mut self, session: Session, ticket: Ticket) {
        if let Some(seen) = self.seen.get_mut(&session) {
            seen.tickets.remove(&ticket);
        }
    }

    pub fn remember(&mut self, renewed: Renewed) {
        if self.renewals.len() == MAX_RENEWALS {
            self.renewals.pop_front();
        }
        self.renewals.push_back(renewed);
    }

    pub fn renewed(&self, session: Session, ticket: Ticket) -> Option<&Renewed> {
        self.renewals.iter().find(|renewed| (renewed.session, renewed.ticket) == (session, ticket))
    }

    pub fn members(&self) -> impl Iterator<Item = MemberId> {
        self.seen.values().map(|seen| seen.member)
    }

    pub fn member(&self, session: Session) -> Option<MemberId> {
        self.seen.get(&session).map(|seen| seen.member)
    }
}

impl Seen {
    pub fn lacks(&self, ticket: Ticket) -> bool {
        ticket >= self.floor && !self.tickets.contains(&ticket)
    }

    /// True at most once for each ticket.
    pub fn is_new(&mut self, ticket: Ticket) -> bool {
        ticket >= self.floor && self.tickets.len() < MAX_OPEN_TICKETS && self.tickets.insert(ticket)
    }
}
