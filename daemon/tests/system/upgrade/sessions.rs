//! An upgrade from the previous release, under clients that hold tokens and leases throughout.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use protocol::Mode;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::releases::PREVIOUS;
use super::{LEVEL, NEWEST};
use crate::harness::users::{BAD_TOKEN, Login};
use crate::harness::{Cluster, eventually, throughout, until};

const HELD: i64 = 1;
const HELD_SECONDS: i64 = 10;
const ABANDONED_SECONDS: u64 = 2;

/// Starts a client that uses one token at each member in turn. At each it renews the held lease and puts a new key. The
/// thread returns the keys whose puts were acknowledged.
fn keep_busy(at_each: Vec<Login>, is_done: Arc<AtomicBool>) -> std::thread::JoinHandle<Vec<String>> {
    std::thread::spawn(move || {
        let mut written = Vec::new();
        for (login, number) in at_each.iter().cycle().zip(0..100_000).take_while(|_| !is_done.load(Ordering::Relaxed)) {
            let key = format!("app/{number}");
            let (renewal, put) = (login.post("lease/keepalive", json!({ "ID": HELD })), login.put(&key));
            assert!(renewal.is_err() || seconds(&renewal.as_ref().unwrap()["result"]) > 0, "{renewal:?}");
            assert_ne!(put, Err(BAD_TOKEN.to_owned()));
            written.extend(put.map(|()| key));
            std::thread::sleep(Duration::from_millis(10));
        }
        written
    })
}

fn seconds(answer: &Value) -> i64 {
    answer["TTL"].as_str().map_or(0, |text| text.parse().unwrap())
}

/// Checks that a token from each member is good at every member, and that a lease which is never renewed ends, and not early.
async fn check_members(cluster: &Cluster, first: &Login) {
    for member in cluster.all() {
        until("the first token is taken", async || first.at(cluster, member).has("app/held") == Ok(true)).await;
    }
    for issuer in cluster.all() {
        let fresh = Login::none(cluster, issuer).as_user("app");
        cluster.all().for_each(|member| assert_eq!(fresh.at(cluster, member).has("app/held"), Ok(true)));
    }
    let asked = Instant::now();
    let id = first.post("lease/grant", json!({ "TTL": ABANDONED_SECONDS })).unwrap()["ID"].clone();
    let is_gone = async || seconds(&first.post("lease/timetolive", json!({ "ID": id })).unwrap()) < 0;
    until("the abandoned lease ends", is_gone).await;
    assert!(asked.elapsed() >= Duration::from_secs(ABANDONED_SECONDS));
}

#[tokio::test]
async fn tokens_and_leases_last_through_an_upgrade_with_a_step_back() {
    let old = PREVIOUS.binary();
    let builder = Cluster::of(3, Mode::Tree).founded_by(&old).with("auth", r#"token_ttl = "20m""#);
    let mut cluster = builder.with_frequent_snapshots().start_voting().await;
    let root = Login::enable(&cluster, 0).await;
    root.add_user("app");
    root.grant("app", "app/");
    let app = root.as_user("app");
    app.post("lease/grant", json!({ "ID": HELD, "TTL": HELD_SECONDS })).unwrap();
    app.put_leased("app/held", HELD).unwrap();
    let is_done = Arc::new(AtomicBool::new(false));
    let client = keep_busy(cluster.all().map(|member| app.at(&cluster, member)).collect(), is_done.clone());

    for (member, is_new) in [(0, true), (1, true), (1, false), (2, true), (1, true)] {
        throughout(async || assert_eq!(cluster.metric(member, LEVEL), Some(PREVIOUS.level.into()))).await;
        cluster.stop(&[member], Signal::TERM).await;
        let mut run = if is_new { cluster.run_command(member) } else { cluster.run_command_of(&old, member) };
        cluster.start_as(member, &mut run);
        check_members(&cluster, &app).await;
    }
    for member in cluster.all() {
        cluster.until_counted(member, LEVEL, NEWEST.into()).await;
    }
    check_members(&cluster, &app).await;

    is_done.store(true, Ordering::Relaxed);
    let written = client.join().unwrap();
    assert!(written.len() > 100, "only {} puts were acknowledged", written.len());
    for (key, member) in written.iter().zip(cluster.all().cycle()) {
        assert!(eventually("a read is served", async || app.at(&cluster, member).has(key).ok()).await, "{key} is lost");
    }
    assert_eq!(cluster.total("epiraft_state_disagreements_total"), 0.0);
}
