//! gRPC's standard Health service. A member reports `NOT_SERVING` until it first has a leader, and again whenever it
//! has had none for three election timeouts.

use futures_util::{StreamExt, stream};
use tonic::Status;

use super::service::Service;
use super::streams::MessageStream;
use crate::proto::health_check_response::ServingStatus;
use crate::proto::{HealthCheckRequest, HealthCheckResponse};

impl Service {
    /// Returns the member's health. Only the empty service name is known, and it stands for the whole server.
    pub async fn health_check(&self, request: HealthCheckRequest) -> Result<HealthCheckResponse, Status> {
        if !request.service.is_empty() {
            return Err(Status::not_found("unknown service"));
        }
        self.refresh_leaderless();
        Ok(health(*self.leaderless.borrow()))
    }

    /// Streams the member's current health, and then each change of it.
    pub fn watch_health(&self, request: HealthCheckRequest) -> MessageStream<HealthCheckResponse> {
        if !request.service.is_empty() {
            let unknown = HealthCheckResponse { status: ServingStatus::ServiceUnknown.into() };
            return stream::iter([Ok(unknown)]).chain(stream::pending()).boxed();
        }
        let mut leaderless = self.leaderless.subscribe();
        leaderless.mark_changed();
        let changes = stream::unfold(leaderless, |mut leaderless| async move {
            leaderless.changed().await.ok()?;
            let response = health(*leaderless.borrow_and_update());
            Some((Ok(response), leaderless))
        });
        changes.boxed()
    }
}

fn health(leaderless: bool) -> HealthCheckResponse {
    HealthCheckResponse { status: if leaderless { ServingStatus::NotServing } else { ServingStatus::Serving }.into() }
}
