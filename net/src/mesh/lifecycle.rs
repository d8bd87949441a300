//! The life of a link after its handshake: it is put into its peer's slot, runs, and is taken out when it ends.

use std::sync::Arc;

use protocol::handshake::AddressKind;
use quinn::ConnectionError;

use super::duplicates;
use super::slot::{NO_LONGER_A_PEER, Slot};
use super::state::Mesh;
use crate::link::Link;
use crate::link::events::Event;
use crate::quic::congestion::round_trip;
use crate::refusal::{ADOPTED_INCARNATION, SHUTTING_DOWN};
use crate::token_clock;

/// Makes `link` the current link to its peer, and starts it. Any previous link to that peer is closed, without an
/// [`Event::Down`].
pub(crate) fn install(mesh: &Arc<Mesh>, slot: &Arc<Slot>, link: Arc<Link>) {
    let mut replaced = None;
    let installed = slot.state.send_if_modified(|state| {
        if !state.retired {
            replaced = state.link.replace(link.clone());
        }
        !state.retired
    });
    if !installed {
        return link.close(NO_LONGER_A_PEER);
    }
    if let Some(replaced) = replaced {
        replaced.close("replaced by a newer link");
    }
    tracing::debug!(peer = slot.name, "link up: the handshake with the peer has succeeded");
    if link.address_kind() == AddressKind::Configured {
        let (name, found) = (&slot.name, link.connection.remote_address());
        tracing::warn!(
            "{name} was found at its address in this member's config file, and not at its registered address; if it \
             has moved, run `epiraft member update {name} --address {found}`"
        );
    }
    let (peer, process) = (slot.id, &link.process);
    mesh.events.send(Event::PeerRelease { peer, release: process.release.clone(), offered: process.offered });
    mesh.events.send(Event::Up { peer, round_trip: round_trip(&link.connection) });
    if slot.last_run_id.lock().replace(process.run_id).is_some_and(|earlier| earlier != process.run_id) {
        mesh.events.send(Event::ProcessEnded { peer });
    }
    tokio::spawn(run(mesh.clone(), slot.clone(), link));
}

/// Runs a link until its connection closes. Then sends [`Event::Down`], unless another link has replaced this one.
async fn run(mesh: Arc<Mesh>, slot: Arc<Slot>, link: Arc<Link>) {
    let cause = tokio::select! {
        biased;
        cause = link.run() => cause,
        never = token_clock::answer(&mesh.token_clock, &slot.name, &link.connection) => never,
    };
    duplicates::on_connection_closed(&mesh, &cause);
    let was_current = slot.state.send_if_modified(|state| {
        let current = state.link.take_if(|current| Arc::ptr_eq(current, &link)).is_some();
        if current {
            state.ended_link = link.number.get().copied();
        }
        current
    });
    if !was_current {
        return;
    }
    let peer_said = |text: &str| matches!(&cause, ConnectionError::ApplicationClosed(close) if close.reason == text);
    if peer_said(SHUTTING_DOWN) {
        mesh.events.send(Event::ProcessEnded { peer: slot.id });
    }
    if !slot.state.borrow().retired {
        let why: &dyn std::fmt::Display = match cause {
            ConnectionError::LocallyClosed => {
                &"this member closed it, usually because the peer was silent or was refused"
            }
            _ if peer_said(ADOPTED_INCARNATION) => &"the peer has learned which cluster it is in, and will link again",
            _ => &cause,
        };
        tracing::info!(peer = slot.name, "link down: {why}");
    }
    mesh.events.send(Event::Down { peer: slot.id });
}
