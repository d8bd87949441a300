//! Delays a member's start until the wall clock has been set. Only the validity of certificates depends on that clock.

use std::time::{Duration, SystemTime};

use super::systemd;
use crate::config::Config;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// The warning is repeated after this many attempts, which is once a minute.
const ATTEMPTS_PER_WARNING: u64 = 120;

/// Waits while the wall clock is earlier than the start of the member's certificate. At boot, NTP may set the clock
/// only after this process has started.
pub async fn wait_until_set(config: &Config) {
    for attempts in 0u64.. {
        let Some(cause) = config.certificate_not_yet_valid() else { return };
        if attempts.is_multiple_of(ATTEMPTS_PER_WARNING) {
            let now = humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH));
            let waiting =
                format!("waiting for the clock to be set before starting: the clock reads {now}, and {cause}");
            tracing::warn!("{waiting}");
            systemd::status(&waiting);
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}
