//! Two processes that run as one member. A peer that meets both keeps the one at the better [`Place`].

use std::cmp::Ordering;
use std::sync::Arc;

use protocol::Place;

use crate::link::Link;
use crate::mesh::Slot;
use crate::network::Shared;
use crate::refusal::{REFUSED, Refusal, TWIN};

/// Returns whether the newcomer may become the member's link. If not, its connection is closed.
/// A twin is told to stop only by a member that is `informed`: one with an older roster may go by an old address.
pub(crate) async fn settle(shared: &Shared, slot: &Slot, newcomer: &Arc<Link>, informed: bool) -> bool {
    let Some(link) = slot.link() else { return true };
    if link.greeting.process == newcomer.greeting.process {
        link.set_place(link.place().max(newcomer.place()));
        return true;
    }
    // A member that restarts looks the same at first, but its old link is dead.
    let (old, new) = (link.connection.remote_address(), newcomer.connection.remote_address());
    if old == new || !link.answers(shared.link_timeout).await {
        return true;
    }
    let order = newcomer.place().cmp(&link.place());
    let (kept, turned_away) = if order == Ordering::Greater { (newcomer, &link) } else { (&link, newcomer) };
    let address = |link: &Link| link.connection.remote_address();
    let words = format!("{} runs at {}, and a twin of it at {}", slot.name, address(kept), address(turned_away));
    let certain = informed && order != Ordering::Equal && kept.place() == Place::Recorded;
    turned_away.connection.close(if certain { TWIN } else { REFUSED }, words.as_bytes());
    if shared.count(Refusal::TWIN) {
        tracing::warn!("{words}; the twin is refused, and should be stopped");
    }
    if kept.place() != Place::Recorded {
        // Behind a NAT only a dial shows which of the two has the address on record.
        slot.contest();
    }
    order == Ordering::Greater
}
