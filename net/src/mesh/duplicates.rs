//! Deals with two processes that run as one member. [`protocol::handshake::decide`] chooses which of them keeps its
//! link. This file closes the other's connection, and handles being told that this process is the duplicate.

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
             {rejected_at} is refused. Stop one of the two"
        );
    }
    if kept.address_kind().max(rejected.address_kind()) == AddressKind::Unknown {
        // Behind a NAT, only a dial shows which of the two processes has the registered address.
        slot.request_address_check();
    }
}

/// Sends [`Event::Duplicate`] if a peer has closed a connection because this process is a duplicate.
///
/// If the whole cluster has been moved by copying its data folders, then that peer is itself one of the old machines.
/// So a member whose config file shows that a peer has moved only counts and logs the refusal, and keeps running.
pub(crate) fn on_connection_closed(mesh: &Mesh, cause: &ConnectionError) {
    if let ConnectionError::ApplicationClosed(close) = cause
        && close.error_code == DUPLICATE
    {
        if mesh.events.count_refusal(Refusal::DUPLICATE) {
            tracing::error!(
                "a peer has refused this process as a duplicate, because another process runs as the same member; stop \
                 one of the two. The peer reports: {:?}",
                String::from_utf8_lossy(&close.reason)
            );
        }
        if mesh.find_slot(Slot::has_other_configured_address).is_none() {
            mesh.events.send(Event::Duplicate);
        }
    }
}
