//! The Requests actor follows each request of this member's clients until it is committed, and then hands it to the
//! applier. It never touches the store, so retries and timeouts go on while a long write is being applied. Its rules
//! are in [`protocol::requests`], and [`RequestsMail`] describes each message.
//!
//! | from | it receives |
//! |---|---|
//! | clients, through [`Node`](crate::Node) | writes, changes of membership, and read barriers |
//! | the leader | `Busy`, `Missing`, `Renewed` |
//! | Election | `Leadership` |
//! | Replication | `Membership`, the committed entries, and when to save or restore a snapshot |
//! | Relay | `Rerouted` |
//! | Commit | `ReadAt` |
//! | the log writer | `MembershipSaved` |
//! | itself | `Flush`, `Readable`, `Renewed`, `Failed` |
//!
//! | to | it sends |
//! |---|---|
//! | the leader, through Relay | forwarded commands, and requests for read barriers |
//! | Replication | `Backlog`, `LeaseClock`, `Renewed` |
//! | the applier | committed entries, reads that wait for them, and snapshots to save or restore |
//! | clients | failures, and the responses that need not wait for the applier |

mod waiting;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use actix::{Actor, Context, Handler, Running};
use protocol::requests::{Input, Requests};
use protocol::{Body, Change, Entry, Index, Machine, Membership, Output, Position, RequestId, Time};

use self::waiting::Waiting;
use crate::host::actor::{Host, MachineActor};
use crate::io::membership::MembershipHooks;
use crate::shared::mailboxes::{ApplierTask, Mail, RequestsMail};
use crate::shared::responder::Responder;

type Effects = protocol::Effects<Infallible>;

pub struct RequestsActor {
    machine: Requests,
    host: Host<Infallible>,
    hooks: MembershipHooks,
    waiting: Waiting,
}

impl Actor for RequestsActor {
    type Context = Context<Self>;

    fn stopping(&mut self, _: &mut Context<Self>) -> Running {
        Self::end_process()
    }
}

impl Handler<Mail<RequestsMail>> for RequestsActor {
    type Result = ();

    fn handle(&mut self, mail: Mail<RequestsMail>, context: &mut Context<Self>) {
        if let Mail::Input(input) = mail {
            self.step(context, |actor, now, out| actor.on_mail(now, input, out));
        }
    }
}

impl MachineActor for RequestsActor {
    type Event = Infallible;
    type Machine = Requests;

    fn parts(&mut self) -> (&mut Requests, &mut Host<Infallible>) {
        (&mut self.machine, &mut self.host)
    }

    fn on_event(&mut self, event: Infallible) {
        match event {}
    }
}

impl RequestsActor {
    pub fn new(machine: Requests, host: Host<Infallible>, hooks: MembershipHooks) -> Self {
        Self { machine, host, hooks, waiting: Waiting::default() }
    }

    fn on_mail(&mut self, now: Time, mail: RequestsMail, out: &mut Effects) {
        let waiting = &mut self.waiting;
        let input = match mail {
            RequestsMail::Write(command, responder) => Input::Write(waiting.add_write(responder), command),
            RequestsMail::Lease { command, committed, responder } => {
                let request_id = waiting.add_write(responder);
                waiting.predictions.insert(request_id, committed);
                Input::Write(request_id, command)
            }
            RequestsMail::Change(change, responder) => {
                let request_id = waiting.next_request_id();
                waiting.changes.insert(request_id, responder);
                if change == Change::Remove(self.host.shared.me()) {
                    waiting.own_removals.retain(|request_id| waiting.changes.contains_key(request_id));
                    waiting.own_removals.push(request_id);
                }
                Input::Change(request_id, change)
            }
            RequestsMail::Read { needs_state, responder } => {
                let request_id = waiting.next_request_id();
                waiting.reads.insert(request_id, (needs_state, responder));
                Input::Read(request_id)
            }
            RequestsMail::Machine(input) => {
                if let Input::Leadership(leadership) = input {
                    self.host.shared.publish_leadership(leadership);
                }
                input
            }
            RequestsMail::Output(output) => return self.on_output(output, out),
        };
        self.machine.handle(now, input, out);
    }

    /// Acts on what Replication, the log writer or this actor's own machine has produced for the clients or the store.
    fn on_output(&mut self, output: Output, out: &mut Effects) {
        match output {
            Output::Apply { first, entries } => self.on_committed(first, entries, out),
            Output::Readable(request_ids) => self.on_readable(request_ids),
            Output::Renewed(request_id, seconds) => self.waiting.on_renewed(request_id, seconds),
            Output::Failed(request_id, error) => self.waiting.fail(request_id, error),
            Output::SaveSnapshot(head, format) => self.post_to_applier(ApplierTask::SaveSnapshot(head, format)),
            Output::Restore { position, needed } => self.on_restore(position, needed, out),
            Output::Members { newest, committed } => self.hooks.on_members(&newest, committed),
            Output::MembershipSaved(membership) => self.on_membership_saved(membership),
        }
    }

    fn post_to_applier(&self, task: ApplierTask) {
        self.host.effect_runner.mailboxes.applier.post(task);
    }

    /// Responds to the requests that need only the commit. Then passes the entries to the applier, with the response
    /// channels of the other writes.
    fn on_committed(&mut self, first: Index, entries: Vec<Entry>, out: &mut Effects) {
        let predictions = &mut self.waiting.predictions;
        let predicted =
            |request_id, prediction| drop(predictions.remove(&request_id).map(|waiting| waiting.send(prediction)));
        let batch = self.host.shared.backlog.lock().on_committed(&mut self.machine, (first, entries), predicted, out);
        self.note_committed(batch.last());
        let mut responders = Vec::new();
        for (request_id, entry) in batch.request_ids.iter().zip(&batch.entries) {
            match (*request_id, &entry.body) {
                (Some(request_id), Body::Members(_, changed)) => {
                    self.waiting.answer_change(request_id, Ok(changed.clone()))
                }
                (Some(request_id), _) => {
                    responders.push(self.waiting.writes.remove(&request_id).expect("every open write has a responder"))
                }
                (None, _) => {}
            }
        }
        self.post_to_applier(ApplierTask::Apply(batch, responders, Instant::now()));
    }

    /// Passes a peer's snapshot to the applier, or drops the snapshot if it is not `needed` because the log has caught
    /// up meanwhile.
    fn on_restore(&mut self, position: Position, needed: bool, out: &mut Effects) {
        let received = self.host.effect_runner.snapshot_threads.take_received();
        let state = received.expect("a snapshot is received before it is restored");
        if needed {
            self.host.shared.backlog.lock().on_restore(&mut self.machine, position, out);
            self.note_committed(position.index);
            self.host.shared.health.on_restore_queued();
            self.post_to_applier(ApplierTask::Restore(position, state));
        } else {
            // Freeing a large store would block the consensus thread for too long.
            tokio::task::spawn_blocking(move || drop(state));
        }
    }

    fn note_committed(&self, index: Index) {
        self.host.shared.status.write().commit = index;
        self.host.shared.metrics.commit_index.set(index.0 as i64);
    }

    /// Lets the reads proceed for which the leader's commit index has been reached. If a read needs the key-value state
    /// and committed entries still wait for the applier, the read is queued behind them in the applier's mailbox.
    fn on_readable(&mut self, request_ids: Vec<RequestId>) {
        let is_applied = self.host.shared.backlog.lock().is_empty();
        let (mut ready, mut behind_applier) = (Vec::new(), Vec::new());
        for (needs_state, responder) in
            request_ids.iter().filter_map(|request_id| self.waiting.reads.remove(request_id))
        {
            if needs_state && !is_applied { behind_applier.push(responder) } else { ready.push((responder, ())) }
        }
        Responder::send_all(ready);
        if !behind_applier.is_empty() {
            self.post_to_applier(ApplierTask::ReleaseReads(behind_applier));
        }
    }

    fn on_membership_saved(&mut self, membership: Arc<Membership>) {
        if membership.named(&self.hooks.own.name).is_none() {
            for request_id in std::mem::take(&mut self.waiting.own_removals) {
                self.waiting.answer_change(request_id, Ok(Ok(membership.clone())));
            }
        }
        self.hooks.on_saved(&membership);
    }
}
