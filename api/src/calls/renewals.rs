//! Gathers keep-alives into commands: those that arrive while one commits share the next.

use std::sync::Arc;
use std::time::Duration;

use actors::{Committed, Node, RequestError};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use kv::{Command, Detail, LeaseId, Prediction, Revision};
use tokio::sync::{mpsc, oneshot};

use crate::errors::Error;
use crate::limits;

/// If a committed command on leases is not applied within this time, it is answered from its prediction.
pub(super) const APPLY_PATIENCE: Duration = Duration::from_millis(20);

/// A leader that is overloaded refuses writes, and a lease must not end for another client's flood.
const ATTEMPTS: u32 = 50;
const ATTEMPT_PAUSE: Duration = Duration::from_millis(20);

/// Gives a revision for the header, and the seconds of each lease, which are zero if it does not exist.
pub(super) type Renewed = BoxFuture<'static, Result<(Revision, Vec<i64>), Error>>;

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
        match node.commit(command).await {
            Err(RequestError::TooManyRequests) => tokio::time::sleep(ATTEMPT_PAUSE).await,
            result => return result,
        }
    }
    node.commit(command).await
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
        let predicted: Option<Vec<i64>> = match &prediction {
            Prediction::Renewed(seconds) => seconds[places.clone()].iter().copied().collect(),
            _ => None,
        };
        let (applied, node) = (applied.clone(), node.clone());
        let _ = reply.send(Ok(Box::pin(async move {
            let applied = match predicted {
                None => applied.await,
                Some(seconds) => match tokio::time::timeout(APPLY_PATIENCE, applied).await {
                    Ok(applied) => applied,
                    Err(_) => return Ok((node.store().revision(), seconds)),
                },
            };
            applied.map(|(revision, seconds)| (revision, seconds[places].to_vec()))
        })));
    }
}
