//! Sends the same random requests, bad ones too, to a member and to etcd, and compares the answers.

use std::time::Duration;

use api::client::{self, Channel, Code, Status, Streaming, Tls, Transport};
use api::proto::compare::TargetUnion;
use api::proto::request_op::Request;
use api::proto::watch_request::RequestUnion;
use api::proto::*;
use bytes::Bytes;
use protocol::Mode;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::harness::{CLIENT_PORT, Cluster, PEER_PORT, Process, http, lower_priority, until};
use crate::tool;

/// The keys that requests use. There are few, because etcd's sort keeps the order of ties only in short lists.
const KEYS: [&str; 9] = ["", "\0", "a", "aa", "ab", "b", "ba", "c", "d"];

/// Starts an etcd beside a cluster of one, and returns it with its client address.
pub async fn start_etcd(cluster: &Cluster) -> (Process, String) {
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

/// Normalises an answer for comparison, by removing the cluster id, member id and term.
pub fn normalized(answer: Result<impl serde::Serialize, Status>) -> Result<Value, (Code, String)> {
    let answer = answer.map_err(|status| (status.code(), status.message().to_owned()))?;
    let mut answer = serde_json::to_value(answer).unwrap();
    answer["header"] = answer["header"]["revision"].take();
    // etcd leaves the order of these open, and the time that a lease has left depends on the moment.
    for list in ["keys", "leases"] {
        answer
            .get_mut(list)
            .and_then(Value::as_array_mut)
            .into_iter()
            .for_each(|list| list.sort_by_key(Value::to_string));
    }
    if answer.get("grantedTTL").is_some() {
        answer["TTL"].take();
    }
    Ok(answer)
}

fn word(random: &mut StdRng) -> Bytes {
    KEYS[random.random_range(0..KEYS.len())].into()
}

/// Returns a value for an optional field. It is usually zero, which means that the option is not set.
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

fn put(random: &mut StdRng, may_keep: bool) -> PutRequest {
    PutRequest {
        key: word(random),
        value: word(random),
        lease: option(random, 3),
        prev_kv: random.random(),
        ignore_value: may_keep && random.random_bool(0.2),
        ignore_lease: may_keep && random.random_bool(0.1),
    }
}

fn delete(random: &mut StdRng) -> DeleteRangeRequest {
    DeleteRangeRequest { key: word(random), range_end: word(random), prev_kv: random.random() }
}

fn comparison(random: &mut StdRng, revision: i64) -> Compare {
    let (target, recent) = (random.random_range(0..5), revision - random.random_range(0..9));
    let target_union = match if random.random_bool(0.9) { target } else { random.random_range(0..6) } {
        0 => Some(TargetUnion::Version(random.random_range(0..3))),
        1 => Some(TargetUnion::CreateRevision(recent)),
        2 => Some(TargetUnion::ModRevision(recent)),
        3 => Some(TargetUnion::Value(word(random))),
        4 => Some(TargetUnion::Lease(random.random_range(0..3))),
        _ => None,
    };
    Compare { result: random.random_range(0..4), target, key: word(random), range_end: word(random), target_union }
}

/// Generates a txn. It contains either deletes or puts with `ignore_value` and `ignore_lease`, never both, because etcd
/// can crash on such a put of a key that the txn has just deleted.
fn txn(random: &mut StdRng, revision: i64, deletes: bool, levels: u32) -> TxnRequest {
    let operation = |random: &mut StdRng| RequestOp {
        request: match random.random_range(0..50) {
            0 => None,
            1..10 if levels > 0 => Some(Request::RequestTxn(txn(random, revision, deletes, levels - 1))),
            10..20 if deletes => Some(Request::RequestDeleteRange(delete(random))),
            20..38 => Some(Request::RequestPut(put(random, !deletes))),
            _ => Some(Request::RequestRange(range(random, revision))),
        },
    };
    let [success, failure] = [4, 3].map(|most| (0..random.random_range(0..most)).map(|_| operation(random)).collect());
    let count = if random.random_bool(0.01) { 128 } else { random.random_range(0..3) };
    let compare = match count {
        128 => vec![comparison(random, revision); random.random_range(127..130)],
        _ => (0..count).map(|_| comparison(random, revision)).collect(),
    };
    TxnRequest { compare, success, failure }
}

fn watch(random: &mut StdRng, compacted: i64, revision: i64) -> WatchRequest {
    let start = if random.random() { 0 } else { random.random_range((compacted - 20).max(1)..revision + 5) };
    let request = WatchCreateRequest {
        key: word(random),
        range_end: word(random),
        // Avoid starting exactly at the compaction revision, where etcd has lost deletions and previous values.
        start_revision: if start == compacted { 0 } else { start },
        filters: Vec::from_iter(Some(random.random_range(0..6)).filter(|&filter| filter < 2)),
        prev_kv: random.random(),
        watch_id: random.random_range(0..3),
        ..WatchCreateRequest::default()
    };
    WatchRequest { request_union: Some(RequestUnion::CreateRequest(request)) }
}

pub async fn next(answers: &mut Streaming<WatchResponse>) -> WatchResponse {
    let answer = tokio::time::timeout(Duration::from_secs(20), answers.message()).await;
    WatchResponse { header: None, ..answer.expect("a watch fell silent").unwrap().unwrap() }
}

/// Opens the same watch at both servers. Returns a check to run after the writes, which compares the events and returns
/// their number.
async fn watch_both(channels: &[Channel; 2], request: WatchRequest) -> impl AsyncFnOnce() -> usize + use<> {
    let (sender, mut ours) = client::watch(channels[0].clone(), request.clone()).await.unwrap();
    let (_, mut theirs) = client::watch(channels[1].clone(), request.clone()).await.unwrap();
    assert_eq!(next(&mut ours).await, next(&mut theirs).await, "{request:?}");
    async move || {
        let progress = RequestUnion::ProgressRequest(WatchProgressRequest {});
        sender.send(WatchRequest { request_union: Some(progress) }).await.unwrap();
        let (mut events, mut expected) = (Vec::new(), Vec::new());
        loop {
            match next(&mut ours).await {
                answer if answer.canceled => assert_eq!(answer, next(&mut theirs).await, "{request:?}"),
                answer if answer.watch_id == -1 => break,
                answer => events.extend(answer.events),
            }
        }
        while expected.len() < events.len() {
            expected.extend(next(&mut theirs).await.events);
        }
        events.iter().zip(&expected).for_each(|(event, expected)| assert_eq!(event, expected, "{request:?}"));
        assert_eq!(events.len(), expected.len(), "{request:?}");
        events.len()
    }
}

pub async fn renew(channel: &(impl Transport + Clone), id: i64) -> Result<LeaseKeepAliveResponse, Status> {
    let requests = futures_util::stream::iter([LeaseKeepAliveRequest { id }]);
    Ok(LeaseClient::new(channel.clone()).lease_keep_alive(requests).await?.into_inner().message().await?.unwrap())
}

#[tokio::test]
async fn answers_equal_those_of_etcd() {
    lower_priority();
    let cluster = Cluster::of(1, Mode::default()).start().await;
    let (_etcd, address) = start_etcd(&cluster).await;
    let connect = async |address: String| client::connect(&address, &Tls::default()).await.unwrap();
    let channels = [connect(cluster.endpoint(0)).await, connect(address).await];
    let (mut revision, mut compacted, mut events, mut txns) = (1, -1, 0, 0);
    macro_rules! compare {
        ($client:ident.$call:ident($request:expr)) => {{
            let (request, [mut ours, mut theirs]) = ($request, channels.clone().map($client::new));
            let answer = normalized(ours.$call(request.clone()).await.map(|answer| answer.into_inner()));
            let expected = normalized(theirs.$call(request.clone()).await.map(|answer| answer.into_inner()));
            assert_eq!(answer, expected, "{request:?}");
            answer.map(|answer| revision = answer["header"].as_str().unwrap().parse().unwrap()).is_ok()
        }};
    }
    let random = &mut StdRng::seed_from_u64(1);
    for _ in 0..20 {
        let mut checks = Vec::new();
        for _ in 0..8 {
            checks.push(watch_both(&channels, watch(random, compacted, revision)).await);
        }
        for _ in 0..400 {
            let (id, either) = (random.random_range(1..4), random.random());
            match random.random_range(0..40) {
                0 => _ = compare!(KvClient.delete_range(delete(random))),
                1..10 => _ = compare!(KvClient.put(put(random, true))),
                10..26 => txns += usize::from(compare!(KvClient.txn(txn(random, revision, either, 2)))),
                26..28 => {
                    let ttl = [1000, 9_000_000_000, 9_000_000_001][random.random_range(0..3)];
                    _ = compare!(LeaseClient.lease_grant(LeaseGrantRequest { id, ttl }));
                }
                28 if either => _ = compare!(LeaseClient.lease_revoke(LeaseRevokeRequest { id })),
                28 => _ = compare!(LeaseClient.lease_leases(LeaseLeasesRequest {})),
                29 => _ = compare!(LeaseClient.lease_time_to_live(LeaseTimeToLiveRequest { id, keys: either })),
                30 => assert_eq!(normalized(renew(&channels[0], id).await), normalized(renew(&channels[1], id).await)),
                _ => _ = compare!(KvClient.range(range(random, revision))),
            }
        }
        // Every watch ends on one of these changes, so an event that only etcd sent cannot go unread.
        for key in KEYS[1..].iter().map(|&key| Bytes::from(key)) {
            assert!(compare!(KvClient.put(PutRequest { key: key.clone(), ..PutRequest::default() })));
            assert!(compare!(KvClient.delete_range(DeleteRangeRequest { key, ..Default::default() })));
        }
        for check in checks {
            events += check().await;
        }
        for _ in 0..2 {
            let mark = random.random_range((compacted - 20).max(1)..revision + 20);
            if compare!(KvClient.compact(CompactionRequest { revision: mark, physical: true })) {
                compacted = mark;
            }
        }
    }
    assert!(
        revision > 1000 && compacted > 500 && txns > 500 && events > 2000,
        "{revision} {compacted} {txns} {events}"
    );
}
