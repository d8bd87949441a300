//! Times calls and counts their refusals, for the metrics.

use tonic::Status;

use super::service::Service;
use crate::errors::Error;

impl Service {
    /// Times a call that is too rare to have a place in `Latencies`, until the result is dropped.
    pub fn time(&self, method: &str) -> impl Send + use<> {
        self.metrics.request_latency.with_label_values(&[method]).start_timer()
    }

    /// Runs a call under its timer, and counts its refusal.
    pub async fn timed<T>(&self, method: &str, call: impl Future<Output = Result<T, Error>>) -> Result<T, Status> {
        let _timer = self.time(method);
        call.await.map_err(|error| self.refuse(error))
    }

    /// Counts the refusal, and words it for the client.
    pub fn refuse(&self, error: Error) -> Status {
        self.count_refusal(error.reason());
        error.status()
    }

    pub fn refuse_unknown(&self, path: &str) -> Status {
        self.count_refusal("unimplemented");
        Status::unimplemented(format!("epiraft does not serve {path}"))
    }

    pub fn count_refusal(&self, reason: &str) {
        self.metrics.request_refusals.with_label_values(&[reason]).inc();
    }
}
