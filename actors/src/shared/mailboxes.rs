//! The actors' addresses, and the mail that those two take that are more than a machine.

use std::sync::Arc;
use std::time::Instant;

use actix::{Message, Recipient};
use bytes::Bytes;
use protocol::requests::{self, RequestError};
use protocol::{Change, ChangeError, Entry, Index, Membership, Position, RequestId, SnapshotHead};
use protocol::{commit, consistency, election, relay, replication};
use tokio::sync::oneshot;

use super::reply::Reply;

/// An actor's input, as an actix message.
pub struct Mail<Input>(pub Input);

impl<Input> Message for Mail<Input> {
    type Result = ();
}

/// Answered once the actor has worked through the mail before it.
pub struct Ping;

impl Message for Ping {
    type Result = ();
}

/// Its length is bounded by the limits on what enters the member, so a sender never waits.
pub struct Mailbox<Input: Send> {
    pub mail: Recipient<Mail<Input>>,
    pub pings: Recipient<Ping>,
}

impl<Input: Send> Mailbox<Input> {
    pub fn post(&self, input: Input) {
        self.mail.do_send(Mail(input));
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
    // The rest are the effects of the same names.
    Machine(requests::Input),
    Apply(Index, Vec<Entry>),
    Readable(Vec<RequestId>),
    Renewed(RequestId, Vec<Option<i64>>),
    Failed(RequestId, RequestError),
    Capture(SnapshotHead),
    Restore {
        position: Position,
        needed: bool,
    },
    Members {
        newest: Arc<Membership>,
        committed: Arc<Membership>,
    },
    MembershipSaved(Arc<Membership>),
}

/// Work for the applier. All but the last comes from Requests, in the order of the log.
pub enum Job {
    /// With a reply for each command that has a ticket, and the time at which it was committed.
    Apply(apply::Batch, Vec<Reply<kv::Outcome>>, Instant),
    /// Reads that may go ahead.
    Release(Vec<Reply<()>>),
    Capture(SnapshotHead),
    Restore(Position, kv::Store),
    ConsistencyCheck(consistency::Input),
}

impl Mailboxes {
    /// The applier is left out: it waits for nothing, and may rightly be busy for long.
    pub async fn ping(&self) -> Result<(), actix::MailboxError> {
        let Self { election, replication, relay, commit, requests, applier: _ } = self;
        for pings in [&election.pings, &replication.pings, &relay.pings, &commit.pings, &requests.pings] {
            pings.send(Ping).await?;
        }
        Ok(())
    }

    /// Posts an effect that is addressed to an actor, and gives back any other.
    pub fn post(&self, effect: protocol::Effect) -> Option<Outward> {
        use protocol::Effect;

        let to_requests = |mail| self.requests.post(mail);
        match effect {
            Effect::Election(input) => self.election.post(input),
            Effect::Replication(input) => self.replication.post(input),
            Effect::Relay(input) => self.relay.post(input),
            Effect::Commit(input) => self.commit.post(input),
            Effect::ConsistencyCheck(input) => self.applier.post(Job::ConsistencyCheck(input)),
            Effect::Requests(input) => to_requests(RequestsMail::Machine(input)),
            Effect::Apply { first, entries } => to_requests(RequestsMail::Apply(first, entries)),
            Effect::Readable(request_ids) => to_requests(RequestsMail::Readable(request_ids)),
            Effect::Renewed(request_id, seconds) => to_requests(RequestsMail::Renewed(request_id, seconds)),
            Effect::Failed(request_id, error) => to_requests(RequestsMail::Failed(request_id, error)),
            Effect::Capture(head) => to_requests(RequestsMail::Capture(head)),
            Effect::Restore { position, needed } => to_requests(RequestsMail::Restore { position, needed }),
            Effect::Members { newest, committed } => to_requests(RequestsMail::Members { newest, committed }),
            Effect::MembershipSaved(membership) => to_requests(RequestsMail::MembershipSaved(membership)),
            Effect::Transmit { to, message } => return Some(Outward::Transmit(to, message)),
            Effect::Write(write) => return Some(Outward::Write(write)),
            Effect::Snapshot(task) => return Some(Outward::Snapshot(task)),
            Effect::Free(entries) => return Some(Outward::Free(entries)),
            Effect::Event(event) => return Some(Outward::Event(event)),
        }
        None
    }

    /// For what the network and the disk bring in, all of which is addressed to an actor.
    pub fn deliver(&self, effect: protocol::Effect) {
        assert!(self.post(effect).is_none(), "only an actor can act on the network or the disk");
    }
}

/// An effect that is addressed to no actor.
pub enum Outward {
    Transmit(Vec<protocol::MemberId>, protocol::Message),
    Write(protocol::Write),
    Snapshot(protocol::SnapshotTask),
    Free(replication::Dropped),
    Event(protocol::Event),
}
