//! Remembers which commands a leader has taken in its term, so that a repeated one is appended once.

use std::collections::{BTreeMap, BTreeSet};

use crate::{MemberId, Session, Ticket};

/// Forgetting a session could append a command twice, so a leader that has met this many ends its term.
const MAX_SESSIONS: usize = 16_384;
const MAX_OPEN_TICKETS: usize = 1 << 20;

#[derive(Debug, Default)]
pub(super) struct Sessions(BTreeMap<Session, Seen>);

#[derive(Debug)]
pub(super) struct Seen {
    member: MemberId,
    floor: Ticket,
    tickets: BTreeSet<Ticket>,
}

impl Sessions {
    /// `None` when there is no room for another session.
    pub fn open(&mut self, session: Session, member: MemberId, floor: Ticket) -> Option<&mut Seen> {
        if self.0.len() >= MAX_SESSIONS && !self.0.contains_key(&session) {
            return None;
        }
        let seen = self.0.entry(session).or_insert_with(|| Seen { member, floor, tickets: BTreeSet::new() });
        if floor > seen.floor {
            seen.floor = floor;
            seen.tickets = seen.tickets.split_off(&floor);
        }
        Some(seen)
    }

    /// Only for a ticket that was neither appended nor refused.
    pub fn forget(&mut self, session: Session, ticket: Ticket) {
        if let Some(seen) = self.0.get_mut(&session) {
            seen.tickets.remove(&ticket);
        }
    }

    pub fn members(&self) -> impl Iterator<Item = MemberId> {
        self.0.values().map(|seen| seen.member)
    }

    pub fn member(&self, session: Session) -> Option<MemberId> {
        self.0.get(&session).map(|seen| seen.member)
    }
}

impl Seen {
    /// True at most once for each ticket.
    pub fn is_new(&mut self, ticket: Ticket) -> bool {
        ticket >= self.floor && self.tickets.len() < MAX_OPEN_TICKETS && self.tickets.insert(ticket)
    }
}
