//! Gathers keep-alives into commands: those that arrive while one commits share the next.

use std::sync::Arc;
use std::time::Duration;

use actors::{Committed, Node, RequestError};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};
use kv::{Author, Command, Detail, LeaseId, Prediction, Revision};
use tokio::sync::{mpsc, oneshot};

use crate::errors::Error;
use crate::limits;

/// A leader that is far overloaded, or of an older release, refuses renewals too, and a lease must not end for another client's flood.
const ATTEMPTS: u32 = 50;
const ATTEMPT_PAUSE: Duration = Duration::from_millis(20);

/// A group's renewal, once it is committed. The seconds of a lease are zero if it does not exist.
pub(super) struct Renewed {
    /// The seconds of each lease, where they are certain.
    pub predicted: Vec<Option<i64>>,
    /// The revision, and the seconds of all.
    pub applied: BoxFuture<'static, Result<(Revision, Vec<i64>), Error>>,
}

struct Group {
    leases: Vec<LeaseId>,
    reply: oneshot::Sender<Result<Renewed, Error>>,
}

pub(super) struct Renewals(mpsc::Sender<Group>);

impl Renewals {
    /// The future does the work.
    pub fn new(node: Node) -> (Self, impl Future<Output = ()> + Send) {
        let (queue, mut queued) = mpsc::channel::<Group>(limits::QUEUED_RENEWAL_GROUPS);
        (Self(queue), async move {
            while let Some(first) = queued.recv().await {
                let (mut count, mut groups) = (first.leases.len(), vec![first]);
                while count < limits::RENEWALS_PER_COMMAND
                    && let Ok(group) = queued.try_recv()
                {
                    count += group.leases.len();
                    groups.push(group);
                }
                renew(&node, groups).await;
            }
        })
    }

    /// Returns once the renewal is committed.
    pub async fn commit(&self, leases: Vec<LeaseId>) -> Result<Renewed, Error> {
        let (reply, committed) = oneshot::channel();
        // Waiting for room would let a stream that is not being read hold places in the queue.
        self.0.try_send(Group { leases, reply }).map_err(|_| Error::TooManyRequests)?;
        committed.await.map_err(|_| Error::Stopped)?
    }
}

async fn commit(node: &Node, command: &Command) -> Result<Committed, RequestError> {
    for _ in 1..ATTEMPTS {
        match node.commit(command, &Author::Anonymous).await {
            Err(RequestError::TooManyRequests) => tokio::time::sleep(ATTEMPT_PAUSE).await,
            result => return result,
        }
    }
    node.commit(command, &Author::Anonymous).await
}

async fn renew(node: &Node, groups: Vec<Group>) {
    let command = Command::Renew(groups.iter().flat_map(|group| group.leases.iter().copied()).collect());
    let Committed { prediction, outcome } = match commit(node, &command).await {
        Ok(committed) => committed,
        Err(error) => return groups.into_iter().for_each(|group| drop(group.reply.send(Err(error.into())))),
    };
    let applied = outcome.map(|outcome| {
        let outcome = outcome?;
        let Detail::Renewed(seconds) = outcome.result?.detail else { unreachable!("a renewal is answered as one") };
        Ok::<_, Error>((outcome.revision, Arc::new(seconds)))
    });
    let (applied, mut end) = (applied.shared(), 0);
    for Group { leases, reply } in groups {
        let places = end..end + leases.len();
        end = places.end;
        let predicted = match &prediction {
            Prediction::Renewed(seconds) => seconds[places.clone()].to_vec(),
            _ => vec![None; leases.len()],
        };
        let applied = applied.clone().map_ok(|(revision, seconds)| (revision, seconds[places].to_vec())).boxed();
        let _ = reply.send(Ok(Renewed { predicted, applied }));
    }
}
