//! Clients that send huge requests or read slowly must cost the member little memory, and must not delay other clients.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use api::client::Tls;
use api::proto::request_op::Request;
use api::proto::*;
use futures_util::future::join_all;
use protocol::Mode;
use serde_json::json;

use crate::harness::lease::Lease;
use crate::harness::raw_client::{RawClient, framed};
use crate::harness::{Cluster, DEADLINE, bulk, closed_for, http, lower_priority, until};

const MEBIBYTE: usize = 1 << 20;

async fn loaded(limits: &str, keys: usize, value_bytes: usize) -> Cluster {
    let cluster = Cluster::of(1, Mode::default()).with("limits", bulk::LARGE_TXNS).with("limits", limits).start().await;
    bulk::load(&mut cluster.client(0).await, keys, value_bytes).await;
    cluster
}

fn check_whole(answer: &RangeResponse, keys: usize, value_bytes: usize) {
    assert_eq!((answer.count as usize, answer.kvs.len()), (keys, keys));
    for (number, held) in answer.kvs.iter().enumerate() {
        assert!(held.key == bulk::key(number) && held.value == bulk::value(number, value_bytes), "key {number}");
    }
}

/// Asks for every key, and stops reading once the answer has begun.
async fn stall(cluster: &Cluster) -> (RawClient, u32) {
    let mut wire = RawClient::stalled(&cluster.endpoint(0)).await;
    let call = wire.ask("KV/Range", &bulk::range());
    wire.until_received(call, 1).await.unwrap();
    (wire, call)
}

#[tokio::test]
async fn slow_readers_of_a_large_answer_cost_little_memory_and_get_all_of_it() {
    const READERS: usize = 40;
    lower_priority();
    let (keys, value_bytes) = (4000, 10_000);
    let mut cluster = loaded("", keys, value_bytes).await;
    let mut client = cluster.client(0).await;
    let ((mut wire, call), mut expected) = (stall(&cluster).await, Vec::new());
    let length = framed(&client.0.range(bulk::range()).await.unwrap().into_inner()).len();
    wire.open_windows();
    while expected.len() < length {
        expected.extend(wire.piece(call).await.unwrap());
    }
    check_whole(&prost::Message::decode(&expected[5..]).unwrap(), keys, value_bytes);
    let expected = &expected;

    let before = cluster.process(0).peak_memory();
    let readers = join_all((0..READERS).map(|_| stall(&cluster))).await;
    // Each response must show the keys as they were when it was requested, so deleting them now changes nothing.
    assert_eq!(client.0.delete_range(bulk::delete()).await.unwrap().into_inner().deleted as usize, keys);
    join_all(readers.into_iter().map(async |(mut wire, call)| {
        wire.open_windows();
        let mut rest = &expected[..];
        while !rest.is_empty() {
            rest = rest.strip_prefix(&wire.piece(call).await.unwrap()[..]).expect("the answer is the same");
        }
    }))
    .await;
    let grown = cluster.process(0).peak_memory().saturating_sub(before);
    assert!(grown < READERS * expected.len() / 8, "the member grew by {} MiB", grown / MEBIBYTE);
    assert_eq!(cluster.metric(0, "epiraft_answer_budget_bytes"), Some((256 * MEBIBYTE) as f64));
}

#[tokio::test]
async fn stalled_readers_that_exhaust_the_response_budget_are_closed() {
    let (keys, value_bytes) = (10_000, 500);
    let cluster = loaded(r#"max_answer_bytes = "1MiB""#, keys, value_bytes).await;
    let held = || cluster.metric(0, "epiraft_answer_bytes").unwrap();
    let mut client = cluster.client(0).await;
    let mut readers = vec![stall(&cluster).await];
    until("the first answer is counted", async || held() > 0.0).await;
    assert_eq!(cluster.metric(0, "epiraft_answer_budget_bytes"), Some(MEBIBYTE as f64));

    // Add stalled readers until the budget is spent. The last reader has to wait until the member closes an earlier
    // one.
    let large = async {
        while cluster.metric(0, &closed_for("slow_reader")) < Some(1.0) {
            assert!(readers.len() < 200, "the budget holds nothing back");
            readers.push(stall(&cluster).await);
        }
    };
    let small = async {
        loop {
            client.put("small", "value").await.unwrap();
            assert_eq!(client.get("small").await.unwrap().as_deref(), Some("value"));
        }
    };
    tokio::select! {
        () = large => {}
        () = small => {}
    }
    let (mut last, call) = readers.pop().unwrap();
    last.open_windows();
    check_whole(&last.answer(call).await.unwrap(), keys, value_bytes);
    cluster.until_closed(0, "slow_reader", 1).await;
    let pings = join_all(readers.iter_mut().map(|(wire, _)| wire.ping())).await;
    assert!(pings.iter().any(Result::is_err), "every stalled connection is still open");

    drop(readers);
    until("the budget is free again", async || held() == 0.0).await;
}

#[tokio::test]
async fn a_txn_of_very_many_compares_is_refused_without_being_decoded() {
    const COMPARES: usize = 500_000;
    const REFUSAL: &str = "etcdserver: too many operations in txn request";
    lower_priority();
    let mut cluster = Cluster::of(1, Mode::default()).start().await;
    let (mut client, endpoint) = (cluster.client(0).await, cluster.endpoint(0));
    let before = cluster.process(0).peak_memory();
    let mut check_memory = |case| {
        let grown = cluster.process(0).peak_memory().saturating_sub(before);
        assert!(grown < 32 * MEBIBYTE, "{case}: the member grew by {} MiB", grown / MEBIBYTE);
    };

    let flat = TxnRequest { compare: vec![Compare::default(); COMPARES], ..Default::default() };
    let failure = vec![RequestOp { request: Some(Request::RequestTxn(flat.clone())) }];
    for (case, txn) in [("gRPC", flat), ("nested gRPC", TxnRequest { failure, ..Default::default() })] {
        assert_eq!(client.0.txn(txn).await.unwrap_err().message(), REFUSAL);
        check_memory(case);
    }
    let flat = format!(r#"{{"compare": [{}]}}"#, vec!["{}"; COMPARES].join(","));
    for (case, txn) in [("nested JSON", format!(r#"{{"failure": [{{"request_txn": {flat}}}]}}"#)), ("JSON", flat)] {
        let (code, answer) = http(&endpoint, "/v3/kv/txn", &txn).unwrap();
        assert!(code == 400 && answer.contains(REFUSAL), "{case}: {code} {answer}");
        check_memory(case);
    }
}

/// Opens a JSON watch of all the bulk keys, and returns the lines that follow its confirmation.
fn watch_in_json(endpoint: &str) -> impl Iterator<Item = String> + use<> {
    let RangeRequest { key, range_end, .. } = bulk::range();
    let body = json!({ "create_request": WatchCreateRequest { key, range_end, ..Default::default() } }).to_string();
    let mut socket = TcpStream::connect(endpoint).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    write!(socket, "POST /v3/watch HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    let mut lines = BufReader::new(socket).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains(r#""created":true"#)));
    lines
}

#[tokio::test(flavor = "multi_thread")]
async fn json_watchers_of_a_bulk_delete_get_every_event_and_no_lease_expires() {
    const KEYS: usize = 50_000;
    let cluster = Cluster::of(3, Mode::default()).with("limits", bulk::LARGE_TXNS).start_voting().await;
    // The leader's clock decides when a lease expires, so the lease would run out if the follower were blocked.
    let follower = (cluster.leader().await + 1) % 3;
    let mut client = cluster.client(follower).await;
    bulk::load(&mut client, KEYS, 0).await;
    let in_base64 = |number| json!(KeyValue { key: bulk::key(number), ..Default::default() })["key"].to_string();
    let expected: std::sync::Arc<[String]> = (0..KEYS).map(in_base64).collect();
    let watchers = (0..60).map(|_| {
        let (mut lines, expected) = (watch_in_json(&cluster.endpoint(follower)), expected.clone());
        // The lines are searched as text, because parsing them would take CPU time away from the members.
        tokio::task::spawn_blocking(move || {
            let mut due = expected.iter();
            while due.len() > 0 {
                let line = lines.next().expect("the watch goes on");
                for event in line.split(r#""key":"#).skip(1) {
                    assert!(event.starts_with(due.next().expect("no event is repeated")), "{event}");
                }
                assert_eq!(line.matches(r#""DELETE""#).count(), line.matches(r#""key":"#).count());
            }
        })
    });
    let watchers: Vec<_> = watchers.collect();

    let lease = Lease::grant(cluster.channel(follower, &Tls::default()).await, 3).await;
    let deleting = async {
        client.0.delete_range(bulk::delete()).await.unwrap();
        join_all(watchers).await.into_iter().for_each(Result::unwrap);
    };
    lease.outlives(deleting).await;
}

#[tokio::test]
async fn any_number_of_client_threads_serve_one_store() {
    for threads in [1, 4] {
        let cluster =
            Cluster::of(1, Mode::default()).with("limits", &format!("client_threads = {threads}")).start().await;
        let mut clients = join_all((0..2 * threads).map(|_| cluster.client(0))).await;
        for writer in 0..clients.len() {
            clients[writer].put("key", &writer.to_string()).await.unwrap();
            for reader in &mut clients {
                assert_eq!(reader.get_serializable("key").await.unwrap(), Some(writer.to_string()));
            }
        }
    }
}
