//! What the applier does when an entry needs a stored value that cannot be read. It must not skip the entry or guess its
//! outcome, so it waits until the disk answers, or until the saver has repaired the value with a peer's copy.

use std::time::{Duration, Instant};

use apply::Unreadable;
use storage::Folder;

use crate::shared::health::Health;
use crate::shared::process::fatal;
use crate::shared::warnings::WarningLimiter;

const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Calls `apply` until it succeeds, or ends the process.
pub fn until_applied<T>(health: &Health, folder: &mut Folder, mut apply: impl FnMut() -> Result<T, Unreadable>) -> T {
    let (mut since, mut warnings) = (None, WarningLimiter::default());
    loop {
        let error = match apply() {
            Ok(applied) => return applied,
            Err(error @ Unreadable::Command(..)) => fatal(format_args!("{error}")),
            Err(error) => error,
        };
        warnings.warn(format!(
            "{error}. This member applies nothing until it has read the value or repaired it from a peer"
        ));
        let since = *since.get_or_insert_with(Instant::now);
        if error.is_hopeless(since.elapsed(), health.was_value_compacted(since))
            && storage::give_up_state(folder, &error.to_string()).is_ok()
        {
            fatal(format_args!(
                "{error}. The peers no longer have that value, so at its next start this member sets its files aside \
                 and fetches the whole state from them"
            ));
        }
        std::thread::sleep(RETRY_INTERVAL);
    }
}
