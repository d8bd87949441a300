//! Accepts the connections that peers dial.

use std::sync::Arc;

use quinn::Incoming;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::connecting::{HANDSHAKE_LINK_TIMEOUTS, on_connection_lost, unless_reloaded};
use super::handshake;
use super::state::Mesh;
use crate::link::exchange::Failure;
use crate::quic::endpoint::{MAX_HANDSHAKES, Tls};
use crate::refusal::Refusal;

/// Accepts connections until the endpoint is closed, and runs each handshake in a task of its own.
pub(crate) async fn run(mesh: Arc<Mesh>) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    while let Some(incoming) = mesh.endpoint.accept().await {
        // Once half of the handshake permits are in use, a dialler must first prove its address with a QUIC retry, so
        // that packets with forged addresses cannot use up the rest.
        if handshakes.available_permits() < MAX_HANDSHAKES / 2 && !incoming.remote_address_validated() {
            let _ = incoming.retry();
        } else if let Ok(permit) = handshakes.clone().try_acquire_owned() {
            let mesh = mesh.clone();
            tokio::spawn(async move {
                // A timeout or a reload drops the unfinished connection, which closes it. The dialler then tries again.
                let admitted = unless_reloaded(&mesh, |tls| admit(&mesh, tls, incoming));
                let _ = timeout(mesh.link_timeout * HANDSHAKE_LINK_TIMEOUTS, admitted).await;
                drop(permit);
            });
        } else {
            mesh.events.report_refusal(incoming.remote_address(), Refusal::BUSY);
            incoming.refuse();
        }
    }
}

/// Runs TLS and then the members' handshake on one incoming connection.
async fn admit(mesh: &Arc<Mesh>, tls: Arc<Tls>, incoming: Incoming) {
    let address = incoming.remote_address();
    let cause = match async { incoming.accept_with(tls.accepting.clone())?.await }.await {
        Err(cause) => cause,
        Ok(connection) => match handshake::as_listener(mesh, &connection).await {
            Ok(()) => return,
            Err(Failure::Refused(refusal)) => return mesh.events.refuse(&connection, refusal),
            Err(Failure::Lost(cause)) => cause,
        },
    };
    if let Err(error) = on_connection_lost(mesh, address, cause) {
        tracing::debug!(%address, "an incoming peer connection failed: {error}");
    }
}
