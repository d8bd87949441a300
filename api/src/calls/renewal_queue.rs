//! Gathers keep-alives into commands.
//!
//! Those that arrive while one command commits share the next. That next command does not wait long for the one before it,
//! so a keep-alive takes about one commit however slow commits are.

use std::sync::Arc;
use std::time::Duration;

use actors::{Committed, Node, RequestError};
use futures_util::future::{BoxFuture, maybe_done};
use futures_util::{FutureExt, StreamExt, TryFutureExt, stream};
use kv::{Command, Detail, LeaseId, Prediction, Principal, Revision};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use crate::errors::Error;
use crate::limits;

/// A leader that is far overloaded, or of an older release, refuses renewals too, and a lease must not end for another
/// client's flood.
const ATTEMPTS: u32 = 50;
const ATTEMPT_PAUSE: Duration = Duration::from_millis(20);

/// The longest that keep-alives are held back for those before them to commit.
const GATHERING_TIME: Duration = Duration::from_millis(50);

/// A group's renewal, once it is committed. The seconds of a lease are zero if it does not exist.
pub(super) struct Renewed {
    /// The seconds of each lease, where they are certain.
    pub predicted: Vec<Option<i64>>,
    /// The revision, and the seconds of all. It may fail if all were predicted, as nothing then waits for this member's log.
    pub applied: BoxFuture<'static, Result<(Revision, Vec<i64>), Error>>,
}

struct Group {
    leases: Vec<LeaseId>,
    reply: oneshot::Sender<Result<Renewed, Error>>,
}

pub(super) struct RenewalQueue(mpsc::Sender<Group>);

impl RenewalQueue {
    /// The future does the work.
    pub fn new(node: Node) -> (Self, impl Future<Output = ()> + Send) {
        let (queue, queued) = mpsc::channel::<Group>(limits::QUEUED_RENEWAL_GROUPS);
        let commands = stream::unfold(queued, async |mut queued| Some((next_command(&mut queued).await?, queued)));
        let started = commands.then(move |groups| with_head_start(renew(node.clone(), groups)));
        (Self(queue), started.for_each_concurrent(limits::RENEWAL_COMMANDS_UNDER_WAY, |rest| rest))
    }

    /// Returns once the renewal is committed.
    pub async fn commit(&self, leases: Vec<LeaseId>) -> Result<Renewed, Error> {
        let (reply, committed) = oneshot::channel();
        // Waiting for room would let a stream that is not being read hold places in the queue.
        self.0.try_send(Group { leases, reply }).map_err(|_| Error::TooManyRequests)?;
        committed.await.map_err(|_| Error::Stopped)?
    }
}

/// Runs `work` until it is done or [`GATHERING_TIME`] has passed. The second future finishes it, and gives its result.
pub(super) async fn with_head_start<T>(work: impl Future<Output = T>) -> impl Future<Output = T> {
    let mut work = Box::pin(maybe_done(work));
    let _ = timeout(GATHERING_TIME, work.as_mut()).await;
    async move {
        work.as_mut().await;
        work.as_mut().take_output().expect("the work is done, and its result is taken only here")
    }
}

/// Waits for a group, and takes with it as many of the queued ones as fill a command.
async fn next_command(queued: &mut mpsc::Receiver<Group>) -> Option<Vec<Group>> {
    let first = queued.recv().await?;
    let (mut count, mut groups) = (first.leases.len().max(1), vec![first]);
    while count < limits::RENEWALS_PER_COMMAND
        && let Ok(group) = queued.try_recv()
    {
        count += group.leases.len().max(1);
        groups.push(group);
    }
    Some(groups)
}

async fn commit(node: &Node, command: &Command) -> Result<Committed, RequestError> {
    for _ in 1..ATTEMPTS {
        match node.commit(command, &Principal::Anonymous).await {
            Err(RequestError::TooManyRequests | RequestError::LeaderChanged) => tokio::time::sleep(ATTEMPT_PAUSE).await,
            result => return result,
        }
    }
    node.commit(command, &Principal::Anonymous).await
}

async fn renew(node: Node, groups: Vec<Group>) {
    let leases = Vec::from_iter(groups.iter().flat_map(|group| group.leases.iter().copied()));
    let count = leases.len();
    let Committed { prediction, outcome } = match commit(&node, &Command::Renew(leases)).await {
        Ok(committed) => committed,
        Err(error) => return groups.into_iter().for_each(|group| drop(group.reply.send(Err(error.into())))),
    };
    // The prediction may come from the leader, and so from outside this process.
    let predicted = match prediction {
        Prediction::Renewed(seconds) if seconds.len() == count => seconds,
        _ => vec![None; count],
    };
    let applied = outcome.map(|outcome| {
        let outcome = outcome?;
        let Detail::Renewed(seconds) = outcome.result?.detail else { unreachable!("a renewal is answered as one") };
        Ok::<_, Error>((outcome.revision, Arc::new(seconds)))
    });
    let (applied, mut end) = (applied.shared(), 0);
    for Group { leases, reply } in groups {
        let positions = end..end + leases.len();
        end = positions.end;
        let predicted = predicted[positions.clone()].to_vec();
        let applied = applied.clone().map_ok(|(revision, seconds)| (revision, seconds[positions].to_vec())).boxed();
        let _ = reply.send(Ok(Renewed { predicted, applied }));
    }
}
