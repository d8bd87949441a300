//! Limits how often a warning is logged when every retry meets the same problem.

use std::time::{Duration, Instant};

/// How often a warning is repeated while its cause lasts.
const INTERVAL: Duration = Duration::from_secs(60);

/// Remembers the last warning, and when it was logged.
#[derive(Default)]
pub struct WarningLimiter(Option<(String, Instant)>);

impl WarningLimiter {
    /// Logs the warning, unless the same text was the last warning and was logged less than a minute ago.
    pub fn warn(&mut self, warning: impl Into<String>) {
        let warning = warning.into();
        if self.0.as_ref().is_none_or(|(last, when)| *last != warning || when.elapsed() >= INTERVAL) {
            tracing::warn!("{warning}");
            self.0 = Some((warning, Instant::now()));
        }
    }
}
