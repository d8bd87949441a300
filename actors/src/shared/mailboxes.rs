//! The actors' addresses, and the mail that those two take that are more than a machine.

use std::sync::Arc;
use std::time::Instant;

use actix::{Message, Recipient};
use bytes::Bytes;
use protocol::requests;
use protocol::{Change, ChangeError, Effect, Membership, Output, Position, SnapshotHeader};
use protocol::{commit, consistency, election, relay, replication};
use tokio::sync::oneshot;

use super::reply::Reply;

/// The actix message that every actor receives.
pub enum Mail<Input> {
    Input(Input),
    /// Needs no work. Its answer shows that the actor has worked through the mail before it.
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
    pub applier: Mailbox<Job>,
}

pub type Changed = Result<Arc<Membership>, ChangeError>;

pub enum RequestsMail {
    Write(Bytes, Reply<kv::Outcome>),
    /// A write on leases, which is also answered when it is committed.
    Lease {
        command: Bytes,
        committed: oneshot::Sender<kv::Prediction>,
        reply: Reply<kv::Outcome>,
    },
    Change(Change, Reply<Changed>),
    /// A read barrier. One that `needs_state` also waits for the applier.
    Read {
        needs_state: bool,
        reply: Reply<()>,
    },
    /// An input from a peer or from another machine.
    Machine(requests::Input),
    Output(Output),
}

/// Work for the applier. All but the last comes from Requests, in the order of the log.
pub enum Job {
    /// With a reply for each command that has a ticket, and the time at which it was committed.
    Apply(apply::Batch, Vec<Reply<kv::Outcome>>, Instant),
    /// Reads that may go ahead.
    Release(Vec<Reply<()>>),
    SaveSnapshot(SnapshotHeader),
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
            Effect::ConsistencyCheck(input) => self.applier.post(Job::ConsistencyCheck(input)),
            Effect::Requests(input) => self.requests.post(RequestsMail::Machine(input)),
            Effect::Output(output) => self.requests.post(RequestsMail::Output(output)),
            Effect::Transmit { .. } | Effect::Write(_) | Effect::Snapshot(_) | Effect::Free(_) | Effect::Stop(_) => {
                unreachable!("{effect:?} is not addressed to an actor")
            }
        }
    }
}
