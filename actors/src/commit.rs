//! Commit owns the knowledge of who holds what. It decides the commit index, and when a read barrier is passed. Its rules
//! are in [`protocol::commit`]; this is what it tells the operator.

use protocol::Event;
use protocol::commit::Commit;

use crate::host::shell::Hosted;
use crate::host::warnings::Warnings;
use crate::shared::state::Shared;

impl Hosted for Commit {
    fn report(event: Event, shared: &Shared, _: &mut Warnings) -> Option<Event> {
        match event {
            Event::Lag(lags) => {
                for (member, lag) in lags {
                    shared.metrics.member_lag.with_label_values(&[shared.name(member)]).set(lag as i64);
                }
            }
            Event::LogRegressed { member, acknowledged, holds } => {
                shared.metrics.log_regressions.inc();
                tracing::warn!(
                    "{} acknowledged entry {acknowledged}, and now holds only {holds}: its data folder was put back, \
                     or its disk loses synced writes. It is being repaired, and has no vote meanwhile if the others \
                     are a majority without it",
                    shared.name(member)
                );
            }
            other => return Some(other),
        }
        None
    }
}
