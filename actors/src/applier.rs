//! The applier alone changes the store, and answers the clients that wait for that. It has a thread of its own, as one
//! entry can take seconds. It also runs the divergence check, [`protocol::consistency`], on the hashes of the state.

use std::sync::Arc;

use apply::Batch;
use protocol::consistency::{self, ConsistencyCheck};
use protocol::{Effects, Event, Index, Machine, Time};

use crate::change_log::ChangeLog;
use crate::host::shell::Hosted;
use crate::host::warnings::Warnings;
use crate::io::snapshots::Workers;
use crate::shared::mailboxes::Job;
use crate::shared::process::fatal;
use crate::shared::reply::Reply;
use crate::shared::state::Shared;

pub struct Applier {
    pub consistency: ConsistencyCheck,
    pub change_log: ChangeLog,
    pub workers: Workers,
    pub shared: Arc<Shared>,
}

/// Gathers what a run of entries yields.
struct Yield<'a> {
    shared: &'a Shared,
    change_log: ChangeLog,
    replies: std::vec::IntoIter<Reply<kv::Outcome>>,
    answers: Vec<(Reply<kv::Outcome>, kv::Outcome)>,
    hashes: Vec<consistency::Point>,
}

impl apply::Observer for Yield<'_> {
    fn before_compaction(&mut self, store: &kv::Store) {
        self.shared.feed.before_compaction(store);
    }

    fn applied(&mut self, applied: apply::Applied<'_>, _: &kv::Store) {
        self.change_log.on_applied(applied.index, applied.entry, applied.outcome.as_ref());
        if let (Some(_), Some(outcome)) = (applied.request_id, applied.outcome) {
            self.answers.push((self.replies.next().expect("each command with a ticket has a reply"), outcome));
        }
    }

    fn hashed(&mut self, point: consistency::Point) {
        self.hashes.push(point);
    }
}

impl Applier {
    /// Brief entries are applied in place, while readers wait. Any other is applied to a clone of the store, which
    /// costs a copy of the nodes that it changes, and lets readers go on with the state before it.
    fn apply(&mut self, now: Time, batch: &Batch, replies: Vec<Reply<kv::Outcome>>, out: &mut Effects) {
        let (shared, change_log) = (&*self.shared, self.change_log.clone());
        let mut gathered =
            Yield { shared, change_log, replies: replies.into_iter(), answers: Vec::new(), hashes: Vec::new() };
        let mut runs = batch.runs().peekable();
        while let Some(run) = runs.next() {
            let mut clone = (!run.is_brief).then(|| shared.store().clone());
            let applied = match &mut clone {
                Some(clone) => batch.apply(run, clone, &mut gathered),
                None => batch.apply(run, &mut shared.store_mut(), &mut gathered),
            };
            let applied = applied.unwrap_or_else(|error| fatal(format_args!("{error}")));
            let replaced = clone.map(|clone| std::mem::replace(&mut *shared.store_mut(), clone));
            if replaced.is_some() || runs.peek().is_none_or(|next| !next.is_brief) {
                self.publish(applied, out);
                Reply::send_all(std::mem::take(&mut gathered.answers));
            }
        }
        self.change_log = gathered.change_log;
        shared.backlog.lock().release(batch, out);
        gathered
            .hashes
            .into_iter()
            .for_each(|point| self.consistency.handle(now, consistency::Input::Applied(point), out));
    }

    fn publish(&self, applied: Index, out: &mut Effects) {
        let store = self.shared.store();
        self.shared.backlog.lock().on_applied(applied, &store, out);
        self.shared.status.write().applied = applied;
        self.shared.metrics.applied_index.set(applied.0 as i64);
        self.shared.feed.announce();
        let auth_revision = store.auth().revision();
        self.shared.auth_revision.send_if_modified(|told| std::mem::replace(told, auth_revision) != auth_revision);
    }
}

impl Machine for Applier {
    type Input = Job;

    fn handle(&mut self, now: Time, job: Job, out: &mut Effects) {
        match job {
            Job::Apply(batch, replies, committed) => {
                self.shared.health.set_applying(Some(committed));
                self.apply(now, &batch, replies, out);
                self.shared.health.set_applying(None);
            }
            Job::Release(reads) => Reply::send_all(reads.into_iter().map(|read| (read, ())).collect()),
            Job::Capture(head) => self.workers.save(head, self.shared.store().clone()),
            Job::Restore(position, state) => {
                self.consistency.handle(now, consistency::Input::Applied((position.index, state.hash())), out);
                let auth_revisions = [self.shared.store().auth().revision(), state.auth().revision()];
                let members = self.shared.membership.lock().clone();
                self.change_log.on_restored(auth_revisions, &members);
                let replaced = std::mem::replace(&mut *self.shared.store_mut(), state);
                self.publish(position.index, out);
                tracing::info!("took the state at entry {} from a peer's snapshot", position.index);
                tokio::task::spawn_blocking(move || drop(replaced));
            }
            Job::ConsistencyCheck(input) => self.consistency.handle(now, input, out),
        }
        // The timer does not ring while the mailbox is never empty.
        self.consistency.tick(now, out);
    }

    fn deadline(&self) -> Option<Time> {
        self.consistency.deadline()
    }

    fn tick(&mut self, now: Time, out: &mut Effects) {
        self.consistency.tick(now, out);
    }
}

impl Hosted for Applier {
    fn report(event: Event, shared: &Shared, _: &mut Warnings) -> Option<Event> {
        let Event::Disagreed(peer, index) = event else { return Some(event) };
        shared.metrics.state_disagreements.inc();
        tracing::error!("the state of {} differs from this member's at entry {index}", shared.name(peer));
        None
    }
}
