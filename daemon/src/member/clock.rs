//! A wall clock that has not been set yet. Only certificates depend on it.

use std::time::{Duration, SystemTime};

use super::systemd;
use crate::config::Config;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
const ATTEMPTS_PER_WARNING: u64 = 120;

/// Waits while the member's certificate is not valid yet. At boot, NTP may set the clock after we start.
pub async fn when_set(config: &Config) {
    for attempts in 0u64.. {
        let Some(cause) = config.early_certificate() else { return };
        if attempts.is_multiple_of(ATTEMPTS_PER_WARNING) {
            let now = humantime::format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH));
            let waiting = format!("waiting for the clock to be set: it reads {now}, and {cause}");
            tracing::warn!("{waiting}");
            systemd::status(&waiting);
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}
