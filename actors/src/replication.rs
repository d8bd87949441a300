//! Replication owns the log, and the membership in it. It appends, matches, cuts and repairs, and decides which snapshots
//! to take and send. Its rules are in [`protocol::replication`]; this is what it tells the operator.

use protocol::Event;
use protocol::replication::Replication;

use crate::host::shell::Hosted;
use crate::host::warnings::Warnings;
use crate::shared::state::Shared;

impl Hosted for Replication {
    fn report(event: Event, shared: &Shared, warnings: &mut Warnings) -> Option<Event> {
        let metrics = &shared.metrics;
        match event {
            Event::Repair => metrics.repairs.inc(),
            Event::Committed { entries, latency } => {
                (0..entries).for_each(|_| metrics.commit_latency.observe(latency.as_secs_f64()));
            }
            Event::NotListed => warnings.warn("a peer does not list this member; add it with `epiraft member add`"),
            Event::OtherIncarnation => {
                metrics.peer_refusals.with_label_values(&[net::OTHER_INCARNATION]).inc();
                shared.health.on_refusal(net::OTHER_INCARNATION);
                warnings.warn(
                    "what a peer holds is of another history, and is ignored: the cluster has been founded twice, or a \
                     disk has been put back. Save a backup of each side before you empty any data folder",
                );
            }
            other => return Some(other),
        }
        None
    }
}
