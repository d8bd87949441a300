//! Watchers of the whole store, which move to another member only when their stream breaks.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use api::client::{self, Channel};
use api::proto::watch_request::RequestUnion;
use api::proto::{KeyValue, WatchCreateRequest, WatchRequest};
use tokio::task::JoinSet;

use super::until;

/// The revision of the first write to a new cluster.
const FIRST_REVISION: i64 = 2;
/// How much of each value a watcher keeps. The workload's values fit completely, and bulk values are cut to save
/// memory.
const KEPT_VALUE_BYTES: usize = 64;
const RETRY_PAUSE: Duration = Duration::from_millis(50);

type Seen = Arc<Mutex<Vec<KeyValue>>>;

#[derive(Default)]
pub struct Watchers {
    seen: Vec<Seen>,
    tasks: JoinSet<()>,
}

impl Watchers {
    /// Starts a watcher on the channel `first`. When its stream breaks, it resumes on the channel that `next` returns.
    pub fn add(&mut self, first: Channel, next: impl Fn() -> Channel + Send + 'static) {
        let seen = Seen::default();
        self.seen.push(seen.clone());
        self.tasks.spawn(async move {
            let mut channel = first;
            loop {
                follow(channel, &seen).await;
                tokio::time::sleep(RETRY_PAUSE).await;
                channel = next();
            }
        });
    }

    /// Checks that each watcher saw every revision once and in order, with the acknowledged values. It assumes that
    /// each revision changes one key.
    pub async fn check(mut self, acknowledged: &[(i64, &str)]) {
        let last = acknowledged.iter().map(|(revision, _)| *revision).max().expect("there were writes");
        let count = (last - FIRST_REVISION + 1) as usize;
        let mut first = None;
        for seen in &self.seen {
            until("a watcher has seen the last write", async || {
                if let Some(ended) = self.tasks.try_join_next() {
                    panic!("a watcher failed: {ended:?}");
                }
                seen.lock().unwrap().len() >= count
            })
            .await;
            let seen = seen.lock().unwrap()[..count].to_vec();
            for (revision, value) in acknowledged {
                assert_eq!(seen[(revision - FIRST_REVISION) as usize].value, value, "at revision {revision}");
            }
            assert!(*first.get_or_insert_with(|| seen.clone()) == seen, "two watchers saw different changes");
        }
    }
}

/// Watches all keys from the first revision that is not in `seen`, and appends the events until the stream breaks.
async fn follow(channel: Channel, seen: &Seen) {
    let mut due = FIRST_REVISION + seen.lock().unwrap().len() as i64;
    let all =
        WatchCreateRequest { key: "\0".into(), range_end: "\0".into(), start_revision: due, ..Default::default() };
    let request = WatchRequest { request_union: Some(RequestUnion::CreateRequest(all)) };
    let Ok((_requests, mut answers)) = client::watch(channel, request).await else { return };
    while let Ok(Some(answer)) = answers.message().await {
        assert!(!answer.canceled, "{answer:?}");
        for mut change in answer.events.into_iter().map(|event| event.kv.unwrap()) {
            change.value = change.value[..change.value.len().min(KEPT_VALUE_BYTES)].to_vec().into();
            assert_eq!(change.mod_revision, due, "a revision was skipped or repeated");
            seen.lock().unwrap().push(change);
            due += 1;
        }
    }
}
