//! Handles the case of two processes that run as the same member. [`protocol::handshake::decide`] chooses which process
//! keeps its link. This file closes the connection to the other process, and also reacts when a peer reports that this
//! process is the duplicate.

use protocol::handshake::AddressKind;
use quinn::ConnectionError;

use super::slot::Slot;
use super::state::Mesh;
use crate::link::Link;
use crate::link::events::Event;
use crate::refusal::{DUPLICATE, REFUSED, Refusal};

/// Closes the connection to `rejected`, which runs as the same member as `kept`. With `must_stop`, the close code also
/// tells the rejected process to stop.
pub(crate) fn reject(mesh: &Mesh, slot: &Slot, kept: &Link, rejected: &Link, must_stop: bool) {
    let (name, kept_at, rejected_at) =
        (&slot.name, kept.connection.remote_address(), rejected.connection.remote_address());
    let wire_text = format!("{name} runs at {kept_at}, and a twin of it at {rejected_at}");
    rejected.connection.close(if must_stop { DUPLICATE } else { REFUSED }, wire_text.as_bytes());
    if mesh.events.count_refusal(Refusal::DUPLICATE) {
        tracing::warn!(
            "two processes run as member {name}: the one at {kept_at} keeps its link, and the duplicate (twin) at \
             {rejected_at} is refused. Unless the duplicate stops by itself, stop one of the two"
        );
    }
    if kept.address_kind().max(rejected.address_kind()) == AddressKind::Unknown {
        // One of the two processes connected from an unknown address, as happens behind a NAT. Dial the member's
        // registered address to find out which process answers there.
        slot.request_address_check();
    }
}

/// Sends [`Event::Duplicate`], which stops this process, if a peer has closed a connection because this process is a
/// duplicate.
///
/// There is one exception. If this member's config file gives any peer another address than the membership does, the
/// whole cluster may have been moved by copying its data folders, and the refusing peer may be one of the old machines.
/// The refusal is then only counted and logged, and this process keeps running.
pub(crate) fn on_connection_closed(mesh: &Mesh, cause: &ConnectionError) {
    if let ConnectionError::ApplicationClosed(close) = cause
        && close.error_code == DUPLICATE
    {
        let must_stop = mesh.find_slot(Slot::has_other_configured_address).is_none();
        if mesh.events.count_refusal(Refusal::DUPLICATE) {
            let outcome = if must_stop {
                "This process stops; before you start it again, stop the other one"
            } else {
                "This process keeps running, because the addresses in its [[peers]] suggest that the cluster has \
                 moved; stop one of the two"
            };
            tracing::error!(
                "a peer has refused this process as a duplicate, because another process runs as the same member. \
                 {outcome}. The peer reports: {:?}",
                String::from_utf8_lossy(&close.reason)
            );
        }
        if must_stop {
            mesh.events.send(Event::Duplicate);
        }
    }
}
