//! Turns the kernel's "port unreachable" errors into hints that a peer's process has ended.

use std::sync::Arc;
use std::time::Duration;

use super::slot::is_same_address;
use super::state::Mesh;
use crate::link::Link;
use crate::link::events::Event;
use crate::quic::congestion::round_trip;
use crate::quic::socket::Socket;

/// How long to wait before trying again when the socket's queue of errors cannot be read.
const ERROR_PAUSE: Duration = Duration::from_millis(100);

/// Reads the socket's ICMP errors until the task is aborted. Sends [`Event::PortClosed`] for each "port unreachable"
/// error whose address is that of a linked peer.
pub(crate) async fn report(mesh: Arc<Mesh>, socket: Arc<Socket>) {
    loop {
        match socket.next_error().await {
            Ok(Some(closed)) => {
                let leads_there = |link: &Arc<Link>| is_same_address(link.connection.remote_address(), closed);
                let slot = mesh.find_slot(|slot| slot.link().as_ref().is_some_and(leads_there));
                if let Some(link) = slot.and_then(|slot| slot.link()) {
                    mesh.events.send(Event::PortClosed { peer: link.peer, round_trip: round_trip(&link.connection) });
                }
            }
            Ok(None) => {}
            Err(error) => {
                tracing::debug!("cannot read the queue of ICMP errors on the peer socket: {error}");
                tokio::time::sleep(ERROR_PAUSE).await;
            }
        }
        // A flood of errors must not keep other tasks from running.
        tokio::task::yield_now().await;
    }
}
