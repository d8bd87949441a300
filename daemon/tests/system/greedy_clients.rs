//! Misbehaving clients whose tests need much memory, a long time or a broken network.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use api::client::{self, Tls};
use api::proto::compare::CompareResult;
use api::proto::request_op::Request;
use api::proto::watch_request::RequestUnion;
use api::proto::{Compare, DeleteRangeRequest, RequestOp, TxnRequest};
use api::proto::{
    LeaseClient, LeaseGrantRequest, LeaseKeepAliveRequest, PutRequest, RangeRequest, WatchCreateRequest, WatchRequest,
};
use futures_util::{StreamExt, stream};
use protocol::Mode;

use crate::harness::lease::Lease;
use crate::harness::raw_client::{RawClient, framed};
use crate::harness::{Cluster, DEADLINE, bulk, closed_for, http, until};
use crate::namespace::isolated;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the CPU to itself"]
async fn a_delete_of_millions_of_keys_holds_up_no_heartbeat_lease_or_local_read() {
    const KEYS: usize = 2_000_000;
    const SHORT_LIFE: u64 = 2;
    // A snapshot of so many keys would only make the test longer.
    let builder = Cluster::of(3, Mode::default()).with("storage", r#"snapshot_after_bytes = "1GiB""#);
    let cluster = builder.with("limits", bulk::LARGE_TXNS).start_voting().await;
    bulk::load(&mut cluster.client(cluster.leader().await).await, KEYS, 0).await;
    cluster.until_serving().await;

    let leader = cluster.leader().await;
    let terms = || cluster.all().map(|member| cluster.metric(member, "epiraft_term")).collect::<Vec<_>>();
    let (before, channel) = (terms(), cluster.channel(leader, &Tls::default()).await);
    let (mut reader, mut deleter) = (cluster.client(leader).await, cluster.client(leader).await);
    let last_key = String::from_utf8(bulk::key(KEYS - 1).into()).unwrap();
    let renewed = Lease::grant(channel.clone(), 3).await;
    let forgotten = Lease::grant(channel.clone(), SHORT_LIFE as i64).await;
    let expiry = Instant::now() + Duration::from_secs(SHORT_LIFE);

    let deleting = async {
        let delete = tokio::spawn(async move { deleter.0.delete_range(bulk::delete()).await });
        let mut rounds = 0;
        while !delete.is_finished() {
            let grant = LeaseGrantRequest { ttl: 600, id: 0 };
            LeaseClient::new(channel.clone()).lease_grant(grant).await.unwrap();
            renewed.renew().await;
            for path in ["/livez", "/health?serializable=true"] {
                assert_eq!(http(&cluster.endpoint(leader), path, "").unwrap().0, 200, "{path}");
            }
            // Count the round only if the delete was not visible yet when the round ended.
            rounds += usize::from(reader.get_serializable(&last_key).await.unwrap().is_some());
        }
        assert_eq!(delete.await.unwrap().unwrap().into_inner().deleted as usize, KEYS);
        // Each round commits a log entry, so only the first round can have come before the delete in the log.
        assert!(rounds >= 3, "{rounds} rounds were answered during the delete");

        until("the forgotten lease is due", async || Instant::now() > expiry).await;
        let later = Lease::grant(channel.clone(), SHORT_LIFE as i64).await;
        until("the forgotten lease is gone", async || !forgotten.has_its_key().await).await;
        assert!(later.has_its_key().await, "a lease that was overdue lasted as long as a new one");
        cluster.until_serving().await;
    };
    renewed.clone().outlives(deleting).await;
    assert_eq!(terms(), before, "there was an election");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "the applier must still be busy at the end, which other tests on the same cores can undo"]
async fn neither_waiting_reads_nor_a_lease_that_has_run_out_hold_up_keep_alives_behind_a_long_write() {
    const TXNS: usize = 4000;
    let builder = Cluster::of(1, Mode::default()).with("replication", r#"election_timeout = "600ms""#);
    let cluster = builder.with("limits", bulk::LARGE_TXNS).start().await;
    let (mut writer, channel) = (cluster.client(0).await, cluster.channel(0, &Tls::default()).await);
    bulk::load(&mut writer, 240_000, 0).await;
    let (healthy, late) = (Lease::grant(channel.clone(), 600).await, Lease::grant(channel.clone(), 1).await);
    let run_out = Instant::now() + Duration::from_secs(2);

    // Each txn compares every key, and together they keep the applier busy for many seconds.
    let all = bulk::range();
    let compare =
        Compare { key: all.key, range_end: all.range_end, result: CompareResult::Greater.into(), ..Default::default() };
    let delete = Some(Request::RequestDeleteRange(DeleteRangeRequest { key: "absent".into(), ..Default::default() }));
    let txn = TxnRequest { compare: vec![compare], success: vec![RequestOp { request: delete }], failure: vec![] };
    let mut wire = RawClient::connect(&cluster.endpoint(0)).await;
    (0..TXNS).for_each(|_| _ = wire.ask("KV/Txn", &txn));
    wire.flush().await.unwrap();
    let lag = || Some(cluster.metric(0, "epiraft_commit_index")? - cluster.metric(0, "epiraft_applied_index")?);
    until("applying lags", async || lag() > Some(100.0)).await;
    let mut readers = Vec::new();
    for _ in 0..5 {
        let mut wire = RawClient::connect(&cluster.endpoint(0)).await;
        (0..4000).for_each(|_| _ = wire.ask("KV/Range", &RangeRequest { key: "key".into(), ..Default::default() }));
        wire.ping().await.unwrap();
        readers.push(wire);
    }
    healthy.renew().await;

    until("the short lease has run out", async || Instant::now() > run_out).await;
    let requests = stream::iter([late.id, healthy.id].map(|id| LeaseKeepAliveRequest { id }));
    let answers = LeaseClient::new(channel).lease_keep_alive(requests).await.unwrap().into_inner();
    let answers: Vec<_> = answers.map(|answer| answer.map(|answer| (answer.id, answer.ttl)).unwrap()).collect().await;
    assert_eq!(answers, [(healthy.id, 600), (late.id, 0)]);
}

#[tokio::test]
async fn a_json_watcher_may_pause_for_longer_than_a_vanished_client_is_kept() {
    const EVENTS: usize = 40;
    let cluster = Cluster::of(1, Mode::default()).start().await;
    let (mut watcher, body) =
        (TcpStream::connect(cluster.endpoint(0)).unwrap(), r#"{"create_request": {"key": "a2V5"}}"#);
    write!(watcher, "POST /v3/watch HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    watcher.set_read_timeout(Some(DEADLINE)).unwrap();
    let mut lines = BufReader::new(watcher).lines().map(Result::unwrap);
    assert!(lines.any(|line| line.contains("created")));
    let mut client = cluster.client(0).await;
    for _ in 0..EVENTS {
        client.put("key", &"v".repeat(500_000)).await.unwrap();
    }
    let resumes = Instant::now() + Duration::from_secs(35);
    until("the pause is over", async || Instant::now() > resumes).await;
    // A watcher that is behind gets several events in a line.
    let mut events = 0;
    while events < EVENTS {
        events += lines.next().expect("the stream is open").matches("mod_revision").count();
    }
    assert_eq!(events, EVENTS);
}

#[tokio::test]
async fn unfinished_requests_that_exhaust_the_request_budget_are_closed() {
    /// At a megabyte each, more than the budget for requests that are still arriving.
    const SENDERS: usize = 300;
    let cluster = Cluster::of(1, Mode::default()).start().await;
    let value = "v".repeat(1 << 20);
    let put = framed(&PutRequest { key: "key".into(), value: value.clone().into(), ..Default::default() });
    let mut senders = Vec::new();
    while senders.len() < SENDERS && cluster.metric(0, &closed_for("slow_sender")) < Some(1.0) {
        let mut wire = RawClient::connect(&cluster.endpoint(0)).await;
        let call = wire.open("KV/Put");
        // The member may refuse the call, or close the connection.
        let _ = wire.upload(call, &put[..put.len() - 1]).await;
        senders.push(wire);
    }
    let mut client = cluster.client(0).await;
    until("a whole request is taken", async || client.put("key", &value).await.is_ok()).await;
    cluster.until_closed(0, "slow_sender", 1).await;
}

#[test]
fn watchers_that_vanish_without_closing_their_connections_are_freed() {
    const WATCHERS: usize = 50;
    isolated(async |namespace| {
        let cluster = Cluster::of(1, Mode::default()).start().await;
        let create = RequestUnion::CreateRequest(WatchCreateRequest { key: "key".into(), ..Default::default() });
        let mut watchers = Vec::new();
        for _ in 0..WATCHERS {
            let (channel, request_union) = (cluster.channel(0, &Tls::default()).await, Some(create.clone()));
            let (requests, mut answers) = client::watch(channel, WatchRequest { request_union }).await.unwrap();
            assert!(answers.message().await.unwrap().unwrap().created);
            watchers.push((requests, answers));
        }
        let connections = || cluster.metric(0, "epiraft_client_connections");
        until("the watchers are counted", async || connections() == Some(WATCHERS as f64)).await;

        namespace.cut_clients_off().await;
        until("their connections are freed", async || connections() == Some(0.0)).await;
        cluster.until_closed(0, "vanished", WATCHERS).await;
    });
}
