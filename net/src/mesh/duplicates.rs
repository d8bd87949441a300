//! Two processes that run as one member. A peer that meets both keeps one, by a [`Ruling`].

use std::sync::Arc;

use protocol::handshake::{Place, Ruling};
use quinn::ConnectionError;

use crate::link::Link;
use crate::mesh::network::Shared;
use crate::mesh::slot::Slot;
use crate::refusal::{REFUSED, Refusal, TWIN};

/// Returns whether the newcomer may become the member's link. If not, its connection is closed.
pub(crate) async fn settle(shared: &Shared, slot: &Slot, newcomer: &Arc<Link>, informed: bool) -> bool {
    let Some(link) = slot.link() else { return true };
    if link.greeting.run == newcomer.greeting.run {
        link.set_place(link.place().max(newcomer.place()));
        return true;
    }
    // A member that restarts looks the same at first, but its old link is dead.
    let (old, new) = (link.connection.remote_address(), newcomer.connection.remote_address());
    if old == new || !link.answers(shared.link_timeout).await {
        return true;
    }
    let copies = link.greeting.folder == newcomer.greeting.folder;
    let Ruling { takes_newcomer, stops_twin } = Ruling::between(link.place(), newcomer.place(), copies, informed);
    let (kept, turned_away) = if takes_newcomer { (newcomer, &link) } else { (&link, newcomer) };
    let address = |link: &Link| link.connection.remote_address();
    let words = format!("{} runs at {}, and a twin of it at {}", slot.name, address(kept), address(turned_away));
    turned_away.connection.close(if stops_twin { TWIN } else { REFUSED }, words.as_bytes());
    if shared.count(Refusal::TWIN) {
        tracing::warn!("{words}; the second is refused. Stop one of the two");
    }
    if link.place().max(newcomer.place()) == Place::Elsewhere {
        // Behind a NAT only a dial shows which of the two has the address on record.
        slot.contest();
    }
    takes_newcomer
}

/// Passes on a peer's word that this process is a twin. If the whole cluster has been moved by copying, that peer is
/// itself an old machine, so a member that knows of a move only raises the alarm.
pub(crate) fn heed(shared: &Shared, cause: &ConnectionError) {
    if let ConnectionError::ApplicationClosed(close) = cause
        && close.error_code == TWIN
    {
        if shared.count(Refusal::TWIN) {
            tracing::error!("a peer says: {:?}", String::from_utf8_lossy(&close.reason));
        }
        if !shared.knows_of_move() {
            shared.sink.twin();
        }
    }
}
