//! What the applier's actor does in a real member: the state, snapshots of it, answers, and the member's own fate.

use protocol::{Body, Effect, Effects, Entry, Index, Machine, MemberId, Position, audit};

use crate::checker::{Checked, require};
use crate::cluster::Task;
use crate::{Answer, Cluster};

pub fn apply(store: &mut kv::Store, entry: &Entry) {
    if let Body::Command(_, _, command) = &entry.body {
        store.apply(command).expect("the clients' commands are sound");
    }
}

impl Cluster {
    pub(crate) fn on_applier_mail(&mut self, member: MemberId, mail: Effect, out: &mut Effects) -> Checked {
        let (now, process) = (self.now(), self.running(member));
        let applied = process.applied;
        match mail {
            Effect::Requests(input) => process.machines.requests.handle(now, input, out),
            Effect::Apply { first, entries } => self.apply(member, first, &entries, out)?,
            Effect::Readable(tickets) => {
                tickets.into_iter().try_for_each(|ticket| self.clients.on_done(now, ticket, applied))?
            }
            Effect::Failed(ticket, error) => self.clients.on_answer(ticket, Answer::Failed(error))?,
            Effect::Capture(head) => {
                require!(head.position.index == applied, "member {member} saves entry {applied} as {}", head.position);
                process.saving = Some((head, process.store.clone()));
                self.add_task(member, now, self.setup.snapshot_time, Task::Save);
            }
            Effect::Restore { position, needed } => self.restore(member, position, needed, out)?,
            Effect::Members { newest, committed } => {
                process.set_members(&newest, committed);
                self.redial(member);
            }
            Effect::RosterSaved(roster) => {
                let (me, listed) =
                    (process.machines.me, roster.named(&self.setup.name(member)).map(|listed| listed.id));
                require!(
                    listed.is_some() || self.checker.configurations().any(|members| members.member(member).is_none()),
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

    fn apply(&mut self, member: MemberId, first: Index, entries: &[Entry], out: &mut Effects) -> Checked {
        require!(first == self.running(member).applied.next(), "member {member} applies {first} out of turn");
        for (offset, entry) in entries.iter().enumerate() {
            let (index, process) = (first.plus(offset), self.running(member));
            apply(&mut process.store, entry);
            process.applied = index;
            let (hash, ticket) = (process.store.hash(), process.machines.requests.applied(index, entry, out));
            if audit::is_checkpoint(index) || offset + 1 == entries.len() {
                out.push(Effect::Audit(audit::Input::Applied((index, hash ^ process.corruption))));
            }
            self.checker.on_applied(member, index, entry, hash)?;
            self.clients.on_applied(entry)?;
            match (ticket, &entry.body) {
                (None, _) => {}
                (Some(ticket), Body::Members(_, Err(refusal))) => {
                    self.clients.on_answer(ticket, Answer::Refused(*refusal))?
                }
                (Some(ticket), _) => self.clients.on_done(self.now(), ticket, index)?,
            }
        }
        Ok(())
    }

    fn restore(&mut self, member: MemberId, position: Position, needed: bool, out: &mut Effects) -> Checked {
        let process = self.running(member);
        let state = process.received.take().expect("a snapshot is received before it is restored");
        let hash = state.hash();
        if needed {
            require!(position.index > process.applied, "member {member} goes back to entry {position}");
            (process.store, process.applied) = (state, position.index);
            process.machines.requests.restored(position, out);
            self.trace.restores += 1;
        }
        self.checker.on_state(member, position.index, hash)
    }
}
