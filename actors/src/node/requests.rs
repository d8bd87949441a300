//! Writes, read barriers and changes of membership, and the limits on how many of them may be open.

use std::pin::Pin;
use std::sync::Arc;

use protocol::requests::RequestError;
use protocol::{Change, Entry, MAX_COMMAND_BYTES};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, TryAcquireError, oneshot};

use super::Node;
use crate::shared::mailboxes::{Changed, RequestsMail};
use crate::shared::reply::{Reply, Room};

/// A command on leases that is committed, and may not be applied yet.
pub struct Committed {
    pub prediction: kv::Prediction,
    /// It fails if the leader has told the whole outcome of a renewal before this member's log had the entry.
    pub outcome: Pin<Box<dyn Future<Output = Result<kv::Outcome, RequestError>> + Send>>,
}

impl Node {
    /// With auth on, only a chore can do without an author.
    pub async fn write(&self, command: &kv::Command) -> Result<kv::Outcome, RequestError> {
        self.write_by(command, &kv::Principal::Anonymous).await
    }

    /// Returns once the command is committed and applied here.
    pub async fn write_by(
        &self,
        command: &kv::Command,
        principal: &kv::Principal,
    ) -> Result<kv::Outcome, RequestError> {
        let command = command.encode_by(principal);
        self.ask(self.room(command.len())?, |reply| RequestsMail::Write(command, reply)).await
    }

    /// Returns once a grant or a renewal is committed. A renewal is not refused when other requests have used up this
    /// member's limits, so the caller must bound how many it has under way.
    pub async fn commit(&self, command: &kv::Command, principal: &kv::Principal) -> Result<Committed, RequestError> {
        let command = command.encode_by(principal);
        // A grant is answered before it is applied, so it need not compete with the requests that wait for that.
        let is_renewal = kv::Command::is_renewal(&command) && !self.0.room.is_closed();
        let room = [if is_renewal { None } else { Some(take(&self.0.room, Entry::OVERHEAD)?) }, None];
        let (committed, predicted) = oneshot::channel();
        let outcome = self.ask(room, move |reply| RequestsMail::Lease { command, committed, reply });
        Ok(match predicted.await {
            Ok(prediction) => Committed { prediction, outcome: Box::pin(outcome) },
            Err(_) => {
                let outcome = std::future::ready(Ok(outcome.await?));
                Committed { prediction: kv::Prediction::Unknown, outcome: Box::pin(outcome) }
            }
        })
    }

    /// Returns once the local store holds every write acknowledged, by any member, before the call.
    pub async fn read_barrier(&self) -> Result<(), RequestError> {
        self.ask(self.room(0)?, |reply| RequestsMail::Read { needs_state: true, reply }).await
    }

    /// Returns once this member's log holds all of those. It does not wait for them to be applied.
    pub async fn confirm_quorum(&self) -> Result<(), RequestError> {
        self.ask(Room::default(), |reply| RequestsMail::Read { needs_state: false, reply }).await
    }

    /// Returns once the change, or its refusal, is committed.
    pub async fn change(&self, change: Change) -> Result<Changed, RequestError> {
        self.ask(self.room(0)?, |reply| RequestsMail::Change(change, reply)).await
    }

    fn room(&self, bytes: usize) -> Result<Room, RequestError> {
        if bytes > MAX_COMMAND_BYTES {
            return Err(RequestError::TooLarge);
        }
        Ok([Some(take(&self.0.room, bytes.max(Entry::OVERHEAD))?), Some(take(&self.0.places, 1)?)])
    }

    /// Posts the request at once.
    fn ask<T: Send + 'static, Mail: FnOnce(Reply<T>) -> RequestsMail>(
        &self,
        room: Room,
        mail: Mail,
    ) -> impl Future<Output = Result<T, RequestError>> + Send + use<T, Mail> {
        let (open, (reply, answer)) = (self.0.open.clone(), Reply::new(room));
        self.0.mailboxes.requests.post(mail(reply));
        async move {
            let _open = open;
            answer.await
        }
    }
}

fn take(limit: &Arc<Semaphore>, count: usize) -> Result<OwnedSemaphorePermit, RequestError> {
    limit.clone().try_acquire_many_owned(count as u32).map_err(|error| match error {
        TryAcquireError::Closed => RequestError::Stopped,
        TryAcquireError::NoPermits => RequestError::TooManyRequests,
    })
}
