//! Times calls and counts their refusals, for the metrics.

use tonic::Status;

use super::service::Service;
use crate::errors::Error;

impl Service {
    /// Starts a latency timer for `method`, which stops when the result is dropped. The most frequent calls skip this
    /// lookup, and use the histograms that `Latencies` caches.
    pub fn time(&self, method: &str) -> impl Send + use<> {
        self.metrics.request_latency.with_label_values(&[method]).start_timer()
    }

    /// Runs `call` and records its latency under `method`. An error is counted as a refusal and converted to a gRPC
    /// status.
    pub async fn timed<T>(&self, method: &str, call: impl Future<Output = Result<T, Error>>) -> Result<T, Status> {
        let _timer = self.time(method);
        call.await.map_err(|error| self.refuse(error))
    }

    /// Counts `error` in the metric of refusals, and converts it to the gRPC status that the client gets.
    pub fn refuse(&self, error: Error) -> Status {
        self.count_refusal(error.reason());
        error.status()
    }

    /// Refuses a call to a path that this server does not implement.
    pub fn refuse_unknown(&self, path: &str) -> Status {
        self.count_refusal("unimplemented");
        Status::unimplemented(format!("epiraft does not serve {path}"))
    }

    pub fn count_refusal(&self, reason: &str) {
        self.metrics.request_refusals.with_label_values(&[reason]).inc();
    }
}
