//! What the applier's actor does in a real member, around the code that the two share.

use apply::{Applied, Observer};
use protocol::{Body, Effect, Effects, Entry, Index, Machine, MemberId, Position, Recovered, Ticket};

use crate::checker::{Checked, require};
use crate::cluster::Task;
use crate::{Answer, Cluster};

/// An entry as one member applied it, with the hashes of the state before and after.
pub struct Step {
    pub index: Index,
    pub entry: Entry,
    pub ticket: Option<Ticket>,
    pub outcome: Option<kv::Outcome>,
    pub before: u64,
    pub after: u64,
}

struct Steps {
    hash: u64,
    taken: Vec<Step>,
}

impl Steps {
    fn from(store: &kv::Store) -> Self {
        Self { hash: store.hash(), taken: Vec::new() }
    }
}

impl Observer for Steps {
    fn applied(&mut self, Applied { index, entry, ticket, outcome }: Applied<'_>, store: &kv::Store) {
        let before = std::mem::replace(&mut self.hash, store.hash());
        self.taken.push(Step { index, entry: entry.clone(), ticket, outcome, before, after: self.hash });
    }
}

impl Cluster {
    pub(crate) fn on_applier_mail(&mut self, member: MemberId, mail: Effect, out: &mut Effects) -> Checked {
        let (now, reading, process) = (self.now(), self.reading(member), self.running(member));
        let applied = process.applied;
        match mail {
            Effect::Requests(input) => process.machines.requests.handle(reading, input, out),
            Effect::Apply { first, entries } => self.apply(member, first, &entries, out)?,
            Effect::Readable(tickets) => tickets.into_iter().try_for_each(|ticket| self.on_done(ticket, applied))?,
            Effect::Failed(ticket, error) => self.on_answer(ticket, Answer::Failed(error))?,
            Effect::Capture(head) => {
                require!(head.position.index == applied, "member {member} saves entry {applied} as {}", head.position);
                process.saving = Some((head, process.store.clone()));
                self.add_task(member, now, self.setup.snapshot_time, Task::Save);
            }
            Effect::Restore { position, needed } => self.restore(member, position, needed, out)?,
            Effect::Members { newest, committed } => self.set_members(member, newest, committed),
            Effect::MembershipSaved(membership) => {
                let (me, listed) = (process.machines.me, membership.named(&process.own.name).map(|listed| listed.id));
                let id = self.host_ref(member).file.as_ref().map_or(member, |file| file.written_for);
                let removed = self.checker.memberships().any(|members| members.member(id).is_none());
                require!(
                    listed.is_some() || removed || self.checker.is_beyond_raft(),
                    "member {member} wrongly takes itself for removed"
                );
                if listed != Some(me) {
                    self.add_task(member, now, self.setup.mailbox_delay, Task::End { restart: listed.is_some() });
                }
            }
            other => unreachable!("{other:?} is no mail"),
        }
        Ok(())
    }

    /// The state that a member starts with.
    pub(crate) fn replay(
        &mut self,
        member: MemberId,
        mut store: kv::Store,
        recovered: &Recovered,
    ) -> Checked<kv::Store> {
        self.checker.on_state(member, recovered.base().index, store.hash())?;
        let mut steps = Steps::from(&store);
        apply::replay(&mut store, recovered, &mut steps).expect("the clients' commands are sound");
        steps.taken.into_iter().try_for_each(|step| self.on_step(member, step))?;
        Ok(store)
    }

    fn apply(&mut self, member: MemberId, first: Index, entries: &[Entry], out: &mut Effects) -> Checked {
        let process = self.running(member);
        require!(first == process.applied.next(), "member {member} applies {first} out of turn");
        let mut steps = Steps::from(&process.store);
        apply::entries(&mut process.store, &mut process.machines.requests, (first, entries), &mut steps, out)
            .expect("the clients' commands are sound");
        process.applied = process.applied.plus(entries.len());
        self.wake_timekeeper(member);
        steps.taken.into_iter().try_for_each(|step| self.on_step(member, step))
    }

    fn on_step(&mut self, member: MemberId, step: Step) -> Checked {
        self.forks.on_step(member, &step)?;
        if !self.checker.is_beyond_raft() {
            self.checker.on_applied(member, step.index, &step.entry, step.after)?;
            self.clients.on_applied(&step.entry)?;
            self.check_outcome(member, &step)?;
        }
        let Some(ticket) = step.ticket else { return Ok(()) };
        self.running(member).timekeeper.on_outcome(ticket, step.outcome.as_ref());
        match step.entry.body {
            Body::Members(_, Err(refusal)) => self.on_answer(ticket, Answer::Refused(refusal)),
            _ => self.on_done(ticket, step.index),
        }
    }

    fn restore(&mut self, member: MemberId, position: Position, needed: bool, out: &mut Effects) -> Checked {
        let process = self.running(member);
        let state = process.received.take().expect("a snapshot is received before it is restored");
        let (before, after) = ((process.applied, process.store.hash()), (position.index, state.hash()));
        if needed {
            require!(position.index > process.applied, "member {member} goes back to entry {position}");
            apply::restore(&mut process.store, &mut process.machines.requests, position, state, out);
            process.applied = position.index;
            self.trace.restores += 1;
            self.wake_timekeeper(member);
            require!(self.forks.leads_to(before, after), "member {member} drops committed entries for a snapshot");
        }
        self.checker.on_state(member, position.index, after.1)
    }
}
