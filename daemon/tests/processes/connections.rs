//! Client connections that are busy, unusual, idle or broken. The member must serve the valid ones, and close and count
//! the others.

use std::process::Command;

use api::proto::watch_request::RequestUnion;
use api::proto::*;
use protocol::Mode;
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::raw_client::{PREFACE, RawClient, framed};
use crate::harness::{Cluster, closed_for, until, within_deadline};

const BURST: i64 = 8000;

async fn lone() -> (Cluster, RawClient) {
    let cluster = Cluster::of(1, Mode::default()).start().await;
    let wire = RawClient::connect(&cluster.endpoint(0)).await;
    (cluster, wire)
}

/// Sends the queued frames while the member is stopped by SIGSTOP, so that it reads them all at once.
async fn burst(cluster: &mut Cluster, wire: &mut RawClient) {
    cluster.signal(&[0], Signal::STOP);
    wire.flush().await.unwrap();
    cluster.signal(&[0], Signal::CONT);
}

async fn is_served(wire: &mut RawClient) -> std::io::Result<()> {
    let call = wire.ask("KV/Put", &PutRequest { key: "key".into(), ..Default::default() });
    let answer: PutResponse = wire.answer(call).await?;
    assert!(answer.header.unwrap().revision > 1);
    Ok(())
}

#[tokio::test]
async fn a_burst_of_keep_alives_in_a_frame_each_is_answered() {
    let (mut cluster, mut wire) = lone().await;
    let (id, ttl) = (7, 600);
    let grant = wire.ask("Lease/LeaseGrant", &LeaseGrantRequest { id, ttl });
    wire.answer::<LeaseGrantResponse>(grant).await.unwrap();
    let stream = wire.open("Lease/LeaseKeepAlive");
    (0..BURST).for_each(|_| wire.send(stream, &framed(&LeaseKeepAliveRequest { id })));
    burst(&mut cluster, &mut wire).await;
    for _ in 0..BURST {
        let answer: LeaseKeepAliveResponse = wire.answer(stream).await.unwrap();
        assert_eq!((answer.id, answer.ttl), (id, ttl));
    }
}

#[tokio::test]
async fn a_burst_of_new_watches_in_a_frame_each_is_answered() {
    let (mut cluster, mut wire) = lone().await;
    let stream = wire.open("Watch/Watch");
    // With no key, so that the burst fits the smallest window that HTTP/2 starts with.
    let create = WatchRequest { request_union: Some(RequestUnion::CreateRequest(Default::default())) };
    (0..BURST).for_each(|_| wire.send(stream, &framed(&create)));
    burst(&mut cluster, &mut wire).await;
    for id in 0..BURST {
        let answer: WatchResponse = wire.answer(stream).await.unwrap();
        assert!(answer.created && !answer.canceled && answer.watch_id == id, "{answer:?}");
    }
}

#[tokio::test]
async fn calls_that_are_cancelled_before_they_are_read_leave_their_connection_working() {
    let (mut cluster, mut wire) = lone().await;
    let range = RangeRequest { key: "key".into(), ..Default::default() };
    for calls in [100, 1000] {
        let earlier = wire.ask("KV/Range", &range);
        for _ in 0..calls {
            let call = wire.ask("KV/Range", &range);
            wire.cancel(call);
        }
        burst(&mut cluster, &mut wire).await;
        wire.answer::<RangeResponse>(earlier).await.unwrap();
        is_served(&mut wire).await.unwrap();
    }
}

#[tokio::test]
async fn any_http2_authority_is_served() {
    let cluster = Cluster::of(1, Mode::default()).start().await;
    let authorities = [
        "#initially=[db1:2379]",
        "#initially=[db1:2379;[::1]:2379]",
        "http://db1:2379",
        "/run/etcd.sock",
        "a b",
        "é",
        "",
    ];
    for authority in authorities {
        let mut wire = RawClient::connect(&cluster.endpoint(0)).await;
        wire.authority = authority.to_owned();
        for _ in 0..2 {
            is_served(&mut wire).await.unwrap_or_else(|error| panic!("`{authority}`: {error}"));
        }
    }
}

#[tokio::test]
async fn idle_connections_cannot_use_up_the_file_descriptors_that_the_log_needs() {
    const FILES: usize = 1024;
    const CONNECTIONS: usize = 1100;
    let own = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: own.maximum, ..own }).unwrap();

    let mut cluster = Cluster::of(1, Mode::default()).with_frequent_snapshots().init().await;
    let (run, mut limited) = (cluster.run_command(0), Command::new("sh"));
    limited
        .args(["-c", &format!(r#"ulimit -n {FILES} && exec "$0" "$@""#)])
        .arg(run.get_program())
        .args(run.get_args());
    cluster.start_as(0, limited.env_clear());
    cluster.until_serving().await;
    let mut client = cluster.client(0).await;
    client.put("key", "first").await.unwrap();

    let (mut idle, mut surplus) = (Vec::new(), 0);
    for _ in 0..CONNECTIONS {
        let mut wire = RawClient::stalled(&cluster.endpoint(0)).await;
        match wire.ping().await {
            Ok(()) => idle.push(wire),
            Err(_) => surplus += 1,
        }
    }
    assert!((FILES / 2..FILES).contains(&idle.len()), "{} connections were taken", idle.len());

    let newest_segment = || {
        let paths = std::fs::read_dir(cluster.data(0)).unwrap().map(|file| file.unwrap().path());
        paths.filter(|path| path.extension().is_some_and(|extension| extension == "log")).max()
    };
    let snapshots = || cluster.metric(0, "epiraft_snapshots_saved_total").unwrap();
    let (before, value) = ((newest_segment(), snapshots()), "v".repeat(100_000));
    until("there is a new segment and a new snapshot", async || {
        client.put("key", &value).await.unwrap();
        newest_segment() > before.0 && snapshots() > before.1
    })
    .await;
    assert_eq!(cluster.metric(0, "epiraft_snapshot_failures_total"), Some(0.0));
    assert_eq!(cluster.metric(0, "process_max_fds"), Some(FILES as f64));
    assert!(cluster.metric(0, "process_open_fds") > Some(idle.len() as f64));
    cluster.until_closed(0, "too_many_connections", surplus).await;
    is_served(&mut idle[0]).await.unwrap();
}

#[tokio::test]
async fn connections_that_break_the_protocol_are_all_counted_and_seldom_logged() {
    const CONNECTIONS: usize = 200;
    let (cluster, mut bystander) = lone().await;
    for _ in 0..CONNECTIONS {
        let mut wire = RawClient::connect(&cluster.endpoint(0)).await;
        wire.break_protocol();
        wire.until_closed().await;
    }
    cluster.until_closed(0, "protocol", CONNECTIONS).await;
    let log = cluster.log(0);
    assert!(log.matches("WARN").count() < CONNECTIONS / 10, "{log}");
    is_served(&mut bystander).await.unwrap();
}

#[tokio::test]
async fn a_connection_that_never_gets_to_its_first_request_is_closed() {
    let (cluster, mut idle) = lone().await;
    let openings = [b"", &PREFACE[..10], b"GET /health HTTP/1.1\r\nHost: "];
    let mut sockets = Vec::new();
    for opening in openings {
        let mut socket = TcpStream::connect(cluster.endpoint(0)).await.unwrap();
        socket.write_all(opening).await.unwrap();
        sockets.push(socket);
    }
    for mut socket in sockets {
        let _ = within_deadline("a silent connection is closed", socket.read_to_end(&mut Vec::new())).await;
    }
    cluster.until_closed(0, "silent", openings.len()).await;
    // A connection that has finished its handshake stays open, because gRPC clients connect long before their first
    // call.
    is_served(&mut idle).await.unwrap();
    assert_eq!(cluster.metric(0, &closed_for("silent")), Some(openings.len() as f64));
}
