//! Stands in for the Requests actor and the applier of a real member, and uses the same `apply` crate as they do.
//!
//! Entries are applied as soon as they are committed, so that the checker is up to date. While a member's applier is
//! stalled, the results that the member itself would see wait in a queue of [`ApplierTask`]s.

use apply::{Applied, Observer};
use protocol::{Body, Effect, Entry, Index, MemberId, Output, Position, Recovered, StopReason, consistency};
use storage::Saving;

use crate::checker::{Checked, require};
use crate::events::Effects;
use crate::tasks::{ApplierTask, Step, Task};
use crate::{Answer, Cluster};

/// Records each entry that is applied, and each hash that is taken for the consistency check.
struct StepRecorder {
    hash: u64,
    taken: Vec<Step>,
    points: Vec<consistency::StateHash>,
}

impl StepRecorder {
    fn from(store: &kv::Store) -> Self {
        Self { hash: store.hash(), taken: Vec::new(), points: Vec::new() }
    }
}

impl Observer for StepRecorder {
    fn applied(&mut self, Applied { index, entry, request_id, outcome }: Applied<'_>, store: &kv::Store) {
        let before = std::mem::replace(&mut self.hash, store.hash());
        self.taken.push(Step { index, entry: entry.clone(), request_id, outcome, before, after: self.hash });
    }

    fn hashed(&mut self, point: consistency::StateHash) {
        self.points.push(point);
    }
}

impl Cluster {
    pub(crate) fn on_output(&mut self, member: MemberId, output: Output, out: &mut Effects) -> Checked {
        let (now, process) = (self.now(), self.running(member));
        let applied = process.applied;
        match output {
            Output::Apply { first, entries } => self.apply(member, first, entries, out)?,
            Output::Readable(request_ids) => process.applier_tasks.push_back(ApplierTask::Release(request_ids)),
            Output::Renewed(request_id, seconds) => self.on_renewed(request_id, &seconds)?,
            Output::Failed(request_id, error) => self.on_answer(request_id, Answer::Failed(error))?,
            Output::SaveSnapshot(head, format) => {
                require!(
                    head.position.index == applied,
                    "member {member} labels a snapshot of entry {applied} as {}",
                    head.position
                );
                process
                    .applier_tasks
                    .push_back(ApplierTask::SaveSnapshot(head, Saving::begin(&mut process.store, format)));
            }
            Output::Restore { position, needed } => self.restore(member, position, needed, out)?,
            Output::Members { newest, committed } => self.set_members(member, newest, committed),
            Output::MembershipSaved(membership) => {
                let reason = process.own.stop_reason(process.machines.me, &membership);
                let id = self.host_ref(member).file.as_ref().map_or(member, |file| file.written_for);
                let removed = self.checker.memberships().any(|members| members.member(id).is_none());
                require!(
                    reason != Some(StopReason::Removed) || removed || self.checker.are_raft_checks_off(),
                    "member {member} believes that it was removed, but it was not"
                );
                if let Some(reason) = reason {
                    self.add_task(
                        member,
                        now,
                        self.setup.mailbox_delay,
                        Task::End { restart: reason == StopReason::Renumbered },
                    );
                }
            }
        }
        self.run_applier(member, out)
    }

    /// Does all the work that waits for the member's applier, unless the applier is stalled, as by a long write.
    pub(crate) fn run_applier(&mut self, member: MemberId, out: &mut Effects) -> Checked {
        let now = self.now();
        while self.host(member).applier_stalled_until <= now
            && let Some(job) = self.running(member).applier_tasks.pop_front()
        {
            let process = self.running(member);
            let published = process.published;
            match job {
                ApplierTask::Publish { index, store, points } => {
                    process.published = index;
                    process.backlog.on_applied(index, &store, out);
                    points
                        .into_iter()
                        .for_each(|point| out.push(Effect::ConsistencyCheck(consistency::Input::Applied(point))));
                }
                ApplierTask::Answer(batch, steps) => {
                    process.backlog.release(&batch, out);
                    steps.into_iter().try_for_each(|step| self.answer_step(step))?;
                }
                ApplierTask::Release(request_ids) => {
                    request_ids.into_iter().try_for_each(|request_id| self.on_done(request_id, published))?
                }
                ApplierTask::SaveSnapshot(head, store) => {
                    process.saving = Some((head, store));
                    self.add_task(member, now, self.setup.snapshot_time, Task::Save);
                }
            }
        }
        Ok(())
    }

    /// Applies the recovered entries to `store` and checks each of them. Returns the state that the member starts with.
    pub(crate) fn replay(
        &mut self,
        member: MemberId,
        mut store: kv::Store,
        recovered: &mut Recovered,
    ) -> Checked<kv::Store> {
        self.checker.on_state(member, recovered.base().index, store.hash())?;
        let mut steps = StepRecorder::from(&store);
        apply::replay(&mut store, recovered, &mut steps).expect("the clients' commands are valid");
        steps.taken.iter().try_for_each(|step| self.check_step(member, step))?;
        Ok(store)
    }

    fn apply(&mut self, member: MemberId, first: Index, entries: Vec<Entry>, out: &mut Effects) -> Checked {
        let (disk, process) = (self.host(member).disk.clone(), self.running(member));
        require!(first == process.applied.next(), "member {member} applies entry {first} out of order");
        let (mut steps, mut predictions) = (StepRecorder::from(&process.store), Vec::new());
        let predicted = |request_id, prediction| predictions.push((request_id, prediction));
        let batch = out.collect(Into::into, |out| {
            process.backlog.on_committed(&mut process.machines.requests, (first, entries), predicted, out)
        });
        for run in batch.runs() {
            // `is_blocked` has just read the values that these entries need, with the faults.
            let applied = disk.without_faults(|| batch.apply(run, &mut process.store, &mut steps));
            process.applied = applied.expect("the clients' commands are valid");
        }
        for (request_id, prediction) in predictions {
            let outcome = steps
                .taken
                .iter()
                .find(|step| step.request_id == Some(request_id))
                .and_then(|step| step.outcome.as_ref());
            let was_correct = outcome.is_some_and(|outcome| prediction.agrees_with(outcome));
            require!(was_correct, "member {member} predicted {prediction:?}, but the outcome was {outcome:?}");
        }
        process.applier_tasks.push_back(ApplierTask::Publish {
            index: process.applied,
            store: process.store.clone(),
            points: steps.points,
        });
        steps.taken.iter().try_for_each(|step| self.check_step(member, step))?;
        self.running(member).applier_tasks.push_back(ApplierTask::Answer(batch, steps.taken));
        Ok(())
    }

    fn check_step(&mut self, member: MemberId, step: &Step) -> Checked {
        self.forks.on_step(member, step)?;
        if !self.checker.are_raft_checks_off() {
            self.checker.on_applied(member, step.index, &step.entry, step.after)?;
            self.clients.on_applied(&step.entry)?;
            self.check_outcome(member, step)?;
        }
        Ok(())
    }

    fn answer_step(&mut self, step: Step) -> Checked {
        let Some(request_id) = step.request_id else { return Ok(()) };
        match step.entry.body {
            Body::Members(_, Err(refusal)) => self.on_answer(request_id, Answer::Refused(refusal)),
            _ => self.on_done(request_id, step.index),
        }
    }

    fn restore(&mut self, member: MemberId, position: Position, needed: bool, out: &mut Effects) -> Checked {
        let process = self.running(member);
        let state = process.received.take().expect("a snapshot is received before it is restored");
        let (before, after) = ((process.applied, process.store.hash()), (position.index, state.hash()));
        if needed {
            require!(position.index > process.applied, "member {member} restores an outdated snapshot at {position}");
            out.collect(Into::into, |out| process.backlog.on_restore(&mut process.machines.requests, position, out));
            process.applier_tasks.push_back(ApplierTask::Publish {
                index: position.index,
                store: state.clone(),
                points: vec![after],
            });
            (process.applied, process.store) = (position.index, state);
            self.trace.restores += 1;
            require!(self.forks.leads_to(before, after), "member {member} drops committed entries for a snapshot");
        }
        self.checker.on_state(member, position.index, after.1)
    }
}
