//! Requests follows each request of this member's clients until it is committed, and then hands it to the applier. It
//! never touches the store, so retries and time-outs go on while a long write is being applied. Its rules are in
//! [`protocol::requests`].

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use protocol::requests::{self, Input, RequestError};
use protocol::{
    Body, Change, Effects, Entry, Event, Index, Leadership, Machine, Membership, Position, RequestId, Time,
};
use tokio::sync::oneshot;

use crate::host::shell::Hosted;
use crate::host::warnings::Warnings;
use crate::io::membership::MembershipHooks;
use crate::io::snapshots::Workers;
use crate::shared::mailboxes::{Changed, Job, Mailboxes, RequestsMail};
use crate::shared::reply::Reply;
use crate::shared::state::Shared;

pub struct Requests {
    machine: requests::Requests,
    hooks: MembershipHooks,
    workers: Workers,
    mailboxes: Arc<Mailboxes>,
    shared: Arc<Shared>,
    waiting: Waiting,
}

/// Bounded by the machine, which answers every ticket.
#[derive(Default)]
struct Waiting {
    last_request_id: RequestId,
    writes: HashMap<RequestId, Reply<kv::Outcome>>,
    /// The writes that also want to hear when they are committed.
    predictions: HashMap<RequestId, oneshot::Sender<kv::Prediction>>,
    changes: HashMap<RequestId, Reply<Changed>>,
    /// Each with whether it needs the state.
    reads: HashMap<RequestId, (bool, Reply<()>)>,
    /// The changes that ask to remove this member. The leader sends a removed member no more entries, so these are
    /// answered when a peer shows it a committed membership without it.
    own_removals: Vec<RequestId>,
}

impl Waiting {
    fn next_request_id(&mut self) -> RequestId {
        self.last_request_id.0 += 1;
        self.last_request_id
    }

    fn add_write(&mut self, reply: Reply<kv::Outcome>) -> RequestId {
        let request_id = self.next_request_id();
        self.writes.insert(request_id, reply);
        request_id
    }

    fn answer_change(&mut self, request_id: RequestId, result: Result<Changed, RequestError>) {
        if let Some(reply) = self.changes.remove(&request_id) {
            reply.send(result);
        }
    }

    fn on_renewed(&mut self, request_id: RequestId, seconds: Vec<Option<i64>>) {
        let has_ended = seconds.iter().all(Option::is_some);
        if let Some(waiting) = self.predictions.remove(&request_id) {
            let _ = waiting.send(kv::Prediction::Renewed(seconds));
        }
        if has_ended {
            self.writes.remove(&request_id);
        }
    }

    fn fail(&mut self, request_id: RequestId, error: RequestError) {
        if let Some(reply) = self.writes.remove(&request_id) {
            reply.send(Err(error));
        }
        if let Some((_, reply)) = self.reads.remove(&request_id) {
            reply.send(Err(error));
        }
        self.predictions.remove(&request_id);
        self.answer_change(request_id, Err(error));
    }
}

impl Requests {
    pub fn new(
        machine: requests::Requests,
        hooks: MembershipHooks,
        workers: Workers,
        mailboxes: Arc<Mailboxes>,
    ) -> Self {
        Self { machine, shared: hooks.shared.clone(), hooks, workers, mailboxes, waiting: Waiting::default() }
    }

    fn on_committed(&mut self, first: Index, entries: Vec<Entry>, out: &mut Effects) {
        let predictions = &mut self.waiting.predictions;
        let predicted =
            |request_id, prediction| drop(predictions.remove(&request_id).map(|waiting| waiting.send(prediction)));
        let batch = self.shared.backlog.lock().on_committed(&mut self.machine, (first, entries), predicted, out);
        self.note_committed(batch.last());
        let mut replies = Vec::new();
        for (request_id, entry) in batch.request_ids.iter().zip(&batch.entries) {
            match (*request_id, &entry.body) {
                (Some(request_id), Body::Members(_, changed)) => {
                    self.waiting.answer_change(request_id, Ok(changed.clone()))
                }
                (Some(request_id), _) => {
                    replies.push(self.waiting.writes.remove(&request_id).expect("a write waits for its ticket"))
                }
                (None, _) => {}
            }
        }
        self.mailboxes.applier.post(Job::Apply(batch, replies, Instant::now()));
    }

    fn on_restore(&mut self, position: Position, needed: bool, out: &mut Effects) {
        let state = self.workers.take_received().expect("a snapshot is received before it is restored");
        if needed {
            self.shared.backlog.lock().on_restore(&mut self.machine, position, out);
            self.note_committed(position.index);
            self.mailboxes.applier.post(Job::Restore(position, state));
        } else {
            // Freeing a large state takes too long for this thread.
            tokio::task::spawn_blocking(move || drop(state));
        }
    }

    fn note_committed(&self, index: Index) {
        self.shared.status.write().commit = index;
        self.shared.metrics.commit_index.set(index.0 as i64);
    }

    fn on_readable(&mut self, request_ids: Vec<RequestId>) {
        let is_applied = self.shared.backlog.lock().is_empty();
        let (mut ready, mut behind_applier) = (Vec::new(), Vec::new());
        for (needs_state, reply) in request_ids.iter().filter_map(|request_id| self.waiting.reads.remove(request_id)) {
            if needs_state && !is_applied { behind_applier.push(reply) } else { ready.push((reply, ())) }
        }
        Reply::send_all(ready);
        if !behind_applier.is_empty() {
            self.mailboxes.applier.post(Job::Release(behind_applier));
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

    fn on_leadership(&self, leadership: Leadership) {
        let (mut status, metrics) = (self.shared.status.write(), &self.shared.metrics);
        (status.term, status.leader, status.mode) = (leadership.term, leadership.leader, leadership.mode);
        drop(status);
        self.shared.leader.send_replace(leadership.leader);
        metrics.term.set(leadership.term.0 as i64);
        metrics.has_leader.set(leadership.leader.is_some().into());
        match leadership.leader {
            Some(leader) => {
                metrics.leader_changes.inc();
                tracing::info!(
                    "{} leads term {} in mode {}",
                    self.shared.name(leader),
                    leadership.term,
                    leadership.mode
                );
            }
            None => tracing::info!("no leader is known in term {}", leadership.term),
        }
    }
}

impl Machine for Requests {
    type Input = RequestsMail;

    fn handle(&mut self, now: Time, mail: RequestsMail, out: &mut Effects) {
        let waiting = &mut self.waiting;
        let input = match mail {
            RequestsMail::Write(command, reply) => Input::Write(waiting.add_write(reply), command),
            RequestsMail::Lease { command, committed, reply } => {
                let request_id = waiting.add_write(reply);
                waiting.predictions.insert(request_id, committed);
                Input::Write(request_id, command)
            }
            RequestsMail::Change(change, reply) => {
                let request_id = waiting.next_request_id();
                waiting.changes.insert(request_id, reply);
                if change == Change::Remove(self.shared.me()) {
                    waiting.own_removals.retain(|request_id| waiting.changes.contains_key(request_id));
                    waiting.own_removals.push(request_id);
                }
                Input::Change(request_id, change)
            }
            RequestsMail::Read { needs_state, reply } => {
                let request_id = waiting.next_request_id();
                waiting.reads.insert(request_id, (needs_state, reply));
                Input::Read(request_id)
            }
            RequestsMail::Machine(input) => {
                if let Input::Leadership(leadership) = input {
                    self.on_leadership(leadership);
                }
                input
            }
            RequestsMail::Apply(first, entries) => return self.on_committed(first, entries, out),
            RequestsMail::Readable(request_ids) => return self.on_readable(request_ids),
            RequestsMail::Renewed(request_id, seconds) => return waiting.on_renewed(request_id, seconds),
            RequestsMail::Failed(request_id, error) => return waiting.fail(request_id, error),
            RequestsMail::Capture(head) => return self.mailboxes.applier.post(Job::Capture(head)),
            RequestsMail::Restore { position, needed } => return self.on_restore(position, needed, out),
            RequestsMail::Members { newest, committed } => return self.hooks.on_members(&newest, committed),
            RequestsMail::MembershipSaved(membership) => return self.on_membership_saved(membership),
        };
        self.machine.handle(now, input, out);
    }

    fn deadline(&self) -> Option<Time> {
        self.machine.deadline()
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        self.machine.tick(now, out);
    }
}

impl Hosted for Requests {
    fn report(event: Event, _: &Shared, _: &mut Warnings) -> Option<Event> {
        Some(event)
    }
}
