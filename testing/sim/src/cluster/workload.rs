//! Clients that use txns, leases, compaction, alarms and watches. What they see is checked against a reference store,
//! which applies each entry when it is first committed.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use kv::{Alarm, AlarmKind, Revision, Store, Target, Txn};
use kv::{
    Command, Compare, Delete, KeyRange, KeyValue, LeaseId, Operation, Outcome, Put, Query, Relation, WatchFilter,
};
use protocol::{Body, Index, Level, MemberId, RequestId, Time};
use rand::RngExt;

use super::clients::{LEASE_SECONDS, LEASES};
use super::users::AuthModel;
use crate::Cluster;
use crate::checker::{Checked, require};
use crate::tasks::Step;

const KEYS: u8 = 8;

/// The reference store, and the records from which the clients' answers are checked.
#[derive(Default)]
pub struct Workload {
    pub(crate) reference: Store,
    /// The outcome of each committed entry in the reference store.
    outcomes: Vec<Option<Outcome>>,
    /// Every change that the committed entries made to a key, in order.
    changes: Vec<KeyValue>,
    /// When the last grant or renewal of each lease was requested.
    renewed: BTreeMap<LeaseId, Time>,
    /// The TTL of the last grant of each lease.
    granted: BTreeMap<LeaseId, Duration>,
    /// The outcomes of each request to renew leases.
    pub(crate) renewals: BTreeMap<RequestId, Vec<Outcome>>,
    /// The watcher has seen the changes up to this revision.
    watched: Revision,
    pub expired_leases: u64,
    pub watched_changes: u64,
    pub(crate) auth_model: AuthModel,
}

fn single(key: Bytes) -> KeyRange {
    KeyRange { start: key, end: Bytes::new() }
}

impl Cluster {
    /// Sends the member a random write, which may depend on what that member's store holds.
    pub fn write_anything(&mut self, member: MemberId) {
        let key = Bytes::from(format!("key{}", self.random.random_range(0..KEYS)));
        // Most values are long enough to leave memory. There are few different ones, so that compares of values can hold.
        let number = self.random.random_range(0..4u32);
        let value = Bytes::from(number.to_string().repeat(40 * number as usize));
        let lease = self.random.random_range(1..=LEASES);
        let put = Put { key: key.clone(), value: value.clone(), want_previous: true, ..Put::default() };
        let Some(process) = self.process(member) else { return };
        let (store, takes_alarms) = (&process.store, process.committed.level() >= Level::ALARMS);
        let frees_replaced = process.committed.level() >= Level::RELEASE_0_6;
        let (seen, revision) = (store.get(&key).map_or(0, |found| found.mod_revision), store.revision());
        let (active_alarm, kind) =
            (store.alarms().next(), [AlarmKind::NoSpace, AlarmKind::Corrupt][lease as usize % 2]);
        let alarm = active_alarm.unwrap_or(Alarm { member: member.0.into(), kind });
        let command = match self.random.random_range(0..12) {
            0..6 if active_alarm.is_some() => Command::Alarm { alarm, is_raised: false },
            11 if takes_alarms && revision % 8 == 0 => Command::Alarm { alarm, is_raised: true },
            0 | 1 => Command::Txn(Txn {
                compares: vec![Compare {
                    // A compare of a range with the empty value reads the value of every key in that range.
                    keys: if number == 0 { KeyRange::onward(Bytes::new()) } else { single(key) },
                    relation: if number == 0 {
                        Relation::Greater
                    } else {
                        [Relation::Equal, Relation::Less][revision as usize % 2]
                    },
                    target: Target::Value(value),
                }],
                success: vec![Operation::Put(Put { keep_value: true, ..put.clone() })],
                failure: vec![Operation::Put(put)],
            }),
            2..4 => Command::Txn(Txn {
                compares: vec![Compare {
                    keys: single(key.clone()),
                    relation: Relation::Equal,
                    target: Target::ModRevision(seen),
                }],
                success: vec![Operation::Put(put)],
                failure: vec![Operation::Range(Query::new(single(key)))],
            }),
            4 => Command::Delete(Delete { keys: KeyRange::onward(key), want_previous: true }),
            5 if frees_replaced && number == 0 => Command::FreeReplaced { skipped: 0 },
            5 => Command::Compact(revision - 3),
            6 | 7 => Command::Grant { lease, seconds: LEASE_SECONDS },
            8 => Command::Renew(vec![lease]),
            9 if revision % 4 == 0 => Command::Revoke(lease),
            _ => Command::Put(Put { lease, ..put }),
        };
        self.as_root(member, &command);
    }

    /// Resumes the watch at a member. The watch must get every change once and in order, or be told of a compaction.
    pub fn watch_at(&mut self, member: MemberId) -> Checked {
        let store = self.process(member).map(|process| &process.store).filter(|_| !self.checker.are_raft_checks_off());
        let Some(store) = store.filter(|store| store.revision() > self.workload.watched) else { return Ok(()) };
        let (interest, from) =
            (WatchFilter { keys: KeyRange::onward(Bytes::new()), ..WatchFilter::default() }, self.workload.watched + 1);
        let Ok((events, reached)) = store.events(&interest, from, store.revision()) else {
            require!(from < self.workload.reference.compacted(), "member {member} cancels a watch that it could serve");
            self.workload.watched = store.revision();
            return Ok(());
        };
        let due = self.workload.changes.iter().filter(|change| (from..=reached).contains(&change.mod_revision));
        let Ok(received) = events.iter().map(|event| event.change.to_key_value()).collect::<Result<Vec<_>, _>>() else {
            require!(self.may_fail_to_read(member), "member {member} cannot read a value from an intact disk");
            return Ok(());
        };
        require!(received.iter().eq(due), "a watch at member {member} gets the wrong events from revision {from} on");
        self.workload.watched_changes += events.len() as u64;
        self.workload.watched = reached;
        Ok(())
    }

    /// Checks that the outcome which a member reports to its client is the outcome that the entry had in the reference
    /// store.
    pub(crate) fn check_outcome(&mut self, member: MemberId, step: &Step) -> Checked {
        let position = step.index.excess_over(Index(1));
        if position == self.workload.outcomes.len() {
            self.take_into_reference(step)?;
        }
        let is_correct = step.request_id.is_none() || step.outcome == self.workload.outcomes[position];
        require!(is_correct, "member {member} misreports the outcome of entry {}", step.index);
        Ok(())
    }

    /// Applies a newly committed entry to the reference store. Also checks that no lease ends early: by the fastest
    /// clock, a lease must last for its TTL from the time when its last grant or renewal was requested.
    fn take_into_reference(&mut self, step: &Step) -> Checked {
        let Body::Command(_, request_id, encoded) = &step.entry.body else {
            self.workload.outcomes.push(None);
            return Ok(());
        };
        let command = Command::decode(encoded).expect("the clients' commands are valid");
        let is_tick = matches!(command, Command::Tick(_));
        let asked = if is_tick { self.now() } else { self.clients.made(*request_id) };
        let (now, workload) = (self.now(), &mut self.workload);
        let (revision, leases) =
            (workload.reference.revision(), if is_tick { workload.reference.leases().collect() } else { Vec::new() });
        let outcome = workload.reference.apply(encoded).expect("the clients' commands are valid");
        let changes = workload.reference.changes_from(revision + 1).expect("the newest changes are not compacted");
        workload.changes.extend(changes.map(|change| change.to_key_value().expect("the reference is in memory")));
        if !is_tick {
            workload.auth_model.on_committed(*request_id, &command, &outcome)?;
        }
        workload.outcomes.push(Some(outcome.clone()));
        match command {
            Command::Grant { lease, seconds } if outcome.result.is_ok() => {
                workload.renewed.insert(lease, asked);
                workload.granted.insert(lease, Duration::from_secs(seconds.unsigned_abs()));
            }
            Command::Renew(renewed) => {
                workload.renewed.extend(renewed.into_iter().map(|lease| (lease, asked)));
                workload.renewals.entry(*request_id).or_default().push(outcome);
            }
            Command::Tick(_) => {
                for lease in leases.into_iter().filter(|&lease| workload.reference.time_to_live(lease).is_none()) {
                    let (lived, ttl) = (now - workload.renewed[&lease], workload.granted[&lease]);
                    require!(
                        lived >= ttl * 1000 / (1000 + self.setup.drift),
                        "lease {lease} expires early, after {lived:?}"
                    );
                    workload.expired_leases += 1;
                }
            }
            _ => {}
        }
        Ok(())
    }
}
