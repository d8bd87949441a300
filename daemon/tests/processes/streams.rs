//! Watches, leases and maintenance calls on three members, as leaders move and members fail.

use std::fs::File;
use std::io::Cursor;
use std::time::{Duration, Instant};

use api::client::{self, Channel, Streaming, Tls};
use api::proto::health_check_response::ServingStatus;
use api::proto::watch_request::RequestUnion;
use api::proto::*;
use futures_util::stream;
use protocol::Mode;

use crate::harness::{Cluster, Process, eventually, http, lower_priority, until, within_deadline};

async fn three() -> Cluster {
    Cluster::of(3, Mode::default()).start().await
}

async fn channel(cluster: &Cluster, member: usize) -> Channel {
    cluster.channel(member, &Tls::default()).await
}

async fn next<Message>(answers: &mut Streaming<Message>) -> Result<Message, client::Status> {
    let answer = tokio::time::timeout(Duration::from_secs(60), answers.message()).await.expect("an answer in time");
    answer.map(|message| message.expect("the stream goes on"))
}

/// Opens a watch on `key` that requires a leader.
async fn watch(channel: Channel, start_revision: i64) -> Streaming<WatchResponse> {
    let create = WatchCreateRequest { key: "key".into(), start_revision, ..Default::default() };
    let request = WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) };
    client::watch(channel, request).await.unwrap().1
}

/// Reads the events of revisions `due..=last`, and checks that none is skipped. If the watch is cancelled, the error
/// holds the first missing revision and the compaction revision.
async fn read_through(answers: &mut Streaming<WatchResponse>, mut due: i64, last: i64) -> Result<(), (i64, i64)> {
    while due <= last {
        let answer = next(answers).await.unwrap();
        if answer.canceled {
            return Err((due, answer.compact_revision));
        }
        for event in answer.events {
            assert_eq!(event.kv.unwrap().mod_revision, due);
            due += 1;
        }
    }
    Ok(())
}

#[tokio::test]
async fn the_leader_is_moved_and_a_follower_is_defragmented_and_saved() {
    let cluster = three().await;
    let leader = cluster.leader().await;
    let successor = (leader + 1) % 3;
    cluster.until_voting(successor).await;
    let mut maintenance = MaintenanceClient::new(channel(&cluster, successor).await);
    let target_id = maintenance.status(StatusRequest {}).await.unwrap().into_inner().header.unwrap().member_id;
    let refusal = maintenance.move_leader(MoveLeaderRequest { target_id }).await.unwrap_err();
    assert_eq!(refusal.message(), "etcdserver: not leader");
    let mut maintenance = MaintenanceClient::new(channel(&cluster, leader).await);
    maintenance.move_leader(MoveLeaderRequest { target_id }).await.unwrap();
    assert_eq!(cluster.leader().await, successor);

    let value = "v".repeat(600_000);
    let (revision, _) = cluster.client(leader).await.put("key", &value).await.unwrap();
    let defragmented = maintenance.defragment(DefragmentRequest {}).await.unwrap().into_inner();
    assert_eq!(defragmented.header.unwrap().revision, revision);
    let (code, lines) = http(&cluster.endpoint(leader), "/v3/maintenance/snapshot", "{}").unwrap();
    assert!(code == 200 && lines.lines().count() > 1, "{code}");
    let piece = |line: &str| {
        let mut line: serde_json::Value = serde_json::from_str(line).unwrap();
        serde_json::from_value::<SnapshotResponse>(line["result"].take()).unwrap().blob
    };
    let saved =
        api::backup::read("backup", Cursor::new(Vec::from_iter(lines.lines().flat_map(piece))), &mut kv::InMemory)
            .unwrap();
    assert!(saved.get(b"key").unwrap().has_value(value.as_bytes()));
}

#[tokio::test]
async fn the_watch_command_goes_on_at_another_member() {
    let mut cluster = three().await;
    let leader = cluster.leader().await;
    let (follower, mut client) = ((leader + 1) % 3, cluster.client(leader).await);
    let endpoints = format!("--endpoints={},{}", cluster.endpoint(follower), cluster.endpoint(leader));
    let mut command = cluster.ask(follower, &["watch", "k", "--prefix", "--revision=2", &endpoints]);
    let watcher = Process::start(&mut command, &cluster.path("watch.log"));
    client.put("key", "one").await.unwrap();
    until("it prints the first", async || watcher.output() == "PUT\nkey\none\n").await;
    cluster.kill(&[follower]).await;
    client.put("other", "unseen").await.unwrap();
    client.put("key", "two").await.unwrap();
    until("it prints the second", async || watcher.output().ends_with("two\n")).await;
    let output = watcher.output();
    let printed: Vec<_> = output.lines().filter(|line| !line.starts_with("epiraft:")).collect();
    assert_eq!(printed, ["PUT", "key", "one", "PUT", "key", "two"]);
}

#[tokio::test]
async fn streams_learn_that_the_leader_is_lost() {
    let mut cluster = three().await;
    let mut health = HealthClient::new(channel(&cluster, 0).await);
    let mut events = watch(channel(&cluster, 0).await, 0).await;
    assert!(next(&mut events).await.unwrap().created);
    let mut health = health.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    assert_eq!(next(&mut health).await.unwrap().status(), ServingStatus::Serving);
    cluster.kill(&[1, 2]).await;
    assert_eq!(next(&mut events).await.unwrap_err().message(), "etcdserver: no leader");
    assert_eq!(next(&mut health).await.unwrap().status(), ServingStatus::NotServing);
    cluster.start(1);
    assert_eq!(next(&mut health).await.unwrap().status(), ServingStatus::Serving);
}

#[tokio::test]
async fn a_waiter_that_hangs_up_while_there_is_no_leader_leaves_the_queue_later() {
    let mut cluster = three().await;
    let (channel, client) = (channel(&cluster, 0).await, cluster.client(0).await);
    for id in [1, 2] {
        LeaseClient::new(channel.clone()).lease_grant(LeaseGrantRequest { ttl: 1000, id }).await.unwrap();
    }
    let (mut locks, request) = (LockClient::new(channel), |lease| LockRequest { name: "l".into(), lease });
    locks.lock(request(1)).await.unwrap();
    let waiter = tokio::spawn(async move { locks.lock(request(2)).await });
    let is_queued = async || client.clone().get_serializable("l/2").await.unwrap().is_some();
    until("it waits", &is_queued).await;

    cluster.kill(&[1, 2]).await;
    let is_refused =
        async || client.clone().get("l/1").await.is_err_and(|status| status.message().ends_with("no leader"));
    until("requests no longer wait for a leader", is_refused).await;
    waiter.abort();
    cluster.start(1);
    until("it has left", async || !is_queued().await).await;
}

#[tokio::test]
async fn a_lease_kept_alive_at_a_follower_outlives_the_leader_and_then_expires_on_time() {
    const LIFE: Duration = Duration::from_secs(3);
    let mut cluster = three().await;
    let leader = cluster.leader().await;
    let follower = (leader + 1) % 3;
    let (mut leases, mut client) =
        (LeaseClient::new(channel(&cluster, follower).await), cluster.client(follower).await);
    let (ttl, id) = (LIFE.as_secs() as i64, 7);
    leases.lease_grant(LeaseGrantRequest { ttl, id }).await.unwrap();
    client.0.put(PutRequest { key: "key".into(), lease: id, ..Default::default() }).await.unwrap();
    // If a renewal is acknowledged, this returns the time just before it was sent.
    let mut renew = async || {
        let asked = Instant::now();
        let answers = leases.lease_keep_alive(stream::iter([LeaseKeepAliveRequest { id }])).await;
        assert_eq!(next(answers.ok()?.get_mut()).await.ok()?.ttl, ttl);
        Some(asked)
    };
    eventually("it is renewed", &mut renew).await;
    cluster.kill(&[leader]).await;
    let resumed = eventually("it is renewed under a new leader", &mut renew).await;
    let is_late = |asked: &Instant| *asked > resumed + LIFE + Duration::from_secs(1);
    let last = eventually("it has outlived its time", async || renew().await.filter(is_late)).await;
    until("it expires", async || matches!(client.get("key").await, Ok(None))).await;
    assert!((LIFE..LIFE * 2).contains(&last.elapsed()), "it expired after {:?}", last.elapsed());
}

#[tokio::test]
async fn a_watcher_at_a_member_that_installs_a_snapshot_gets_every_event_or_is_cancelled() {
    for compacts in [false, true] {
        let mut cluster = Cluster::of(3, Mode::default()).with_frequent_snapshots().start().await;
        let leader = cluster.leader().await;
        let (behind, mut client) = ((leader + 1) % 3, cluster.client(leader).await);
        cluster.until_voting(behind).await;
        cluster.kill(&[behind]).await;
        let mut last = 0;
        for _ in 0..300 {
            last = client.put("key", &"v".repeat(1000)).await.unwrap().0;
        }
        if compacts {
            client.0.compact(CompactionRequest { revision: last, physical: true }).await.unwrap();
        }
        // Stop the other members, so that the watch is sure to exist before the snapshot arrives.
        let others = cluster.all_but(behind);
        cluster.kill(&others).await;
        cluster.start(behind);
        let create = WatchCreateRequest { key: "key".into(), ..Default::default() };
        let requests = stream::iter([WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) }]);
        let mut events = WatchClient::new(channel(&cluster, behind).await).watch(requests).await.unwrap().into_inner();
        assert_eq!(next(&mut events).await.unwrap().header.unwrap().revision, 1);
        others.iter().for_each(|member| cluster.start(*member));

        let outcome = read_through(&mut events, 2, last).await;
        // The snapshot may be older than the compaction, and then there is nothing to miss.
        assert!(outcome.is_ok() || compacts && outcome.is_err_and(|(due, at)| due < at && at == last), "{outcome:?}");
        cluster.until_counted(behind, "epiraft_snapshots_received_total", 1.0).await;
    }
}

#[tokio::test]
async fn watchers_that_stall_or_start_far_back_cost_little_memory_and_stop_no_write() {
    const MEMORY: &str = "process_resident_memory_bytes";
    lower_priority();
    // Restoring this history is far quicker than writing it through the log.
    let (mut state, put) = (kv::Store::default(), kv::Command::put("key".into(), "value".into()).encode());
    (0..500_000).for_each(|_| drop(state.apply(&put).unwrap()));
    let backup = tempfile::NamedTempFile::new().unwrap();
    api::backup::write(&state, std::io::BufWriter::new(File::create(backup.path()).unwrap())).unwrap();
    let builder = Cluster::of(3, Mode::default()).with("storage", r#"auto_compaction = "off""#);
    let cluster = builder.restored_from(backup.path()).start().await;

    let before = cluster.metric(0, MEMORY).unwrap();
    let mut stalled = Vec::new();
    for _ in 0..10 {
        let connection = channel(&cluster, 0).await;
        for start_revision in [0, 2].repeat(10) {
            stalled.push(watch(connection.clone(), start_revision).await);
        }
    }
    let mut reader = watch(channel(&cluster, 0).await, 2).await;
    let (mut client, mut last) = (cluster.client(0).await, 0);
    for _ in 0..100 {
        last = client.put("key", &"v".repeat(100_000)).await.unwrap().0;
    }
    assert_eq!(last, 500_101);
    assert_eq!(read_through(&mut reader, 2, last).await, Ok(()));
    // Each of the 200 stalled watchers has at least 10 MB of events pending.
    let grown = cluster.metric(0, MEMORY).unwrap() - before;
    assert!(grown < 500e6, "the member grew by {grown} bytes");
}

#[tokio::test]
async fn a_watch_that_needs_a_leader_waits_for_a_starting_member_to_find_one_but_not_for_ever() {
    #[expect(clippy::async_yields_async, reason = "the watch is begun now, and awaited later")]
    let watch = async |cluster: &Cluster| {
        let create = RequestUnion::CreateRequest(WatchCreateRequest { key: "key".into(), ..Default::default() });
        let channel = cluster.channel(0, &Tls::default()).await;
        tokio::spawn(async { client::watch(channel, WatchRequest { request_union: Some(create) }).await.map(drop) })
    };
    let mut patient = Cluster::of(2, Mode::Tree).with("replication", r#"election_timeout = "4s""#).init().await;
    let mut hasty = Cluster::of(2, Mode::Tree).with("replication", r#"election_timeout = "400ms""#).init().await;
    patient.start(0);
    let waiting = watch(&patient).await;
    hasty.start(0);
    assert_eq!(
        within_deadline("it gives up", watch(&hasty).await).await.unwrap().unwrap_err().message(),
        "etcdserver: no leader"
    );
    patient.start(1);
    within_deadline("the watch opens", waiting).await.unwrap().unwrap();
}
