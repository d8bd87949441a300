//! What all streams share: a limit on their number, and an end when the member stops, or when their client needs a
//! leader and there is none.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::stream::{self, BoxStream, StreamExt};
use hyper::HeaderMap;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;

use super::service::Service;
use crate::errors::Error;

/// For how many election timeouts a member counts as having just started.
const STARTING_TIMEOUTS: u32 = 10;

/// After so many election timeouts without a leader, the streams that need one end. It is etcd's number. Clients do not
/// resume such a stream, and kube-apiserver then lists all its objects again.
const LEADERLESS_TIMEOUTS: u32 = 3;

/// Whether a stream ends by itself. A member that stops finishes one that does, as it finishes any other call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    Finite,
    Endless,
}

/// Messages that are made only as fast as the other side takes them.
pub(crate) type Flow<Message> = BoxStream<'static, Result<Message, Status>>;

/// A client says so when it would sooner try another member than wait for an election.
pub(crate) fn wants_leader(headers: &HeaderMap) -> bool {
    ["hasleader", "grpc-metadata-hasleader"].iter().any(|&name| headers.get(name).is_some_and(|value| value == "true"))
}

/// Ends a stream with its first error, or with the one that `cut_off` gives.
pub(crate) fn until<T: Send + 'static>(
    messages: Flow<T>,
    cut_off: impl Future<Output = Status> + Send + 'static,
) -> Flow<T> {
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
    pub fn check_leader(&self) -> Result<(), Status> {
        self.node.status().leader.map(drop).ok_or_else(|| self.refuse(Error::NoLeader))
    }

    /// For a stream that needs a leader. A member that has just started has had no time to hear of one, and
    /// kube-apiserver would list all its objects again on being told that there is none.
    pub async fn check_leader_once_started(&self) -> Result<(), Status> {
        if self.node.status().leader.is_none() {
            let (_permit, found) = (self.place(&self.streams)?, self.node.until_leader(|leader| leader.is_some()));
            tokio::select! {
                _ = tokio::time::timeout_at(self.started + self.node.election_timeout() * STARTING_TIMEOUTS, found) => {}
                () = self.until_stopping() => return Err(self.refuse(Error::Stopped)),
            }
        }
        self.check_leader()
    }

    pub fn place(&self, permits: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Status> {
        permits.clone().try_acquire_owned().map_err(|_| self.refuse(Error::TooManyRequests))
    }

    /// Admits a stream. It ends with its first error.
    pub fn open<T: Send + 'static>(
        &self,
        permits: &Arc<Semaphore>,
        messages: Flow<T>,
        extent: Extent,
        needs_leader: bool,
    ) -> Result<Flow<T>, Status> {
        self.refresh_leaderless();
        let (node, mut leaderless, permit) = (self.node.clone(), self.leaderless.subscribe(), self.place(permits)?);
        let cut_off = async move {
            let _permit = permit;
            tokio::select! {
                () = node.until_stopping(), if extent == Extent::Endless => Error::Stopped,
                _ = leaderless.wait_for(|&lost| lost), if needs_leader => Error::NoLeader,
                never = std::future::pending() => never,
            }
        };
        Ok(until(messages, cut_off.map(Error::status)))
    }

    /// Returns whether there is a leader.
    pub fn refresh_leaderless(&self) -> bool {
        let has_leader = self.node.status().leader.is_some();
        self.leaderless.send_if_modified(|lost| has_leader && std::mem::take(lost));
        has_leader
    }

    /// An ordinary election ends no stream.
    pub async fn track_leader(self: Arc<Self>) {
        let found = || self.node.until_leader(|leader| leader.is_some());
        loop {
            self.refresh_leaderless();
            self.node.until_leader(|leader| leader.is_none()).await;
            if tokio::time::timeout(self.node.election_timeout() * LEADERLESS_TIMEOUTS, found()).await.is_err() {
                self.leaderless.send_replace(true);
                // A call may have seen a leader that was gone again before this task ran.
                let mut leaderless = self.leaderless.subscribe();
                tokio::select! { () = found() => {}, _ = leaderless.wait_for(|&lost| !lost) => {} }
            }
        }
    }
}
