//! Sends the same random requests, bad ones too, to a member and to etcd, and compares the answers.

use api::client::{self, Code, Status, Tls};
use api::proto::{DeleteRangeRequest, PutRequest, RangeRequest};
use bytes::Bytes;
use protocol::Mode;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::harness::{CLIENT_PORT, Cluster, PEER_PORT, Process, http, until};
use crate::tool;

/// Few, because etcd leaves the order of ties open, and keeps it only in short lists.
const KEYS: [&str; 9] = ["", "\0", "a", "aa", "ab", "b", "ba", "c", "d"];

/// Starts an etcd beside a cluster of one, and returns it with its client address.
async fn start_etcd(cluster: &Cluster) -> (Process, String) {
    let [address, peer] = [CLIENT_PORT, PEER_PORT].map(|port| format!("{}:{port}", cluster.subnet.host(1)));
    let mut etcd = tool("etcd");
    etcd.current_dir(cluster.path(""))
        .args(["listen-client", "advertise-client"].map(|flag| format!("--{flag}-urls=http://{address}")))
        .args(["listen-peer", "initial-advertise-peer"].map(|flag| format!("--{flag}-urls=http://{peer}")))
        .arg(format!("--initial-cluster=default=http://{peer}"));
    let process = Process::start(&mut etcd, &cluster.path("etcd.log"));
    until("etcd is healthy", async || http(&address, "/health", "").is_some_and(|(code, _)| code == 200)).await;
    (process, address)
}

/// An answer without the numbers that name its cluster, member and term.
fn essence(answer: Result<impl serde::Serialize, Status>) -> Result<Value, (Code, String)> {
    let answer = answer.map_err(|status| (status.code(), status.message().to_owned()))?;
    let mut answer = serde_json::to_value(answer).unwrap();
    answer["header"] = answer["header"]["revision"].take();
    Ok(answer)
}

fn word(random: &mut StdRng) -> Bytes {
    KEYS[random.random_range(0..KEYS.len())].into()
}

/// Mostly zero, which leaves an option out.
fn option(random: &mut StdRng, most: i64) -> i64 {
    if random.random_bool(0.2) { random.random_range(-1..=most) } else { 0 }
}

fn range(random: &mut StdRng, revision: i64) -> RangeRequest {
    RangeRequest {
        key: word(random),
        range_end: word(random),
        limit: random.random_range(-1..4),
        revision: option(random, revision + 2),
        sort_order: random.random_range(0..3),
        sort_target: random.random_range(0..5),
        serializable: random.random(),
        keys_only: random.random_bool(0.2),
        count_only: random.random_bool(0.1),
        min_mod_revision: option(random, revision),
        max_mod_revision: option(random, revision),
        min_create_revision: option(random, revision),
        max_create_revision: option(random, revision),
    }
}

#[tokio::test]
async fn answers_equal_those_of_etcd() {
    let cluster = Cluster::of(1, Mode::default()).start().await;
    let (_etcd, address) = start_etcd(&cluster).await;
    let mut ours = cluster.client(0).await.0;
    let mut theirs = client::kv(client::connect(&address, &Tls::default()).await.unwrap());
    macro_rules! compare {
        ($call:ident, $request:expr) => {{
            let request = $request;
            let answer = essence(ours.$call(request.clone()).await.map(|answer| answer.into_inner()));
            let expected = essence(theirs.$call(request.clone()).await.map(|answer| answer.into_inner()));
            assert_eq!(answer, expected, "{request:?}");
            answer
        }};
    }
    let random = &mut StdRng::seed_from_u64(1);
    let mut revision = 1;
    for _ in 0..4000 {
        let (key, other, prev_kv) = (word(random), word(random), random.random());
        let answer = match random.random_range(0..20) {
            0 => compare!(delete_range, DeleteRangeRequest { key, range_end: other, prev_kv }),
            1..8 => {
                let (ignore_value, ignore_lease) = (random.random_bool(0.2), random.random_bool(0.1));
                let lease = random.random_bool(0.05).into();
                compare!(put, PutRequest { key, value: other, lease, prev_kv, ignore_value, ignore_lease })
            }
            _ => compare!(range, range(random, revision)),
        };
        if let Ok(answer) = answer {
            revision = answer["header"].as_str().unwrap().parse().unwrap();
        }
    }
    assert!(revision > 500, "too few writes succeeded");
}
