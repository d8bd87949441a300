//! Runs concurrent clients, records the history of their operations, and checks that it is linearizable.
//!
//! Every put writes a unique value and returns the value that it replaced. So a write that is lost or applied twice
//! breaks the chain of values even if no read happens to see it. A compare-and-swap is recorded as a put if it
//! succeeded, and as a get if it failed.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use api::client::{self, Channel, Tls};
use porcupine_rs::{CheckResult, Model, Operation};
use rand::seq::IndexedRandom;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::watchers::Watchers;
use super::{Client, Cluster, until};

const CLIENTS: u32 = 8;
const KEYS: u32 = 4;
/// How long a client waits for an answer. It is shorter than a member's request timeout, so that some writes are
/// abandoned while they can still take effect.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(2);
/// The longest pause between two operations of a client. Pausing keeps the history small enough to check on a fast
/// machine, and keeps the clients of a dead member from spinning.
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
    /// A put that failed or was abandoned. It may take effect at any later time, or never.
    UnknownPut {
        value: String,
        /// The value that it expects to replace, if it is a compare-and-swap.
        expected: Option<String>,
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
            // Unknown puts reach the model only if some client saw their value, so they did take effect.
            Action::UnknownPut { value, expected } => (expected.is_none() || expected == state, Some(value.clone())),
        }
    }
}

/// The keys whose history has no linearization, or for which none was found in time.
fn non_linearizable_keys(records: &[Record]) -> Vec<(u32, CheckResult)> {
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
            // No operation depends on a value that no client saw, so leaving this put out cannot change the result.
            // Each such put that was kept would double the search.
            Action::UnknownPut { value, .. } if !observed.contains(value) => continue,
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
    members: Mutex<Vec<(usize, Channel)>>,
    records: Mutex<Vec<Record>>,
    /// Element 0 is set once a compare-and-swap has failed, and element 1 once one has succeeded.
    swapped: [AtomicBool; 2],
    stopping: AtomicBool,
}

impl Shared {
    fn any_member(&self) -> (usize, Channel) {
        self.members.lock().unwrap().choose(&mut rand::rng()).unwrap().clone()
    }

    fn now(&self) -> i64 {
        self.start.elapsed().as_nanos() as i64
    }
}

/// Clients that put, get and swap a few keys at randomly chosen members, including dead ones, and watchers that observe
/// every write.
pub struct Workload {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
    watchers: Watchers,
}

impl Workload {
    pub async fn start(cluster: &Cluster) -> Self {
        let (members, records, swapped, stopping) = Default::default();
        let shared = Arc::new(Shared { start: Instant::now(), members, records, swapped, stopping });
        let mut workload = Self { shared, clients: JoinSet::new(), watchers: Watchers::default() };
        workload.follow(cluster).await;
        workload.clients.extend((0..CLIENTS).map(|client| work(client, workload.shared.clone())));
        for (_, channel) in workload.shared.members.lock().unwrap().iter() {
            let shared = workload.shared.clone();
            workload.watchers.add(channel.clone(), move || shared.any_member().1);
        }
        workload
    }

    /// Points the clients at the members that are currently running.
    pub async fn follow(&self, cluster: &Cluster) {
        self.keep_to(cluster, &cluster.running()).await;
    }

    /// Points the clients at the members in `group`.
    pub async fn keep_to(&self, cluster: &Cluster, group: &[usize]) {
        let mut members = Vec::new();
        for &member in group {
            members.push((member, cluster.channel(member, &Tls::default()).await));
        }
        *self.shared.members.lock().unwrap() = members;
    }

    /// Waits until every running member has served many puts and gets that began after this call.
    pub async fn progress(&self, cluster: &Cluster, phase: &str) {
        self.progress_of(&cluster.running(), phase).await;
    }

    pub async fn progress_of(&self, group: &[usize], phase: &str) {
        let since = self.shared.now();
        for &member in group {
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

    /// Stops the clients, and checks that their history is linearizable and that the watchers saw every write.
    pub async fn check(self) {
        let both = async || self.shared.swapped.iter().all(|happened| happened.load(Ordering::Relaxed));
        until("swaps have both failed and succeeded", both).await;
        self.shared.stopping.store(true, Ordering::Relaxed);
        self.clients.join_all().await;
        let records = std::mem::take(&mut *self.shared.records.lock().unwrap());
        let non_linearizable_keys = non_linearizable_keys(&records);
        if !non_linearizable_keys.is_empty() {
            let path = format!("{}/history-{:08x}.txt", env!("CARGO_TARGET_TMPDIR"), rand::random::<u32>());
            std::fs::write(&path, records.iter().map(|record| format!("{record:?}\n")).collect::<String>()).unwrap();
            panic!("not shown to be linearizable: {non_linearizable_keys:?}; the history is in {path}");
        }

        // Revisions order writes across keys, which the check of each key alone does not cover.
        let (mut by_revision, mut acknowledged) = (BTreeMap::new(), Vec::new());
        for record in records.iter() {
            if let Action::Put { revision, ref value, .. } = record.action {
                acknowledged.push((revision, value.as_str()));
                assert!(by_revision.insert(revision, record).is_none(), "revision {revision} was given twice");
            }
        }
        let mut latest_call = 0;
        for record in by_revision.values() {
            assert!(record.returned >= latest_call, "a put that began later has a lower revision than {record:?}");
            latest_call = latest_call.max(record.called);
        }
        self.watchers.check(&acknowledged).await;
    }
}

async fn work(client: u32, shared: Arc<Shared>) {
    let mut just_read: Option<(u32, String)> = None;
    for serial in (0u64..).take_while(|_| !shared.stopping.load(Ordering::Relaxed)) {
        let (member, channel) = shared.any_member();
        let mut connection = Client(client::kv(channel));
        let (key, expected) = just_read.take().filter(|_| rand::random()).unzip();
        let key = key.unwrap_or_else(|| rand::random_range(0..KEYS));
        let (name, value) = (format!("key{key}"), format!("{client}-{serial}"));
        let called = shared.now();
        let action = if let Some(expected) = expected {
            Some(match timeout(CLIENT_TIMEOUT, connection.swap(&name, &expected, &value)).await {
                Ok(Ok((revision, seen))) => {
                    assert_eq!(revision.is_some(), seen == Some(expected), "a txn took the wrong branch");
                    shared.swapped[usize::from(revision.is_some())].store(true, Ordering::Relaxed);
                    match revision {
                        Some(revision) => Action::Put { value, replaced: seen, revision },
                        None => Action::Get { seen },
                    }
                }
                _ => Action::UnknownPut { value, expected: Some(expected) },
            })
        } else if rand::random() {
            Some(match timeout(CLIENT_TIMEOUT, connection.put(&name, &value)).await {
                Ok(Ok((revision, replaced))) => Action::Put { value, replaced, revision },
                _ => Action::UnknownPut { value, expected: None },
            })
        } else {
            // A failed read has no effect and returns no value, so it is not recorded.
            timeout(CLIENT_TIMEOUT, connection.get(&name))
                .await
                .ok()
                .and_then(Result::ok)
                .map(|seen| Action::Get { seen })
        };
        let returned = shared.now();
        if let Some(Action::Get { seen: Some(seen) }) = &action {
            just_read = Some((key, seen.clone()));
        }
        shared.records.lock().unwrap().extend(action.map(|action| Record { member, key, called, returned, action }));
        sleep(LONGEST_PAUSE.mul_f64(rand::random())).await;
    }
}

#[test]
fn the_check_allows_unknown_outcomes_and_catches_real_faults() {
    let held = |value: &str| (!value.is_empty()).then(|| value.to_owned());
    let get = |seen| Action::Get { seen: held(seen) };
    let put = |value: &str, replaced| Action::Put { value: value.into(), replaced: held(replaced), revision: 0 };
    let unknown = |value: &str| Action::UnknownPut { value: value.into(), expected: None };
    let swap = |expected, value: &str| Action::UnknownPut { value: value.into(), expected: held(expected) };
    for (story, linearizable, actions) in [
        ("an unknown put never lands", true, vec![unknown("a"), get("")]),
        ("an unknown put lands late", true, vec![unknown("a"), put("b", ""), get("b"), get("a")]),
        ("an unknown swap lands", true, vec![put("a", ""), swap("a", "b"), get("b")]),
        ("a swap ignores its compare", false, vec![put("a", ""), put("b", "a"), swap("a", "c"), get("c")]),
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
        assert_eq!(non_linearizable_keys(&records).is_empty(), linearizable, "{story}");
    }
}
