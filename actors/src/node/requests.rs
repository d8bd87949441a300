//! Writes, read barriers and changes of membership, and the limits on how many of them may be open.

use std::pin::Pin;
use std::sync::Arc;

use protocol::requests::RequestError;
use protocol::{Change, Entry, MAX_COMMAND_BYTES};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, TryAcquireError, oneshot};

use super::Node;
use crate::shared::mailboxes::{ChangeOutcome, RequestsMail};
use crate::shared::responder::{Permits, Responder};

/// A lease grant or renewal that is committed, but may not be applied yet.
pub struct Committed {
    /// What the command will return when it is applied, as far as that is already certain.
    pub prediction: kv::Prediction,
    /// Resolves when the command is applied on this member. It resolves to an error if the leader reported every TTL of
    /// a renewal before the entry reached this member's log. `prediction` then holds the whole result.
    pub outcome: Pin<Box<dyn Future<Output = Result<kv::Outcome, RequestError>> + Send>>,
}

impl Node {
    /// Like [`Self::write_by`], but on behalf of no user. While auth is on, only internal commands are allowed without
    /// a user.
    pub async fn write(&self, command: &kv::Command) -> Result<kv::Outcome, RequestError> {
        self.write_by(command, &kv::Principal::Anonymous).await
    }

    /// Proposes a command on behalf of `principal`. Returns once the command is committed, and applied on this member.
    pub async fn write_by(
        &self,
        command: &kv::Command,
        principal: &kv::Principal,
    ) -> Result<kv::Outcome, RequestError> {
        let command = command.encode_by(principal);
        self.send_request(self.reserve(command.len())?, |responder| RequestsMail::Write(command, responder)).await
    }

    /// Proposes a lease grant or renewal, and returns once it is committed. A renewal is accepted even when other
    /// requests have used up this member's limits, so the caller must limit how many renewals it has open.
    pub async fn commit(&self, command: &kv::Command, principal: &kv::Principal) -> Result<Committed, RequestError> {
        let command = command.encode_by(principal);
        // A grant gets its response before it is applied, so it does not count against the limit on the number of
        // requests that wait for the applier.
        let is_renewal = kv::Command::is_renewal(&command) && !self.0.byte_limit.is_closed();
        let permits = [if is_renewal { None } else { Some(take(&self.0.byte_limit, Entry::OVERHEAD)?) }, None];
        let (committed, predicted) = oneshot::channel();
        let outcome =
            self.send_request(permits, move |responder| RequestsMail::Lease { command, committed, responder });
        Ok(match predicted.await {
            Ok(prediction) => Committed { prediction, outcome: Box::pin(outcome) },
            Err(_) => {
                let outcome = std::future::ready(Ok(outcome.await?));
                Committed { prediction: kv::Prediction::Unknown, outcome: Box::pin(outcome) }
            }
        })
    }

    /// Returns once the local store holds every write whose success any member had reported to a client before this
    /// call.
    pub async fn read_barrier(&self) -> Result<(), RequestError> {
        self.send_request(self.reserve(0)?, |responder| RequestsMail::Read { needs_state: true, responder }).await
    }

    /// Returns once this member's log holds every write whose success any member had reported to a client before this
    /// call. Unlike [`Self::read_barrier`], it does not wait for those writes to be applied.
    pub async fn confirm_quorum(&self) -> Result<(), RequestError> {
        self.send_request(Permits::default(), |responder| RequestsMail::Read { needs_state: false, responder }).await
    }

    /// Proposes a change of membership. Returns once the change, or the leader's refusal of it, is committed.
    pub async fn change(&self, change: Change) -> Result<ChangeOutcome, RequestError> {
        self.send_request(self.reserve(0)?, |responder| RequestsMail::Change(change, responder)).await
    }

    /// Reserves a request's share of the limits on pending bytes and pending requests, or fails at once.
    fn reserve(&self, bytes: usize) -> Result<Permits, RequestError> {
        if bytes > MAX_COMMAND_BYTES {
            return Err(RequestError::TooLarge);
        }
        Ok([Some(take(&self.0.byte_limit, bytes.max(Entry::OVERHEAD))?), Some(take(&self.0.request_limit, 1)?)])
    }

    /// Sends a request to the Requests actor, and returns a future for the response. The request is sent by this call,
    /// before the future is first polled.
    fn send_request<T: Send + 'static, Mail: FnOnce(Responder<T>) -> RequestsMail>(
        &self,
        permits: Permits,
        mail: Mail,
    ) -> impl Future<Output = Result<T, RequestError>> + Send + use<T, Mail> {
        let (open, (responder, response)) = (self.0.open.clone(), Responder::new(permits));
        self.0.mailboxes.requests.post(mail(responder));
        async move {
            let _open = open;
            response.await
        }
    }
}

fn take(limit: &Arc<Semaphore>, count: usize) -> Result<OwnedSemaphorePermit, RequestError> {
    limit.clone().try_acquire_many_owned(count as u32).map_err(|error| match error {
        TryAcquireError::Closed => RequestError::Stopped,
        TryAcquireError::NoPermits => RequestError::TooManyRequests,
    })
}
