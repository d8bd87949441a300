//! Batches the keep-alives of all streams into `Renew` commands.
//!
//! Keep-alives that arrive while one command is being committed share the next command. The next command waits at most
//! `GATHERING_TIME` for the previous one, so a keep-alive takes about one commit even when commits are slow.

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

/// How many times a renewal is proposed while it fails for overload or a change of leader. A leader that is badly
/// overloaded, or runs an older release, refuses renewals like any other write. The retries keep a lease from expiring
/// because another client floods the cluster.
const ATTEMPTS: u32 = 50;
const ATTEMPT_PAUSE: Duration = Duration::from_millis(20);

/// The longest time that keep-alives wait for the previous `Renew` command to commit before the next command is
/// proposed for them.
const GATHERING_TIME: Duration = Duration::from_millis(50);

/// The committed renewal of one group of leases. Both lists are in the order of the request, and give a TTL of zero for
/// a lease that does not exist.
pub(super) struct Renewed {
    /// The predicted TTL of each lease in seconds, or `None` where the outcome is not certain.
    pub predicted: Vec<Option<i64>>,
    /// Resolves to the revision and every lease's TTL once this member has applied the command. If every TTL was
    /// predicted, this future may fail although the renewal succeeded, because the commit then did not wait for the
    /// entry to reach this member's log.
    pub applied: BoxFuture<'static, Result<(Revision, Vec<i64>), Error>>,
}

/// The leases that one caller wants renewed, and the channel for its result.
struct Group {
    leases: Vec<LeaseId>,
    reply: oneshot::Sender<Result<Renewed, Error>>,
}

/// The queue of leases that wait to be renewed.
pub(super) struct RenewalQueue(mpsc::Sender<Group>);

impl RenewalQueue {
    /// Returns the queue and the future that serves it. The caller must spawn that future.
    pub fn new(node: Node) -> (Self, impl Future<Output = ()> + Send) {
        let (queue, queued) = mpsc::channel::<Group>(limits::QUEUED_RENEWAL_GROUPS);
        let commands = stream::unfold(queued, async |mut queued| Some((next_command(&mut queued).await?, queued)));
        let started = commands.then(move |groups| with_head_start(renew(node.clone(), groups)));
        (Self(queue), started.for_each_concurrent(limits::RENEWAL_COMMANDS_UNDER_WAY, |rest| rest))
    }

    /// Queues the leases for renewal, and waits until the command that renews them is committed.
    pub async fn commit(&self, leases: Vec<LeaseId>) -> Result<Renewed, Error> {
        let (reply, committed) = oneshot::channel();
        // Fail if the queue is full, instead of waiting for space. A stream whose client does not read is not polled,
        // so it could be granted slots in the queue and never use them.
        self.0.try_send(Group { leases, reply }).map_err(|_| Error::TooManyRequests)?;
        committed.await.map_err(|_| Error::Stopped)?
    }
}

/// Runs `work` until it finishes or [`GATHERING_TIME`] has passed. Returns a second future, which runs the rest of
/// `work` and gives its result.
pub(super) async fn with_head_start<T>(work: impl Future<Output = T>) -> impl Future<Output = T> {
    let mut work = Box::pin(maybe_done(work));
    let _ = timeout(GATHERING_TIME, work.as_mut()).await;
    async move {
        work.as_mut().await;
        work.as_mut().take_output().expect("the work is done, and its result is taken only here")
    }
}

/// Collects the requests for one `Renew` command. Waits for the first request, and then adds queued ones until the
/// command is full or the queue is empty.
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

/// Commits `command`, in up to [`ATTEMPTS`] attempts.
async fn commit(node: &Node, command: &Command) -> Result<Committed, RequestError> {
    for _ in 1..ATTEMPTS {
        match node.commit(command, &Principal::Anonymous).await {
            Err(RequestError::TooManyRequests | RequestError::LeaderChanged) => tokio::time::sleep(ATTEMPT_PAUSE).await,
            result => return result,
        }
    }
    node.commit(command, &Principal::Anonymous).await
}

/// Renews the leases of all `groups` with one command, and sends each group its part of the result.
async fn renew(node: Node, groups: Vec<Group>) {
    let leases = Vec::from_iter(groups.iter().flat_map(|group| group.leases.iter().copied()));
    let count = leases.len();
    let Committed { prediction, outcome } = match commit(&node, &Command::Renew(leases)).await {
        Ok(committed) => committed,
        Err(error) => return groups.into_iter().for_each(|group| drop(group.reply.send(Err(error.into())))),
    };
    // The prediction may have come over the network from the leader, so its length is checked.
    let predicted = match prediction {
        Prediction::Renewed(seconds) if seconds.len() == count => seconds,
        _ => vec![None; count],
    };
    let applied = outcome.map(|outcome| {
        let outcome = outcome?;
        let Detail::Renewed(seconds) = outcome.result?.detail else {
            unreachable!("applying a renewal gives a renewal result")
        };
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
