//! Applies committed entries to the store, and answers the clients that wait for them.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use metrics::Metrics;
use protocol::requests::{self, RequestError, Requests};
use protocol::{
    Body, Change, ChangeError, Effect, Effects, Entry, Era, Index, Machine, Membership, Position, Ticket, Time,
};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::io::membership::MembershipHooks;
use crate::io::snapshots::Workers;
use crate::node::Shared;
use crate::shared::feed::Feed;

pub type Reply<T> = oneshot::Sender<Result<T, RequestError>>;

pub type Changed = Result<Arc<Membership>, ChangeError>;

pub enum Input {
    /// The permit is this request's room in the mailbox.
    Write(Bytes, Reply<kv::Outcome>, OwnedSemaphorePermit),
    Change(Change, Reply<Changed>, OwnedSemaphorePermit),
    Read(Reply<()>, OwnedSemaphorePermit),
    Effect(Effect),
}

pub struct Applier {
    requests: Requests,
    hooks: MembershipHooks,
    workers: Workers,
    shared: Arc<Shared>,
    metrics: Arc<Metrics>,
    last_ticket: Ticket,
    /// Bounded by `requests`, which answers every ticket.
    writers: HashMap<Ticket, Reply<kv::Outcome>>,
    changers: HashMap<Ticket, Reply<Changed>>,
    readers: HashMap<Ticket, Reply<()>>,
    /// The changers that ask to remove this member. It is not sent the entry that does so.
    farewells: Vec<Ticket>,
}

/// Gathers the answers to one batch of entries.
struct Answers<'a> {
    feed: &'a Feed,
    changers: &'a mut HashMap<Ticket, Reply<Changed>>,
    outcomes: Vec<(Ticket, kv::Outcome)>,
}

impl apply::Observer for Answers<'_> {
    fn before_compaction(&mut self, store: &kv::Store) {
        self.feed.before_compaction(store);
    }

    fn applied(&mut self, applied: apply::Applied<'_>, _: &kv::Store) {
        match (applied.ticket, &applied.entry.body) {
            (Some(ticket), Body::Members(_, changed)) => answer(self.changers, ticket, Ok(changed.clone())),
            (ticket, _) => self.outcomes.extend(ticket.zip(applied.outcome)),
        }
    }
}

/// A client that has gone away needs no answer.
fn answer<T>(waiting: &mut HashMap<Ticket, Reply<T>>, ticket: Ticket, result: Result<T, RequestError>) {
    if let Some(reply) = waiting.remove(&ticket) {
        let _ = reply.send(result);
    }
}

/// Waking a task on another thread is a system call, and has it answer its client before the next is woken. So many
/// answers cross to the clients' thread as one task.
fn answer_all<T: Send + 'static>(
    waiting: &mut HashMap<Ticket, Reply<T>>,
    results: impl IntoIterator<Item = (Ticket, T)>,
    shared: &Shared,
) {
    let replies: Vec<_> =
        results.into_iter().filter_map(|(ticket, result)| Some((waiting.remove(&ticket)?, result))).collect();
    let clients = shared.clients.get().filter(|_| replies.len() > 1);
    let send = || replies.into_iter().for_each(|(reply, result)| _ = reply.send(Ok(result)));
    match clients {
        Some(clients) => drop(clients.spawn(async { send() })),
        None => send(),
    }
}

impl Applier {
    pub fn new(requests: Requests, hooks: MembershipHooks, workers: Workers) -> Self {
        let (shared, metrics) = (hooks.shared.clone(), hooks.metrics.clone());
        let (last_ticket, writers, changers, readers, farewells) = Default::default();
        Self { requests, hooks, workers, shared, metrics, last_ticket, writers, changers, readers, farewells }
    }

    fn next_ticket(&mut self) -> Ticket {
        self.last_ticket.0 += 1;
        self.last_ticket
    }

    fn on_entries(&mut self, first: Index, entries: &[Entry], out: &mut Effects) {
        let mut answers = Answers { feed: &self.shared.feed, changers: &mut self.changers, outcomes: Vec::new() };
        apply::entries(&mut self.shared.store.write(), &mut self.requests, (first, entries), &mut answers, out)
            .unwrap_or_else(|error| crate::fatal(format_args!("{error}")));
        let outcomes = answers.outcomes;
        self.note_applied(first.plus(entries.len().saturating_sub(1)));
        answer_all(&mut self.writers, outcomes, &self.shared);
    }

    fn on_restore(&mut self, position: Position, needed: bool, out: &mut Effects) {
        let mut state = self.workers.take_received().expect("a snapshot is received before it is restored");
        if needed {
            state = apply::restore(&mut self.shared.store.write(), &mut self.requests, position, state, out);
            self.note_applied(position.index);
            tracing::info!("took the state at entry {} from a peer's snapshot", position.index);
        }
        // Freeing a large state takes too long for this thread.
        tokio::task::spawn_blocking(move || drop(state));
    }

    fn on_membership_saved(&mut self, saved: Arc<Membership>) {
        if saved.named(&self.hooks.own.name).is_none() {
            self.farewells.drain(..).for_each(|ticket| answer(&mut self.changers, ticket, Ok(Ok(saved.clone()))));
        }
        self.hooks.on_saved(&saved);
    }

    fn note_applied(&self, index: Index) {
        self.shared.feed.announce();
        let mut status = self.shared.status.lock();
        (status.commit, status.applied) = (index, index);
        self.metrics.commit_index.set(index.0 as i64);
        self.metrics.applied_index.set(index.0 as i64);
    }

    fn on_era(&mut self, era: Era) {
        let mut status = self.shared.status.lock();
        (status.term, status.leader, status.mode) = (era.term, era.leader, era.mode);
        drop(status);
        self.shared.leader.send_replace(era.leader);
        self.metrics.term.set(era.term.0 as i64);
        self.metrics.has_leader.set(era.leader.is_some().into());
        match era.leader {
            Some(leader) => {
                self.metrics.leader_changes.inc();
                tracing::info!("{} leads term {} in mode {}", self.shared.name(leader), era.term, era.mode);
            }
            None => tracing::info!("no leader is known in term {}", era.term),
        }
    }
}

impl Machine for Applier {
    type Input = Input;

    fn handle(&mut self, now: Time, input: Input, out: &mut Effects) {
        match input {
            Input::Write(command, reply, _room) => {
                let ticket = self.next_ticket();
                self.writers.insert(ticket, reply);
                self.requests.handle(now, requests::Input::Write(ticket, command), out);
            }
            Input::Change(change, reply, _room) => {
                let ticket = self.next_ticket();
                self.changers.insert(ticket, reply);
                if change == Change::Remove(self.shared.status.lock().member) {
                    self.farewells.retain(|ticket| self.changers.contains_key(ticket));
                    self.farewells.push(ticket);
                }
                self.requests.handle(now, requests::Input::Change(ticket, change), out);
            }
            Input::Read(reply, _room) => {
                let ticket = self.next_ticket();
                self.readers.insert(ticket, reply);
                self.requests.handle(now, requests::Input::Read(ticket), out);
            }
            Input::Effect(Effect::Requests(input)) => {
                if let requests::Input::Era(era) = input {
                    self.on_era(era);
                }
                self.requests.handle(now, input, out);
            }
            Input::Effect(Effect::Apply { first, entries }) => self.on_entries(first, &entries, out),
            Input::Effect(Effect::Readable(tickets)) => {
                answer_all(&mut self.readers, tickets.into_iter().map(|ticket| (ticket, ())), &self.shared);
            }
            Input::Effect(Effect::Failed(ticket, error)) => {
                answer(&mut self.writers, ticket, Err(error));
                answer(&mut self.changers, ticket, Err(error));
                answer(&mut self.readers, ticket, Err(error));
            }
            Input::Effect(Effect::Capture(head)) => self.workers.save(head, self.shared.store.read().clone()),
            Input::Effect(Effect::Restore { position, needed }) => self.on_restore(position, needed, out),
            Input::Effect(Effect::Members { newest, committed }) => self.hooks.on_members(&newest, committed),
            Input::Effect(Effect::MembershipSaved(saved)) => self.on_membership_saved(saved),
            Input::Effect(other) => unreachable!("{other:?} is not for the applier"),
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.requests.deadline()
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        self.requests.tick(now, out);
    }
}
