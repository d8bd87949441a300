//! Values on disk: an applier that waits for one, and the checks that members can read them.

use std::time::Duration;

use apply::Unreadable;
use kv::{ApplyError, Command};
use protocol::{Body, Effect, MemberId, Output, election};

use crate::Cluster;
use crate::checker::{Checked, require};
use crate::host::Blocked;
use crate::tasks::{Actor, Task};

impl Cluster {
    /// Whether the next mail of the Requests actor holds an entry that needs a value which cannot be read. That mailbox
    /// then waits, as the applier of a real member does. If waiting is hopeless, the member gives up its state and exits.
    pub(crate) fn is_blocked(&mut self, member: MemberId) -> bool {
        let (now, process) = (self.now(), self.running(member));
        let Some(Effect::Output(Output::Apply { first, entries })) =
            process.mailboxes[Actor::Requests as usize].queue.front()
        else {
            return false;
        };
        let commands =
            entries.iter().filter_map(|entry| if let Body::Command(_, _, it) = &entry.body { Some(it) } else { None });
        let mut trial = (!commands.clone().all(Command::is_brief)).then(|| process.store.clone());
        let failure =
            trial.as_mut().and_then(|store| commands.into_iter().find_map(|command| store.apply(command).err()));
        let Some(ApplyError::Value(cause)) = failure else {
            let missed = process.blocked.take().map_or(0, |blocked| blocked.missed_turns);
            (0..missed).for_each(|_| self.add_task(member, now, Duration::ZERO, Task::Mail(Actor::Requests)));
            return false;
        };
        let error = Unreadable::Value(*first, cause);
        let blocked = process.blocked.get_or_insert(Blocked { since: now, missed_turns: 0, compacted: Vec::new() });
        blocked.missed_turns += 1;
        let waited = now - blocked.since;
        let (is_hopeless, name) = (error.is_hopeless(waited, &blocked.compacted), process.own.name.clone());
        let has_later_snapshot = process.received.is_some();
        if has_later_snapshot
            || (is_hopeless
                && storage::give_up_state(&mut self.host(member).disk, &name, &error.to_string()).unwrap_or(false))
        {
            self.add_task(member, now, Duration::ZERO, Task::End { restart: true });
        } else if error.is_holding_up(waited) {
            self.post(member, Effect::Election(election::Input::HandOver(election::Successor::Any)));
        }
        self.trace.blocked_applies += 1;
        true
    }

    /// Lets a blocked applier try again.
    pub(crate) fn retry_blocked(&mut self, member: MemberId) {
        if let Some(blocked) = self.running(member).blocked.as_mut().filter(|blocked| blocked.missed_turns > 0) {
            blocked.missed_turns -= 1;
            self.add_task(member, self.now(), Duration::ZERO, Task::Mail(Actor::Requests));
        }
    }

    /// Whether a fault explains why the member cannot read a value.
    pub(crate) fn may_fail_to_read(&self, member: MemberId) -> bool {
        self.host_ref(member).is_damaged
            || self.host_ref(member).disk.has_faults()
            || self.checker.are_raft_checks_off()
    }

    /// Reads every value of a running member, as a client would, and returns how many reads fail.
    pub fn unreadable_values(&self, member: MemberId) -> usize {
        let records = self.process(member).into_iter().flat_map(|process| process.store.all_records());
        records.filter(|record| record.to_key_value().is_err()).count()
    }

    /// Runs until every member can read all its values, and fails if that takes longer than `within`.
    pub fn expect_readable_values(&mut self, within: Duration) -> Checked {
        let limit = self.now() + within;
        while let Some(member) = self.members().into_iter().find(|&member| self.unreadable_values(member) > 0) {
            require!(self.may_fail_to_read(member), "member {member} cannot read a value from an intact disk");
            require!(self.now() < limit, "member {member} has not repaired its values after {within:?}");
            self.run_for(Duration::from_millis(500))?;
        }
        Ok(())
    }

    /// The total size of the member's files whose names end in `ending`.
    pub fn file_bytes(&self, member: MemberId, ending: &str) -> usize {
        let disk = &self.host_ref(member).disk;
        let files = disk.names().into_iter().filter(|name| name.ends_with(ending));
        files.filter_map(|name| disk.content(&name).ok()).map(|content| content.len()).sum()
    }

    /// The bytes of the log that a running member holds in memory.
    pub fn log_bytes(&self, member: MemberId) -> usize {
        self.process(member).map_or(0, |process| process.machines.replication.log().bytes())
    }
}
