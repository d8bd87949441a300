//! Relay owns the round counter, the permutation, the tree and the map of links. It decides when a round starts, who gets
//! it next, and the way to a peer. Its rules are in [`protocol::relay`]; this is what it tells the operator.

use protocol::Event;
use protocol::relay::Relay;

use crate::host::shell::Hosted;
use crate::host::warnings::Warnings;
use crate::shared::state::Shared;

impl Hosted for Relay {
    fn report(event: Event, shared: &Shared, _: &mut Warnings) -> Option<Event> {
        match event {
            Event::Round => shared.metrics.rounds.inc(),
            Event::Repeat => shared.metrics.repeats.inc(),
            Event::Relayed => shared.metrics.messages_relayed.inc(),
            Event::TreeChanged => shared.metrics.tree_changes.inc(),
            Event::SlowRelay(member) => tracing::warn!(
                "{} has been answering rounds much more slowly than the other members, so it will no longer relay them; \
                 check its CPU, disk and network",
                shared.name(member)
            ),
            Event::Topology(topology) => drop(shared.topology.send_replace(topology)),
            other => return Some(other),
        }
        None
    }
}
