//! Takes committed entries and snapshots into the state. It has no I/O, so a member and the simulator run the same code.

use kv::{Command, Outcome, Store};
use protocol::requests::Requests;
use protocol::{Body, Effect, Effects, Entry, Index, Position, Recovered, Ticket, audit};

/// A command that this version cannot read must not be skipped: the members would diverge.
#[derive(Debug, thiserror::Error)]
#[error("cannot apply entry {index}: {cause}")]
pub struct Unreadable {
    index: Index,
    cause: kv::Undecodable,
}

pub struct Applied<'a> {
    pub index: Index,
    pub entry: &'a Entry,
    /// That of the client that waits at this member for the entry.
    pub ticket: Option<Ticket>,
    /// That of a command. Without a ticket it lacks what only a client would want.
    pub outcome: Option<Outcome>,
}

/// What the host does beside the state.
pub trait Observer {
    /// The next entry may forget changes that watches have yet to read.
    fn before_compaction(&mut self, _store: &Store) {}

    fn applied(&mut self, _applied: Applied<'_>, _store: &Store) {}
}

impl Observer for () {}

fn one(
    store: &mut Store,
    (index, entry): (Index, &Entry),
    ticket: Option<Ticket>,
    observer: &mut impl Observer,
) -> Result<(), Unreadable> {
    let mut outcome = None;
    if let Body::Command(_, _, command) = &entry.body {
        if Command::is_compaction(command) {
            observer.before_compaction(store);
        }
        outcome = Some(store.apply_for(command, ticket.is_some()).map_err(|cause| Unreadable { index, cause })?);
    }
    observer.applied(Applied { index, entry, ticket, outcome }, store);
    Ok(())
}

/// Brings the state of a member's snapshot up to the commit index that its disk held.
pub fn replay(store: &mut Store, recovered: &Recovered, observer: &mut impl Observer) -> Result<(), Unreadable> {
    recovered.committed().try_for_each(|entry| one(store, entry, None, observer))
}

/// Carries out [`Effect::Apply`].
pub fn entries(
    store: &mut Store,
    requests: &mut Requests,
    (first, entries): (Index, &[Entry]),
    observer: &mut impl Observer,
    out: &mut Effects,
) -> Result<(), Unreadable> {
    for (offset, entry) in entries.iter().enumerate() {
        let index = first.plus(offset);
        one(store, (index, entry), requests.applied(index, entry, out), observer)?;
        if audit::is_checkpoint(index) || offset + 1 == entries.len() {
            out.push(Effect::Audit(audit::Input::Applied((index, store.hash()))));
        }
    }
    Ok(())
}

/// Carries out an [`Effect::Restore`] that is needed, and returns the state that it replaces.
pub fn restore(
    store: &mut Store,
    requests: &mut Requests,
    position: Position,
    state: Store,
    out: &mut Effects,
) -> Store {
    out.push(Effect::Audit(audit::Input::Applied((position.index, state.hash()))));
    requests.restored(position, out);
    std::mem::replace(store, state)
}
