//! The applier is the only actor that changes the store, and it responds to the clients that wait for an entry to be
//! applied. It has a thread of its own, because one entry can take seconds. It also runs [`protocol::consistency`],
//! which compares the hash of the store with the peers' hashes. [`ApplierTask`] describes each message.
//!
//! | from | it receives |
//! |---|---|
//! | Requests | committed entries, reads that wait for them, and snapshots to save or restore |
//! | Replication | `Membership`, for the consistency check |
//! | peers | requests for hashes, and the replies |
//!
//! | to | it sends |
//! |---|---|
//! | clients | the results of writes, and permission to read |
//! | Replication | `Backlog`, `LeaseClock`, and `Snapshot` with the size of the store |
//! | peers, through Relay | requests for hashes, and the replies |
//! | the snapshot saver | what has changed in the store since the last checkpoint |

pub mod change_log;
mod unreadable;

use actix::{Actor, Context, Handler, Running};
use apply::Batch;
use protocol::consistency::{self, ConsistencyCheck, Event};
use protocol::{Effects, Index, Machine, Time};
use storage::{Folder, Saving};

use self::change_log::ChangeLog;
use crate::host::actor::{Host, MachineActor};
use crate::shared::mailboxes::{ApplierTask, Mail};
use crate::shared::responder::Responder;
use crate::shared::state::Shared;

pub struct ApplierActor {
    pub consistency: ConsistencyCheck,
    pub change_log: ChangeLog,
    pub folder: Folder,
    pub host: Host<Event>,
}

impl Actor for ApplierActor {
    type Context = Context<Self>;

    fn stopping(&mut self, _: &mut Context<Self>) -> Running {
        Self::end_process()
    }
}

impl Handler<Mail<ApplierTask>> for ApplierActor {
    type Result = ();

    fn handle(&mut self, mail: Mail<ApplierTask>, context: &mut Context<Self>) {
        if let Mail::Input(input) = mail {
            self.step(context, |actor, now, out| actor.on_task(now, input, out));
        }
    }
}

impl MachineActor for ApplierActor {
    type Event = Event;
    type Machine = ConsistencyCheck;

    fn parts(&mut self) -> (&mut ConsistencyCheck, &mut Host<Event>) {
        (&mut self.consistency, &mut self.host)
    }

    fn on_event(&mut self, Event::Disagreed(peer, index): Event) {
        self.host.shared.metrics.state_disagreements.inc();
        tracing::error!(
            "the consistency check found that the key-value state of {} differs from this member's at log entry \
             {index}. One of the two is corrupt, and a member that differs from a majority stops itself",
            self.host.shared.name(peer)
        );
    }
}

impl ApplierActor {
    fn on_task(&mut self, now: Time, task: ApplierTask, out: &mut Effects<Event>) {
        match task {
            ApplierTask::Apply(batch, responders, committed) => {
                self.host.shared.health.set_applying(Some(committed));
                self.apply(now, &batch, responders, out);
                self.host.shared.health.set_applying(None);
            }
            ApplierTask::ReleaseReads(reads) => Responder::send_all(reads.into_iter().map(|read| (read, ())).collect()),
            ApplierTask::SaveSnapshot(head, format) => {
                let state = Saving::begin(&mut self.host.shared.store_mut(), format);
                self.host.effect_runner.snapshot_threads.save(head, state)
            }
            ApplierTask::Restore(position, state) => {
                self.host.shared.health.on_restore_taken();
                self.consistency.handle(now, consistency::Input::Applied((position.index, state.hash())), out);
                let auth_revisions = [self.host.shared.store().auth().revision(), state.auth().revision()];
                let members = self.host.shared.membership.lock().clone();
                self.change_log.on_restored(auth_revisions, &members);
                let replaced = std::mem::replace(&mut *self.host.shared.store_mut(), state);
                self.publish(position.index, out);
                tracing::info!(
                    "replaced this member's key-value state with a peer's snapshot at log entry {}; this is how a \
                     member that is far behind catches up, and needs no action",
                    position.index
                );
                tokio::task::spawn_blocking(move || drop(replaced));
            }
            ApplierTask::ConsistencyCheck(input) => self.consistency.handle(now, input, out),
        }
        // The actor's timer never fires while the mailbox stays busy, so the consistency check is also ticked after
        // each task.
        self.consistency.tick(now, out);
    }

    /// Applies a batch of committed entries, and responds to the clients that wait for them.
    ///
    /// Entries that are sure to be quick are applied in place, while readers wait for the lock. Other entries are
    /// applied to a clone of the store. That costs a copy of the tree nodes that they change, but readers can go on
    /// reading the earlier state meanwhile.
    fn apply(&mut self, now: Time, batch: &Batch, responders: Vec<Responder<kv::Outcome>>, out: &mut Effects<Event>) {
        let (shared, change_log) = (&*self.host.shared, self.change_log.clone());
        let mut results = BatchResults {
            shared,
            change_log,
            responders: responders.into_iter(),
            responses: Vec::new(),
            hashes: Vec::new(),
        };
        let mut runs = batch.runs().peekable();
        while let Some(run) = runs.next() {
            let mut clone = (!run.is_brief).then(|| shared.store().clone());
            let applied = unreadable::until_applied(&self.host.effect_runner, &mut self.folder, || match &mut clone {
                Some(clone) => batch.apply(run.clone(), clone, &mut results),
                None => batch.apply(run.clone(), &mut shared.store_mut(), &mut results),
            });
            let replaced = clone.map(|clone| std::mem::replace(&mut *shared.store_mut(), clone));
            if replaced.is_some() || runs.peek().is_none_or(|next| !next.is_brief) {
                self.publish(applied, out);
                Responder::send_all(std::mem::take(&mut results.responses));
            }
        }
        self.change_log = results.change_log;
        shared.backlog.lock().release(batch, out);
        for point in results.hashes {
            self.consistency.handle(now, consistency::Input::Applied(point), out);
        }
    }

    /// Announces that the store has reached `applied`: to Replication, the status, the metrics, the watches, and the
    /// tasks that wait for a change of auth.
    fn publish(&self, applied: Index, out: &mut Effects<Event>) {
        let shared = &self.host.shared;
        let store = shared.store();
        shared.backlog.lock().on_applied(applied, &store, out);
        shared.status.write().applied = applied;
        shared.metrics.applied_index.set(applied.0 as i64);
        shared.feed.announce();
        let auth_revision = store.auth().revision();
        shared.auth_revision.send_if_modified(|published| std::mem::replace(published, auth_revision) != auth_revision);
    }
}

/// Collects the responses for clients, and the state hashes for the consistency check, while a batch is applied.
struct BatchResults<'a> {
    shared: &'a Shared,
    change_log: ChangeLog,
    /// The response channels of the batch's commands that this member's clients have sent, in log order.
    responders: std::vec::IntoIter<Responder<kv::Outcome>>,
    responses: Vec<(Responder<kv::Outcome>, kv::Outcome)>,
    hashes: Vec<consistency::StateHash>,
}

impl apply::Observer for BatchResults<'_> {
    fn before_compaction(&mut self, store: &kv::Store) {
        self.shared.feed.before_compaction(store);
    }

    fn applied(&mut self, applied: apply::Applied<'_>, _: &kv::Store) {
        self.change_log.on_applied(applied.index, applied.entry, applied.outcome.as_ref());
        if let (Some(_), Some(outcome)) = (applied.request_id, applied.outcome) {
            self.responses
                .push((self.responders.next().expect("each command with a request id has a responder"), outcome));
        }
    }

    fn hashed(&mut self, point: consistency::StateHash) {
        self.hashes.push(point);
    }
}
