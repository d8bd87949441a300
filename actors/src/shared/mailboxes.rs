//! The actors' addresses, and the messages of Requests and the applier. The other four actors take only the `Input` of
//! their machines.

use std::sync::Arc;
use std::time::Instant;

use actix::{Message, Recipient};
use bytes::Bytes;
use protocol::{
    Change, ChangeError, Effect, Membership, Output, Position, SnapshotFormat, SnapshotHeader, commit, consistency,
};
use protocol::{election, relay, replication, requests};
use tokio::sync::oneshot;

use super::responder::Responder;

/// The actix message that every actor receives.
pub enum Mail<Input> {
    Input(Input),
    /// A liveness probe. Once the actor has handled it, the actor has also handled all the messages before it.
    Ping,
}

impl<Input> Message for Mail<Input> {
    type Result = ();
}

/// An actor's address. Sending never waits: the limits on what enters the member bound the length of each mailbox.
pub struct Mailbox<Input: Send>(pub Recipient<Mail<Input>>);

impl<Input: Send> Mailbox<Input> {
    pub fn post(&self, input: Input) {
        self.0.do_send(Mail::Input(input));
    }
}

pub struct Mailboxes {
    pub election: Mailbox<election::Input>,
    pub replication: Mailbox<replication::Input>,
    pub relay: Mailbox<relay::Input>,
    pub commit: Mailbox<commit::Input>,
    pub requests: Mailbox<RequestsMail>,
    pub applier: Mailbox<ApplierTask>,
}

/// The outcome of a change of membership: the new membership, or the leader's reason for refusing.
pub type ChangeOutcome = Result<Arc<Membership>, ChangeError>;

/// A message to the Requests actor.
pub enum RequestsMail {
    /// A client's write, as an encoded command.
    Write(Bytes, Responder<kv::Outcome>),
    /// A lease grant or renewal. `committed` gets the predicted result when the command is committed, and `responder`
    /// gets the actual result when the command is applied.
    Lease {
        command: Bytes,
        committed: oneshot::Sender<kv::Prediction>,
        responder: Responder<kv::Outcome>,
    },
    Change(Change, Responder<ChangeOutcome>),
    /// A read barrier. If `needs_state` is set, the response also waits until the applier has caught up with the
    /// barrier.
    Read {
        needs_state: bool,
        responder: Responder<()>,
    },
    /// An input from a peer or from another machine.
    Machine(requests::Input),
    /// Something that a machine or the log writer has produced for the clients or the store, such as committed entries.
    Output(Output),
}

/// A message to the applier. Requests sends all of them except `ConsistencyCheck`, in the order of the log.
pub enum ApplierTask {
    /// Apply committed entries. The message also has a response channel for each command of this member's clients, and
    /// the time of the commit, from which a stalled applier is detected.
    Apply(apply::Batch, Vec<Responder<kv::Outcome>>, Instant),
    /// Let these reads proceed. The entries that they wait for were ahead of this message in the mailbox.
    ReleaseReads(Vec<Responder<()>>),
    /// Hand what a snapshot needs of the store to the thread that saves snapshots.
    SaveSnapshot(SnapshotHeader, SnapshotFormat),
    /// Replace the store with the one from a peer's snapshot.
    Restore(Position, kv::Store),
    ConsistencyCheck(consistency::Input),
}

impl Mailboxes {
    /// Resolves once each actor on the consensus thread has answered. The applier is left out, because one entry can
    /// keep it busy for a long time.
    pub async fn ping(&self) -> Result<(), actix::MailboxError> {
        self.election.0.send(Mail::Ping).await?;
        self.replication.0.send(Mail::Ping).await?;
        self.relay.0.send(Mail::Ping).await?;
        self.commit.0.send(Mail::Ping).await?;
        self.requests.0.send(Mail::Ping).await
    }

    /// Puts an input into the mailbox of the actor that it is for.
    ///
    /// # Panics
    /// If the effect asks for I/O, which only an actor's step may do.
    pub fn deliver(&self, effect: Effect) {
        match effect {
            Effect::Election(input) => self.election.post(input),
            Effect::Replication(input) => self.replication.post(input),
            Effect::Relay(input) => self.relay.post(input),
            Effect::Commit(input) => self.commit.post(input),
            Effect::ConsistencyCheck(input) => self.applier.post(ApplierTask::ConsistencyCheck(input)),
            Effect::Requests(input) => self.requests.post(RequestsMail::Machine(input)),
            Effect::Output(output) => self.requests.post(RequestsMail::Output(output)),
            Effect::Transmit { .. } | Effect::Write(_) | Effect::Snapshot(_) | Effect::Free(_) | Effect::Stop(_) => {
                unreachable!("{effect:?} is not addressed to an actor")
            }
        }
    }
}
