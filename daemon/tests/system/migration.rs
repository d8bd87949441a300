//! Data from a random workload moves from etcd to epiraft and back, and is compared after each move.

use std::path::Path;

use api::client::{self, Tls, Token};
use api::proto::watch_request::RequestUnion;
use api::proto::{Event, WatchCreateRequest, WatchRequest};
use protocol::Mode;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::differential::start_etcd;
use crate::etcdctl;
use crate::harness::auth::by;
use crate::harness::users::{DENIED, Login, base64, password};
use crate::harness::{Cluster, PEER_PORT, epiraft, eventually, fails, finish, succeeds, within_deadline};

const LEASES: [i64; 4] = [1, 77, i64::MAX, -5];

fn number(value: &Value) -> i64 {
    value.as_str().unwrap().parse().unwrap()
}

/// Makes `steps` random writes, and returns the final revision.
fn write_history(root: &Login, random: &mut StdRng, steps: usize) -> i64 {
    for _ in 0..steps {
        let [key, other] = [(); 2].map(|()| base64(&format!("app/{}", random.random_range(0..60))));
        let value = base64(&"v".repeat(if random.random_ratio(1, 30) { 10_000 } else { random.random_range(0..200) }));
        let lease = LEASES[random.random_range(0..LEASES.len())];
        let put = |key: &str| json!({ "request_put": { "key": key, "value": value } });
        let (route, body) = match random.random_range(0..40) {
            0 => ("kv/deleterange", json!({ "key": key, "range_end": other })),
            1..4 => ("kv/deleterange", json!({ "key": key })),
            4 => ("lease/revoke", json!({ "ID": lease.to_string() })),
            5..9 => ("lease/grant", json!({ "ID": lease.to_string(), "TTL": random.random_range(1000..2000) })),
            9..15 => ("kv/txn", json!({ "success": [put(&key), put(&other)] })),
            15..25 => ("kv/put", json!({ "key": key, "value": value, "lease": lease.to_string() })),
            _ => ("kv/put", json!({ "key": key, "value": value })),
        };
        if let Err(error) = root.post(route, body) {
            assert!(error.contains("lease") || error.contains("duplicate key"), "{route}: {error}");
        }
    }
    number(&root.post("kv/put", json!({ "key": base64("last") })).unwrap()["header"]["revision"])
}

/// Reads everything that a client can see from revision `oldest` on, logging in with the passwords that were set in
/// etcd.
async fn content(endpoint: &str, oldest: i64) -> (Vec<Value>, Vec<Event>) {
    let anonymous = Login { endpoint: endpoint.to_owned(), token: String::new() };
    let root = eventually("root logs in", async || anonymous.with_password("root", &password("root")).ok()).await;
    let alice = anonymous.as_user("alice");
    assert!(alice.has("app/1").is_ok() && alice.has("last") == Err(DENIED.into()) && anonymous.has("app/1").is_err());

    let ask = |route: &str, body: Value| {
        let mut answer = root.post(route, body).unwrap();
        answer["header"] = answer["header"]["revision"].take();
        answer
    };
    let at = |revision: i64| json!({ "key": "AA==", "range_end": "AA==", "revision": revision });
    assert!(root.post("kv/range", at(oldest - 1)).unwrap_err().contains("compacted"));
    let newest = number(&ask("kv/range", at(0))["header"]);
    let mut answers = Vec::from_iter((oldest..=newest).map(|revision| ask("kv/range", at(revision))));
    for lease in LEASES {
        let mut lease = ask("lease/timetolive", json!({ "ID": lease.to_string(), "keys": true }));
        let mut keys = lease["keys"].as_array().cloned().unwrap_or_default();
        keys.sort_by_key(Value::to_string);
        answers.push(json!([lease["grantedTTL"].take(), keys]));
    }
    assert!(answers.iter().rev().take(LEASES.len()).any(|lease| lease[1] != json!([])), "no lease has keys");
    answers.extend(["auth/user/list", "auth/role/list"].map(|route| ask(route, json!({}))));
    answers.extend(["root", "alice", "certified"].map(|name| ask("auth/user/get", json!({ "name": name }))));
    answers.push(ask("auth/role/get", json!({ "role": "alice" })));

    let (key, range_end) = (vec![0].into(), vec![0].into());
    let create = WatchCreateRequest { key, range_end, start_revision: oldest + 1, prev_kv: true, ..Default::default() };
    let caller = Token::new(&root.token).unwrap().on(client::connect(endpoint, &Tls::default()).await.unwrap());
    let request = WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) };
    let ((_open, mut watch), mut events) = (client::watch(caller, request).await.unwrap(), Vec::<Event>::new());
    while events.last().is_none_or(|event| event.kv.as_ref().unwrap().mod_revision < newest) {
        events.extend(within_deadline("an event", watch.message()).await.unwrap().unwrap().events);
    }
    (answers, events)
}

async fn restored(file: &Path) -> Cluster {
    let mut cluster = Cluster::of(1, Mode::Tree).restored_from(file).init().await;
    cluster.start(0);
    cluster.until_voting(0).await;
    cluster
}

#[tokio::test]
async fn every_revision_lease_and_grant_survives_the_way_from_etcd_and_back() {
    let (random, home) = (&mut StdRng::seed_from_u64(1), Cluster::of(1, Mode::Tree).init().await);
    let (mut etcd, address) = start_etcd(&home).await;
    let anyone = Login { endpoint: address.clone(), token: String::new() };
    ["root", "alice"].into_iter().for_each(|user| anyone.add_user(user));
    anyone.post("auth/user/add", json!({ "name": "certified", "options": { "no_password": true } })).unwrap();
    anyone.grant("alice", "app/");
    anyone
        .post("auth/role/grant", json!({ "name": "alice", "perm": { "permType": "WRITE", "key": base64("last") } }))
        .unwrap();
    let oldest = write_history(&anyone, random, 500) - 100;
    anyone.post("kv/compaction", json!({ "revision": oldest, "physical": true })).unwrap();
    succeeds(etcdctl(&address).args(["snapshot", "save"]).arg(home.path("older"))).await;
    write_history(&anyone, random, 200);
    anyone.post("auth/enable", json!({})).unwrap();
    let original = content(&address, oldest).await;

    let (snapshot, database) = (home.path("etcd.snapshot"), home.path("default.etcd/member/snap/db"));
    let as_root = format!("--user=root:{}", password("root"));
    succeeds(etcdctl(&address).args([&as_root, "snapshot", "save"]).arg(&snapshot)).await;
    fails(epiraft().args(["snapshot", "inspect"]).arg(&database), 1, "an etcd is running on it").await;
    etcd.signal(Signal::TERM);
    etcd.ended().await;
    assert_eq!(succeeds(&mut home.command("snapshot newest older etcd.snapshot older")).await, "etcd.snapshot\n");
    assert!(content(&restored(&database).await.endpoint(0), oldest).await == original, "the db file differs");
    let cluster = restored(&snapshot).await;
    assert!(content(&cluster.endpoint(0), oldest).await == original, "the snapshot differs");

    let mut too_large = epiraft();
    too_large
        .args(["snapshot", "restore", "--quota=10KiB", "--out"])
        .args([&home.path("none"), &snapshot])
        .arg("n0=127.0.0.1");
    fails(&mut too_large, 1, "give a higher --quota").await;
    assert!(!home.path("none").exists());

    let root = Login::none(&cluster, 0).as_user("root");
    root.post("auth/user/changepw", json!({ "name": "alice", "password": password("alice") })).unwrap();
    let oldest = write_history(&root, random, 200) - 300;
    root.post("kv/compaction", json!({ "revision": oldest })).unwrap();
    let moved = content(&cluster.endpoint(0), oldest).await;
    succeeds(&mut by("root", cluster.command("snapshot save backup"))).await;
    succeeds(&mut cluster.command("snapshot convert backup --to etcd --out for-etcd")).await;

    let peer = format!("http://{}:{PEER_PORT}", cluster.subnet.host(1));
    let mut restore = etcdctl(&address);
    restore.current_dir(cluster.path("")).args(["snapshot", "restore", "for-etcd"]);
    restore.args([format!("--initial-cluster=default={peer}"), format!("--initial-advertise-peer-urls={peer}")]);
    succeeds(&mut restore).await;
    // `etcdctl snapshot status` checks the whole tree of pages in the file.
    succeeds(etcdctl(&address).args(["snapshot", "status"]).arg(cluster.path("for-etcd"))).await;
    let (_etcd, address) = start_etcd(&cluster).await;
    assert!(content(&address, oldest).await == moved, "etcd differs after the way back");

    // etcd must also be able to change the pages that it was given.
    let roots = [root, Login { endpoint: address.clone(), token: String::new() }.as_user("root")];
    let oldest = roots.each_ref().map(|root| write_history(root, &mut StdRng::seed_from_u64(2), 100))[0] - 20;
    roots
        .iter()
        .for_each(|root| drop(root.post("kv/compaction", json!({ "revision": oldest, "physical": true })).unwrap()));
    assert!(content(&address, oldest).await == content(&cluster.endpoint(0), oldest).await, "they have drifted apart");
}

#[tokio::test]
async fn a_grant_that_allows_nothing_in_etcd_is_left_behind_and_a_corrupt_alarm_is_heeded() {
    let home = Cluster::of(1, Mode::Tree).init().await;
    let (_etcd, address) = start_etcd(&home).await;
    let anyone = Login { endpoint: address.clone(), token: String::new() };
    ["root", "alice"].into_iter().for_each(|user| anyone.add_user(user));
    let from_no_key = json!({ "permType": "READWRITE", "range_end": "AA==" });
    anyone.post("auth/role/grant", json!({ "name": "alice", "perm": from_no_key })).unwrap();
    anyone.post("auth/enable", json!({})).unwrap();
    assert_eq!(anyone.as_user("alice").has("key"), Err(DENIED.into()));

    let as_root = format!("--user=root:{}", password("root"));
    let save = async |name| succeeds(etcdctl(&address).args([&as_root, "snapshot", "save"]).arg(home.path(name))).await;
    save("sound").await;
    let cluster = restored(&home.path("sound")).await;
    assert_eq!(Login::none(&cluster, 0).as_user("alice").has("key"), Err(DENIED.into()));

    let alarm = json!({ "action": "ACTIVATE", "memberID": 1, "alarm": "CORRUPT" });
    anyone.as_user("root").post("maintenance/alarm", alarm).unwrap();
    save("doubtful").await;
    fails(&mut home.command("snapshot inspect doubtful"), 1, "CORRUPT alarm").await;
}

#[tokio::test]
async fn files_that_differ_only_in_what_etcd_saves_no_index_for_are_ordered_or_refused() {
    let home = Cluster::of(1, Mode::Tree).init().await;
    let (_etcd, address) = start_etcd(&home).await;
    let anyone = Login { endpoint: address.clone(), token: String::new() };
    let save = async |name| succeeds(etcdctl(&address).args(["snapshot", "save"]).arg(home.path(name))).await;
    anyone.post("lease/grant", json!({ "ID": 1, "TTL": 1000 })).unwrap();
    ["one", "two"].into_iter().for_each(|key| anyone.put(key).unwrap());
    save("whole").await;
    anyone.post("kv/compaction", json!({ "revision": 3, "physical": true })).unwrap();
    save("compacted").await;
    assert_eq!(succeeds(&mut home.command("snapshot newest whole compacted")).await, "compacted\n");
    anyone.post("lease/revoke", json!({ "ID": 1 })).unwrap();
    save("revoked").await;
    // Later releases of etcd save the index here too.
    let (code, said) = finish(&mut home.command("snapshot newest compacted revoked"), "").await;
    assert!(said == "revoked\n" || (code == Some(1) && said.contains("differ in their leases")), "{said}");
}
