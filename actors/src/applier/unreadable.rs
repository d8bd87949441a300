//! What the applier does when an entry needs a stored value that cannot be read. It must not skip the entry or guess its
//! outcome, so it waits until the disk answers, or until the saver has repaired the value with a peer's copy.

use std::time::{Duration, Instant};

use apply::Unreadable;
use protocol::election::{self, Successor};
use storage::Folder;

use crate::host::effect_runner::EffectRunner;
use crate::shared::process::fatal;
use crate::shared::warnings::WarningLimiter;

const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// How often the applier looks for another way out while it waits.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

/// Calls `apply` until it succeeds, or ends the process.
pub fn until_applied<T>(
    runner: &EffectRunner,
    folder: &mut Folder,
    mut apply: impl FnMut() -> Result<T, Unreadable>,
) -> T {
    let (mut times, mut warnings) = (None, WarningLimiter::default());
    loop {
        let error = match apply() {
            Ok(applied) => return applied,
            Err(error @ Unreadable::Command(..)) => fatal(format_args!("{error}")),
            Err(error) => error,
        };
        warnings.warn(format!(
            "{error}. This member applies nothing until it has read the value or repaired it from a peer. Without a \
             peer, only restoring a backup helps"
        ));
        let (since, reviewed) = times.get_or_insert_with(|| (Instant::now(), Instant::now()));
        if reviewed.elapsed() >= REVIEW_INTERVAL {
            *reviewed = Instant::now();
            review(&error, since.elapsed(), runner, folder);
        }
        std::thread::sleep(RETRY_INTERVAL);
    }
}

/// Lets another member lead, or ends the process if a restart gets this member past the entry.
fn review(error: &Unreadable, waited: Duration, runner: &EffectRunner, folder: &mut Folder) {
    let (shared, me) = (&runner.shared, runner.shared.me());
    if shared.health.is_restore_waiting() {
        fatal(format_args!(
            "{error}. This member has received a later snapshot from a peer, and loads it at its next start"
        ));
    }
    if error.is_holding_up(waited) && shared.status.read().leader == Some(me) {
        runner.mailboxes.election.post(election::Input::HandOver(Successor::Any));
    }
    if error.is_hopeless(waited, &shared.health.compacted_values())
        && storage::give_up_state(folder, &shared.name(me), &error.to_string()).unwrap_or(false)
    {
        fatal(format_args!(
            "{error}. The peers no longer have that value, so at its next start this member sets its files aside and \
             fetches the whole state from them"
        ));
    }
}
