//! Records what concurrent clients saw, and checks that one order of their operations explains it.
//!
//! Every put writes a value of its own and returns the value that it replaced. So a write that is lost or applied
//! twice breaks the chain of values even if no read happens to see it.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use porcupine_rs::{CheckResult, Model, Operation};
use rand::seq::IndexedRandom;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::harness::{Client, Cluster, until};

const CLIENTS: u32 = 8;
const KEYS: u32 = 4;
/// Shorter than a member's time-out, so that some writes are abandoned while they can still take effect.
const PATIENCE: Duration = Duration::from_secs(2);
/// Keeps the history small enough to check on a fast machine, and clients of a dead member from spinning.
const LONGEST_PAUSE: Duration = Duration::from_millis(10);
/// How many puts and gets each running member must serve in a phase.
const SUCCESSES: usize = 25;

#[derive(Clone, Debug)]
enum Action {
    Get {
        seen: Option<String>,
    },
    Put {
        value: String,
        replaced: Option<String>,
        revision: i64,
    },
    /// It failed or was abandoned, so it may take effect at any later time, or never.
    UnknownPut {
        value: String,
    },
}

#[derive(Clone, Debug)]
struct Record {
    member: usize,
    key: u32,
    called: i64,
    returned: i64,
    action: Action,
}

#[derive(Clone, Debug)]
struct Register;

impl Model for Register {
    type State = Option<String>;
    type Op = Action;
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(state: &Self::State, action: &Action) -> (bool, Self::State) {
        match action {
            Action::Get { seen } => (seen == state, state.clone()),
            Action::Put { value, replaced, .. } => (replaced == state, Some(value.clone())),
            Action::UnknownPut { value } => (true, Some(value.clone())),
        }
    }
}

/// The keys whose history has no linearization, or for which none was found in time.
fn unexplained(records: &[Record]) -> Vec<(u32, CheckResult)> {
    let observed: HashSet<&String> = records
        .iter()
        .filter_map(|record| match &record.action {
            Action::Get { seen: value } | Action::Put { replaced: value, .. } => value.as_ref(),
            Action::UnknownPut { .. } => None,
        })
        .collect();
    let mut by_key = BTreeMap::<u32, Vec<Operation<Register>>>::new();
    for record in records {
        let return_time = match &record.action {
            // Nothing depends on a value that nobody saw, so leaving it out changes no verdict. Kept, each would
            // double the search.
            Action::UnknownPut { value } if !observed.contains(value) => continue,
            Action::UnknownPut { .. } => i64::MAX,
            _ => record.returned,
        };
        let op = record.action.clone();
        let operation = Operation { client_id: None, call_time: record.called, return_time, op, metadata: None };
        by_key.entry(record.key).or_default().push(operation);
    }
    let check = |operations: Vec<_>| porcupine_rs::check_operations_timeout(&operations, Duration::from_secs(60));
    let verdicts = by_key.into_iter().map(|(key, operations)| (key, check(operations)));
    verdicts.filter(|(_, verdict)| *verdict != CheckResult::Ok).collect()
}

struct Shared {
    start: Instant,
    members: Mutex<Vec<(usize, Client)>>,
    records: Mutex<Vec<Record>>,
    stopping: AtomicBool,
}

impl Shared {
    fn now(&self) -> i64 {
        self.start.elapsed().as_nanos() as i64
    }
}

/// Clients that put and get a few keys at members chosen at random, dead or alive.
pub struct Workload {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

impl Workload {
    pub async fn start(cluster: &Cluster) -> Self {
        let (members, records, stopping) = Default::default();
        let shared = Arc::new(Shared { start: Instant::now(), members, records, stopping });
        let mut workload = Self { shared, clients: JoinSet::new() };
        workload.follow(cluster).await;
        workload.clients.extend((0..CLIENTS).map(|client| work(client, workload.shared.clone())));
        workload
    }

    /// From now on the clients use the members that are running now.
    pub async fn follow(&self, cluster: &Cluster) {
        let mut members = Vec::new();
        for member in cluster.running() {
            members.push((member, cluster.client(member).await));
        }
        *self.shared.members.lock().unwrap() = members;
    }

    /// Waits until every running member has served many puts and gets that began after this call.
    pub async fn progress(&self, cluster: &Cluster, phase: &str) {
        let since = self.shared.now();
        for member in cluster.running() {
            until(&format!("n{member} serves {phase}"), async || {
                let records = self.shared.records.lock().unwrap();
                let own = || records.iter().filter(|record| record.member == member && record.called > since);
                let puts = own().filter(|record| matches!(record.action, Action::Put { .. })).count();
                let gets = own().filter(|record| matches!(record.action, Action::Get { .. })).count();
                puts.min(gets) >= SUCCESSES
            })
            .await;
        }
    }

    /// Stops the clients, and checks all that they saw.
    pub async fn check(self) {
        self.shared.stopping.store(true, Ordering::Relaxed);
        self.clients.join_all().await;
        let records = self.shared.records.lock().unwrap();
        let unexplained = unexplained(&records);
        if !unexplained.is_empty() {
            let path = format!("{}/history-{:08x}.txt", env!("CARGO_TARGET_TMPDIR"), rand::random::<u32>());
            std::fs::write(&path, records.iter().map(|record| format!("{record:?}\n")).collect::<String>()).unwrap();
            panic!("not shown to be linearizable: {unexplained:?}; the history is in {path}");
        }

        // Revisions order writes across keys, which the check of each key alone does not cover.
        let mut by_revision = BTreeMap::new();
        for record in records.iter() {
            if let Action::Put { revision, .. } = record.action {
                assert!(by_revision.insert(revision, record).is_none(), "revision {revision} was given twice");
            }
        }
        let mut latest_call = 0;
        for record in by_revision.values() {
            assert!(record.returned >= latest_call, "a put that began later has a lower revision than {record:?}");
            latest_call = latest_call.max(record.called);
        }
    }
}

async fn work(client: u32, shared: Arc<Shared>) {
    for serial in (0u64..).take_while(|_| !shared.stopping.load(Ordering::Relaxed)) {
        let (member, mut connection) = shared.members.lock().unwrap().choose(&mut rand::rng()).unwrap().clone();
        let key = rand::random_range(0..KEYS);
        let (name, value) = (format!("key{key}"), format!("{client}-{serial}"));
        let called = shared.now();
        let action = if rand::random() {
            Some(match timeout(PATIENCE, connection.put(&name, &value)).await {
                Ok(Ok((revision, replaced))) => Action::Put { value, replaced, revision },
                _ => Action::UnknownPut { value },
            })
        } else {
            // A failed read has no effect and tells nothing.
            timeout(PATIENCE, connection.get(&name)).await.ok().and_then(Result::ok).map(|seen| Action::Get { seen })
        };
        let returned = shared.now();
        shared.records.lock().unwrap().extend(action.map(|action| Record { member, key, called, returned, action }));
        sleep(LONGEST_PAUSE.mul_f64(rand::random())).await;
    }
}

#[test]
fn the_check_allows_unknown_outcomes_and_catches_real_faults() {
    let held = |value: &str| (!value.is_empty()).then(|| value.to_owned());
    let get = |seen| Action::Get { seen: held(seen) };
    let put = |value: &str, replaced| Action::Put { value: value.into(), replaced: held(replaced), revision: 0 };
    let unknown = |value: &str| Action::UnknownPut { value: value.into() };
    for (story, linearizable, actions) in [
        ("an unknown put never lands", true, vec![unknown("a"), get("")]),
        ("an unknown put lands late", true, vec![unknown("a"), put("b", ""), get("b"), get("a")]),
        ("a stale read", false, vec![put("a", ""), put("b", "a"), get("a")]),
        ("a lost write", false, vec![put("a", ""), put("b", "")]),
        ("a put applied twice", false, vec![unknown("a"), put("b", "a"), get("a")]),
        ("a read from the future", false, vec![get("a"), unknown("a")]),
    ] {
        let record = |(action, step): (Action, i64)| Record {
            member: 0,
            key: 0,
            called: 2 * step,
            returned: 2 * step + 1,
            action,
        };
        let records: Vec<_> = actions.into_iter().zip(0..).map(record).collect();
        assert_eq!(unexplained(&records).is_empty(), linearizable, "{story}");
    }
}
