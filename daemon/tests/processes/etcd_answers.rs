//! Behaviour of etcd that its clients, scripts and supervisors rely on, and that epiraft must match.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};

use api::client::{self, Channel, Code, Tls};
use api::proto::request_op::Request;
use api::proto::watch_request::RequestUnion;
use api::proto::*;
use futures_util::stream;
use protocol::Mode;
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Cluster, DEADLINE, bulk, epiraft, fails, finish, http, succeeds, until, within_deadline};

async fn alone() -> (Cluster, Channel) {
    let cluster = Cluster::of(1, Mode::default()).with("limits", bulk::LARGE_TXNS).start().await;
    let channel = cluster.channel(0, &Tls::default()).await;
    (cluster, channel)
}

fn post(cluster: &Cluster, route: &str, body: &str) -> (u16, Value) {
    let (status, text) = http(&cluster.endpoint(0), &format!("/v3/{route}"), body).unwrap();
    (status, serde_json::from_str(&text).unwrap())
}

fn send(endpoint: &str, request: &str) -> TcpStream {
    let mut socket = TcpStream::connect(endpoint).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket.write_all(request.as_bytes()).unwrap();
    socket
}

fn json_request(route: &str, headers: &str, body: &str) -> String {
    format!("POST /v3/{route} HTTP/1.1\r\nHost: member\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len())
}

fn watch_request(union: RequestUnion) -> WatchRequest {
    WatchRequest { request_union: Some(union) }
}

fn create(start_revision: i64) -> WatchRequest {
    watch_request(RequestUnion::CreateRequest(WatchCreateRequest {
        key: "key".into(),
        start_revision,
        ..Default::default()
    }))
}

#[tokio::test]
async fn a_snapshot_with_the_storage_version_of_etcd_3_7_is_restored() {
    let (cluster, channel) = alone().await;
    let (revision, _) = cluster.client(0).await.put("key", "value").await.unwrap();
    client::kv(channel).compact(CompactionRequest { revision, physical: true }).await.unwrap();
    for line in ["snapshot save backup", "snapshot convert backup --to etcd --out converted"] {
        succeeds(&mut cluster.command(line)).await;
    }
    // Turn the file into one from etcd 3.7, which has the buckets of 3.5 plus a version entry in `meta`. That entry
    // overwrites `scheduledCompactRev`, whose key and value have 19 and 17 bytes. The digest at the end is cut off,
    // which is valid because a `db` file has none.
    let mut database = fs::read(cluster.path("converted")).unwrap();
    database.truncate(database.len() - 32);
    let find = |bytes: &[u8], wanted: &[u8]| bytes.windows(wanted.len()).rposition(|window| window == wanted).unwrap();
    let entry = find(&database, b"scheduledCompactRev");
    let sizes = find(&database[..entry], &[19, 0, 0, 0, 17, 0, 0, 0]);
    (database[sizes], database[sizes + 4]) = (14, 22);
    for version in ["3.7.0", "3.8.0"] {
        database[entry..entry + 36].copy_from_slice(format!("storageVersion{version}+{:016}", 0).as_bytes());
        fs::write(cluster.path(version), &database).unwrap();
    }
    let restored = Cluster::of(1, Mode::default()).restored_from(&cluster.path("3.7.0")).start().await;
    assert_eq!(restored.read(0, "key").await.as_deref(), Some("value"));
    fails(&mut cluster.command("snapshot inspect 3.8.0"), 1, "reads up to 3.7").await;
}

#[tokio::test]
async fn a_compressed_snapshot_is_refused_with_the_command_that_unpacks_it() {
    let folder = tempfile::tempdir().unwrap();
    let tar = [&[b'a'; 257][..], b"ustar"].concat();
    let kinds: [(&[u8], _); 4] =
        [(b"\x1f\x8b\x08", "gunzip"), (b"PK\x03\x04", "unzip"), (b"\x28\xb5\x2f\xfd", "unzstd"), (&tar, "tar -x")];
    for (start, command) in kinds {
        let file = folder.path().join("snapshot");
        fs::write(&file, [start, &[7; 2000]].concat()).unwrap();
        let mut restore = epiraft();
        restore
            .args(["snapshot", "restore"])
            .arg(&file)
            .arg("--out")
            .arg(folder.path().join("out"))
            .arg("n0=127.0.0.1");
        fails(&mut restore, 1, command).await;
        fails(epiraft().args(["snapshot", "newest"]).args([&file, &file]), 1, command).await;
    }
}

#[tokio::test]
async fn no_progress_report_comes_from_before_a_watchs_start() {
    let (cluster, channel) = alone().await;
    let mut client = cluster.client(0).await;
    let start = client.put("other", "").await.unwrap().0 + 6;
    let (requests, mut answers) = client::watch(channel, create(start)).await.unwrap();
    let mut next = async || within_deadline("the watch answers", answers.message()).await.unwrap().unwrap();
    assert!(next().await.created);
    for revision in start - 5..=start {
        assert_eq!(client.put("other", "").await.unwrap().0, revision);
        // Requests are answered in order, so the refusal of the second shows that the first has been dealt with.
        for request in [watch_request(RequestUnion::ProgressRequest(WatchProgressRequest {})), create(-1)] {
            requests.send(request).await.unwrap();
        }
        let answer = next().await;
        assert_eq!((answer.canceled, answer.header.unwrap().revision), (revision < start, revision));
    }
}

#[tokio::test]
async fn a_watch_stream_ends_once_its_client_has_cancelled_all_and_closed_its_side() {
    let (_cluster, channel) = alone().await;
    let cancel = watch_request(RequestUnion::CancelRequest(WatchCancelRequest { watch_id: 0 }));
    let mut answers = WatchClient::new(channel).watch(stream::iter([create(0), cancel])).await.unwrap().into_inner();
    let mut next = async || within_deadline("the stream goes on or ends", answers.message()).await.unwrap();
    assert!(next().await.unwrap().created && next().await.unwrap().canceled);
    assert_eq!(next().await, None);
}

#[tokio::test]
async fn a_stopping_member_finishes_a_range_stream() {
    const KEYS: usize = 400;
    let (mut cluster, channel) = alone().await;
    bulk::load(&mut cluster.client(0).await, KEYS, 100_000).await;
    let mut pages = client::kv(channel).range_stream(bulk::range()).await.unwrap().into_inner();
    let mut keys = pages.message().await.unwrap().unwrap().range_response.unwrap().kvs.len();
    cluster.signal(&[0], Signal::TERM);
    until("the port is closed", async || TcpStream::connect(cluster.endpoint(0)).is_err()).await;
    while let Some(page) = pages.message().await.unwrap() {
        keys += page.range_response.unwrap().kvs.len();
    }
    assert_eq!((keys, cluster.ended(0).await.0), (KEYS, Some(0)));
}

#[tokio::test]
async fn a_message_far_over_the_limit_exhausts_a_resource_and_is_known_not_to_be_applied() {
    let (cluster, _) = alone().await;
    let value = "v".repeat(3 << 20);
    let refusal = cluster.client(0).await.put("key", &value).await.unwrap_err();
    assert!(refusal.code() == Code::ResourceExhausted && refusal.message().contains("larger than max"), "{refusal:?}");
    let (code, output) = finish(&mut cluster.command("put key"), &value).await;
    assert!(code == Some(1) && output.contains("large") && !output.contains("may or may not"), "{output}");
}

#[tokio::test]
async fn systemd_is_notified_on_an_abstract_socket() {
    let mut cluster = Cluster::of(1, Mode::default()).init().await;
    let name = cluster.path("notify").display().to_string();
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    cluster.start_as(0, cluster.run_command(0).env("NOTIFY_SOCKET", format!("@{name}")));
    let mut message = [0; 4096];
    while !message.starts_with(b"READY=1\n") {
        socket.recv(&mut message).unwrap();
    }
}

#[tokio::test]
async fn a_client_that_closes_its_sending_side_is_answered() {
    let (cluster, _) = alone().await;
    let probe = || "GET /health HTTP/1.0\r\n\r\n".to_owned();
    for (endpoint, request) in [
        (cluster.endpoint(0), probe()),
        (cluster.metrics_endpoint(0), probe()),
        (cluster.endpoint(0), json_request("kv/put", "", r#"{"key":"aw=="}"#)),
    ] {
        for _ in 0..20 {
            let (mut socket, mut answer) = (send(&endpoint, &request), String::new());
            socket.shutdown(Shutdown::Write).unwrap();
            socket.read_to_string(&mut answer).unwrap();
            assert!(answer.contains(" 200 OK\r\n") && answer.ends_with('}'), "{request}: {answer:?}");
        }
    }
}

/// Starts a member on which lease 1 holds the lock `l`. Lease 2 exists, and can be used to wait for the lock.
async fn with_held_lock() -> (Cluster, LockClient<Channel>) {
    let (cluster, channel) = alone().await;
    for id in [1, 2] {
        LeaseClient::new(channel.clone()).lease_grant(LeaseGrantRequest { ttl: 1000, id }).await.unwrap();
    }
    let mut locks = LockClient::new(channel);
    locks.lock(LockRequest { name: "l".into(), lease: 1 }).await.unwrap();
    (cluster, locks)
}

const WAITER: &str = r#"{"name":"bA==","lease":2}"#;

async fn until_queued(cluster: &Cluster, wanted: bool) {
    until(&format!("the waiter is queued: {wanted}"), async || cluster.read(0, "l/2").await.is_some() == wanted).await;
}

#[tokio::test]
async fn a_json_waiter_or_watcher_that_hangs_up_is_still_dropped() {
    let (cluster, _) = with_held_lock().await;
    let requests = [("lock/lock", WAITER), ("watch", r#"{"create_request":{"key":"aw=="}}"#)];
    let sockets = requests.map(|(route, body)| send(&cluster.endpoint(0), &json_request(route, "", body)));
    until_queued(&cluster, true).await;
    cluster.until_counted(0, "epiraft_watches", 1.0).await;
    sockets.iter().for_each(|socket| socket.shutdown(Shutdown::Write).unwrap());
    until_queued(&cluster, false).await;
    until("the watch is gone", async || cluster.metric(0, "epiraft_watches") == Some(0.0)).await;
}

#[tokio::test]
async fn a_json_call_ends_at_its_grpc_timeout() {
    let (cluster, _) = with_held_lock().await;
    for (route, body) in [("lock/lock", WAITER), ("watch", r#"{"create_request":{"key":"aw=="}}"#)] {
        let (request, mut answer) =
            (json_request(route, "Grpc-Timeout: 500m\r\nConnection: close\r\n", body), String::new());
        send(&cluster.endpoint(0), &request).read_to_string(&mut answer).unwrap();
        assert!(answer.contains(r#""code":4"#) && answer.contains("Gateway Timeout"), "{answer}");
    }
    until_queued(&cluster, false).await;
}

#[tokio::test]
async fn a_repeated_lock_call_that_gives_up_leaves_the_queue() {
    let (cluster, mut locks) = with_held_lock().await;
    // Create the queue key that an earlier lock call would have left behind if its member had died.
    let mut client = cluster.client(0).await;
    client
        .0
        .put(PutRequest { key: "l/2".into(), value: "first".into(), lease: 2, ..Default::default() })
        .await
        .unwrap();
    let repeat = tokio::spawn(async move { locks.lock(LockRequest { name: "l".into(), lease: 2 }).await });
    until("it has joined again", async || cluster.read(0, "l/2").await.as_deref() == Some("")).await;
    repeat.abort();
    until_queued(&cluster, false).await;
}

#[tokio::test]
async fn proclaim_without_a_lease_keeps_the_leader_key_on_its_lease() {
    let (cluster, channel) = alone().await;
    let mut elections = ElectionClient::new(channel.clone());
    let won = elections.campaign(CampaignRequest { name: "e".into(), ..Default::default() }).await.unwrap();
    let leader = won.into_inner().leader.unwrap();
    let proclaim = ProclaimRequest { leader: Some(LeaderKey { lease: 0, ..leader.clone() }), value: "v".into() };
    elections.proclaim(proclaim).await.unwrap();
    LeaseClient::new(channel).lease_revoke(LeaseRevokeRequest { id: leader.lease }).await.unwrap();
    assert_eq!(cluster.read(0, str::from_utf8(&leader.key).unwrap()).await, None);
}

#[tokio::test]
async fn json_takes_a_whole_number_that_is_written_as_a_float() {
    let (cluster, _) = alone().await;
    assert_eq!(post(&cluster, "lease/grant", r#"{"TTL": 30.0, "ID": 1e3}"#).1["ID"], "1000");
    assert_eq!(post(&cluster, "lease/grant", r#"{"TTL": 30.5}"#).0, 400);
}

#[tokio::test]
async fn any_host_can_be_added_as_a_member_but_only_once() {
    let (cluster, channel) = alone().await;
    // The member listens on IPv4, so it never dials `::1`. The long host name spells one of this test's loopback
    // addresses in hexadecimal, so it resolves without a name server.
    let labels = cluster.subnet.host(1).octets().map(|octet| format!("{octet:#020x}"));
    let (mut members, long) = (ClusterClient::new(channel), format!("{}:12380", labels.join(".")));
    for (host, name) in [("[::1]:12380", "ip6---1"), ("[::1]:12390", "ip6---1-12390"), (&long, &labels[0])] {
        let peer_ur_ls = vec![format!("https://{host}")];
        let request = MemberAddRequest { peer_ur_ls: peer_ur_ls.clone(), is_learner: true, ..Default::default() };
        let added = members.member_add(request.clone()).await.unwrap().into_inner().member.unwrap();
        assert_eq!((added.unstarted_name.as_str(), added.peer_ur_ls), (name, peer_ur_ls));
        assert_eq!(members.member_add(request).await.unwrap_err().message(), "etcdserver: Peer URLs already exists");
    }
}

#[tokio::test]
async fn etcds_series_stay_off_the_client_port_and_lose_a_removed_member() {
    let mut cluster = Cluster::of(3, Mode::default()).init().await;
    cluster.edit_config(0, "[tls]", "[metrics]\netcd_series = true\n\n[tls]");
    cluster.start_each(&[0, 1, 2]);
    for member in cluster.all() {
        cluster.until_voting(member).await;
    }
    let round_trips =
        |peer| cluster.metric(0, &format!(r#"etcd_network_peer_round_trip_time_seconds_count{{To="{peer}"}}"#));
    until("both links are measured", async || round_trips("n1").and(round_trips("n2")).is_some()).await;
    succeeds(&mut cluster.ask(0, &["member", "remove", "n2"])).await;
    until("the series of n2 are gone", async || round_trips("n2").is_none() && round_trips("n1").is_some()).await;

    // Serving metrics on the client port would bypass the certificates that `[tls.metrics]` may require.
    assert_eq!(http(&cluster.endpoint(0), "/metrics", "").unwrap().0, 404);
}

#[tokio::test]
async fn a_stream_that_needs_a_leader_outlasts_two_election_timeouts_without_one() {
    let mut cluster = Cluster::of(2, Mode::default()).with("replication", r#"election_timeout = "1s""#).start().await;
    let leader = cluster.leader().await;
    let channel = cluster.channel(1 - leader, &Tls::default()).await;
    let (_requests, mut answers) = client::watch(channel, create(0)).await.unwrap();
    assert!(answers.message().await.unwrap().unwrap().created);
    let killed = Instant::now();
    cluster.kill(&[leader]).await;
    assert_eq!(
        within_deadline("the stream ends", answers.message()).await.unwrap_err().message(),
        "etcdserver: no leader"
    );
    assert!(killed.elapsed() >= Duration::from_secs(3));
}

/// If each put were compared with each delete, this txn would take minutes, and miss the deadline for a request.
#[tokio::test]
async fn a_txn_of_very_many_deletes_and_puts_is_answered() {
    let limits = Cluster::of(1, Mode::default()).with("limits", bulk::LARGE_TXNS);
    let cluster = limits.with("limits", r#"max_request_bytes = "4000KiB""#).start().await;
    let operation = |request| RequestOp { request: Some(request) };
    let part = |part: u8| {
        let success =
            (0..60_000u16).map(|number| [&[1 + part][..], &number.to_be_bytes()].concat().into()).map(|key| {
                operation(match part {
                    0..3 => Request::RequestDeleteRange(DeleteRangeRequest { key, ..Default::default() }),
                    _ => Request::RequestPut(PutRequest { key, ..Default::default() }),
                })
            });
        operation(Request::RequestTxn(TxnRequest { success: success.collect(), ..Default::default() }))
    };
    // The member validates the failure branch, but does not execute it.
    let txn = TxnRequest { failure: (0..5).map(part).collect(), ..Default::default() };
    assert!(cluster.client(0).await.0.txn(txn).await.unwrap().into_inner().succeeded);
}
