//! What all response streams share. The number of streams is limited. A stream is closed when the member stops, or when
//! its client requires a leader and there is none.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::stream::{self, BoxStream, StreamExt};
use hyper::HeaderMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;

use super::service::Service;
use crate::errors::Error;

/// For this many election timeouts after a member starts, a new stream that requires a leader waits for a leader
/// instead of failing.
const STARTING_TIMEOUTS: u32 = 10;

/// After this many election timeouts without a leader, the streams that require a leader are ended. etcd uses the same
/// number. Ending them sooner would be costly: clients do not resume such a stream, and kube-apiserver then lists all
/// its objects again.
const LEADERLESS_TIMEOUTS: u32 = 3;

/// Whether a stream ends by itself. A member that is stopping lets a finite stream finish, like any other call, and
/// ends an endless stream at once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StreamKind {
    Finite,
    Endless,
}

/// A stream of messages, which are produced only as fast as the receiver takes them.
pub(crate) type MessageStream<Message> = BoxStream<'static, Result<Message, Status>>;

/// Whether the request has etcd's `hasleader` header. A client sets it if it would rather try another member than wait
/// for an election.
pub(crate) fn wants_leader(headers: &HeaderMap) -> bool {
    ["hasleader", "grpc-metadata-hasleader"].iter().any(|&name| headers.get(name).is_some_and(|value| value == "true"))
}

/// Wraps a stream so that it ends after its first error. If `cut_off` resolves first, the stream ends with that status.
pub(crate) fn until<T: Send + 'static>(
    messages: MessageStream<T>,
    cut_off: impl Future<Output = Status> + Send + 'static,
) -> MessageStream<T> {
    let guarded = stream::unfold(Some((messages, Box::pin(cut_off))), |state| async move {
        let (mut messages, mut cut_off) = state?;
        let message = tokio::select! {
            message = messages.next() => message?,
            status = &mut cut_off => Err(status),
        };
        let state = message.is_ok().then_some((messages, cut_off));
        Some((message, state))
    });
    guarded.fuse().boxed()
}

impl Service {
    /// Refuses a call if this member knows of no leader.
    pub fn check_leader(&self) -> Result<(), Status> {
        self.node.status().leader.map(drop).ok_or_else(|| self.refuse(Error::NoLeader))
    }

    /// Refuses a stream if there is no leader, but first waits for one if the member has just started. A new process
    /// has had no time to hear from the leader, and a refusal would make kube-apiserver list all its objects again.
    pub async fn check_leader_once_started(&self) -> Result<(), Status> {
        if self.node.status().leader.is_none() {
            let (_permit, found) =
                (self.take_permit(&self.streams)?, self.node.until_leader(|leader| leader.is_some()));
            tokio::select! {
                _ = tokio::time::timeout_at(self.started + self.node.election_timeout() * STARTING_TIMEOUTS, found) => {}
                () = self.node.until_stopping() => return Err(self.refuse(Error::Stopped)),
            }
        }
        self.check_leader()
    }

    /// Takes one of the `permits`, or refuses the call with "too many requests" if none is free.
    pub fn take_permit(&self, permits: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Status> {
        permits.clone().try_acquire_owned().map_err(|_| self.refuse(Error::TooManyRequests))
    }

    /// Opens a response stream, which holds one of the `permits` for as long as it exists. The stream is closed after
    /// its first error. An endless stream is also closed when the member stops. If `needs_leader` is set, the stream is
    /// closed once the member has had no leader for [`LEADERLESS_TIMEOUTS`] election timeouts.
    pub fn open_stream<T: Send + 'static>(
        &self,
        permits: &Arc<Semaphore>,
        messages: MessageStream<T>,
        stream_kind: StreamKind,
        needs_leader: bool,
    ) -> Result<MessageStream<T>, Status> {
        self.refresh_leaderless();
        let (node, mut leaderless, permit) =
            (self.node.clone(), self.leaderless.subscribe(), self.take_permit(permits)?);
        let cut_off = async move {
            let _permit = permit;
            tokio::select! {
                () = node.until_stopping(), if stream_kind == StreamKind::Endless => Error::Stopped,
                _ = leaderless.wait_for(|&lost| lost), if needs_leader => Error::NoLeader,
                never = std::future::pending() => never,
            }
        };
        Ok(until(messages, cut_off.map(Error::status)))
    }

    /// Clears `leaderless` if there is a leader. Calls do this themselves, because [`Self::track_leader`] may not have
    /// run since the leader was found.
    pub(super) fn refresh_leaderless(&self) {
        let has_leader = self.node.status().leader.is_some();
        self.leaderless.send_if_modified(|lost| has_leader && std::mem::take(lost));
    }

    /// Keeps `leaderless` up to date. The flag is set only after [`LEADERLESS_TIMEOUTS`] election timeouts without a
    /// leader, so that an ordinary election ends no stream.
    pub async fn track_leader(self: Arc<Self>) {
        let found = || self.node.until_leader(|leader| leader.is_some());
        loop {
            self.refresh_leaderless();
            self.node.until_leader(|leader| leader.is_none()).await;
            if tokio::time::timeout(self.node.election_timeout() * LEADERLESS_TIMEOUTS, found()).await.is_err() {
                self.leaderless.send_replace(true);
                // A call may clear the flag because it saw a leader, and that leader may be gone again before this task
                // runs. So this task also wakes when the flag is cleared, and restarts the timeout.
                let mut leaderless = self.leaderless.subscribe();
                tokio::select! { () = found() => {}, _ = leaderless.wait_for(|&lost| !lost) => {} }
            }
        }
    }
}
