//! What clients get from a cluster: alone, at any member, without a quorum, and over TLS.

use std::time::{Duration, Instant};

use api::client::{self, Code, Tls};
use api::proto::DeleteRangeRequest;
use protocol::Mode;
use rustix::process::Signal;

use crate::harness::{Client, Cluster, http, until};

#[tokio::test]
async fn one_member_alone_keeps_its_data_across_every_kind_of_stop() {
    for mode in Mode::ALL {
        let mut cluster = Cluster::of(1, mode).start().await;
        let mut previous = None;
        for (signal, revision) in [Signal::KILL, Signal::TERM, Signal::INT].into_iter().zip(2..) {
            let value = format!("{signal:?}");
            assert_eq!(cluster.client(0).await.put("key", &value).await.unwrap(), (revision, previous), "{mode}");
            let status = cluster.stop(&[0], signal).await[0];
            assert_eq!(status.success(), signal != Signal::KILL, "{mode}, {signal:?}: {status}");
            cluster.start(0);
            cluster.until_serving().await;
            previous = Some(value);
            assert_eq!(cluster.client(0).await.get("key").await.unwrap(), previous, "{mode}");
        }
    }
}

#[tokio::test]
async fn any_member_takes_any_request_and_all_see_it_at_once() {
    for mode in Mode::ALL {
        let cluster = Cluster::of(3, mode).start().await;
        let all_read = async |expected: Option<&str>| {
            for reader in cluster.all() {
                let seen = cluster.client(reader).await.get("key").await.unwrap();
                assert!(seen.as_deref() == expected, "{mode}: n{reader} read something else");
            }
        };
        for writer in cluster.all() {
            let mut client = cluster.client(writer).await;
            let large = writer.to_string().repeat(1 << 20);
            client.put("key", &large).await.unwrap();
            all_read(Some(&large)).await;

            let json = http(&cluster.endpoint(writer), "/v3/kv/put", r#"{"key": "a2V5", "value": "anNvbg=="}"#);
            assert_eq!(json.unwrap().0, 200, "{mode}");
            all_read(Some("json")).await;

            let delete = DeleteRangeRequest { key: "key".into(), ..Default::default() };
            let deleted = client.0.delete_range(delete).await.unwrap().into_inner();
            assert_eq!((deleted.deleted, deleted.header.unwrap().revision), (1, 4 + 3 * writer as i64), "{mode}");
            all_read(None).await;
        }
    }
}

#[tokio::test]
async fn without_a_quorum_requests_fail_with_etcds_errors_and_serializable_reads_succeed() {
    const ERRORS: [&str; 3] = [
        "etcdserver: no leader",
        "etcdserver: request timed out, possibly due to previous leader failure",
        "etcdserver: request timed out",
    ];
    for (mode, leader_survives) in Mode::ALL.into_iter().flat_map(|mode| [(mode, true), (mode, false)]) {
        eprintln!("mode {mode}, and the leader survives: {leader_survives}");
        let mut cluster = Cluster::of(3, mode).with("replication", r#"request_timeout = "1.5s""#).start().await;
        let survivor = (cluster.leader().await + usize::from(!leader_survives)) % 3;
        let mut client = cluster.client(survivor).await;
        client.put("key", "before").await.unwrap();
        let others: Vec<_> = cluster.all().filter(|member| *member != survivor).collect();
        cluster.kill(&others).await;

        let (mut reader, since) = (client.clone(), Instant::now());
        let (write, read) = tokio::join!(client.put("key", "during"), reader.get("key"));
        assert!(since.elapsed() < Duration::from_secs(6), "the answers took {:?}", since.elapsed());
        for error in [write.unwrap_err(), read.unwrap_err()] {
            assert!(error.code() == Code::Unavailable && ERRORS.contains(&error.message()), "{error:?}");
        }
        until("it knows that no one leads", async || cluster.metric(survivor, "epiraft_has_leader") == Some(0.0)).await;
        assert_eq!(client.get_serializable("key").await.unwrap().as_deref(), Some("before"));
        assert_eq!(http(&cluster.endpoint(survivor), "/health", "").unwrap().0, 503);
        assert_eq!(http(&cluster.endpoint(survivor), "/health?serializable=true", "").unwrap().0, 200);

        cluster.start(others[0]);
        until("a majority serves again", async || client.put("key", "after").await.is_ok()).await;
    }
}

#[tokio::test]
async fn with_tls_only_clients_with_this_clusters_certificate_are_served() {
    let mut cluster = Cluster::of(1, Mode::default()).with("tls", "insecure_clients = false").init().await;
    cluster.start(0);
    let own = cluster.client_tls();
    let mut admitted = cluster.client_with(0, &own).await;
    until("it serves", async || admitted.put("key", "secret").await.is_ok()).await;

    let other = Cluster::of(1, Mode::default()).init().await;
    for (who, tls) in [
        ("no TLS", Tls::default()),
        ("no certificate", Tls { ca: own.ca.clone(), ..Tls::default() }),
        ("another cluster's certificate", Tls { ca: own.ca.clone(), ..other.client_tls() }),
    ] {
        // In TLS 1.3 a client learns of its refusal only when it next reads.
        if let Ok(channel) = client::connect(&cluster.endpoint(0), &tls).await {
            assert!(Client(client::kv(channel)).put("key", who).await.is_err(), "{who}");
        }
    }
    assert_eq!(admitted.get("key").await.unwrap().as_deref(), Some("secret"));
}

#[tokio::test]
async fn a_member_of_another_cluster_is_refused_and_counted() {
    // Founding needs all three.
    let mut cluster = Cluster::of(3, Mode::default()).start_voting().await;
    cluster.kill(&[2]).await;
    std::fs::remove_dir_all(cluster.data(2)).unwrap();
    let text = std::fs::read_to_string(cluster.config(2)).unwrap();
    let line = text.lines().find(|line| line.starts_with("cluster")).unwrap();
    cluster.edit_config(2, line, r#"cluster = "0123456789abcdef""#);
    cluster.start(2);
    let refusals = r#"epiraft_peer_refusals_total{reason="cluster"}"#;
    until("the refusal is counted", async || cluster.metric(0, refusals) >= Some(1.0)).await;
    let mut client = cluster.client(0).await;
    until("the other two serve", async || client.put("key", "value").await.is_ok()).await;
    assert_eq!(cluster.client(2).await.get_serializable("key").await.unwrap(), None);
    assert!(cluster.process(2).output().contains("different cluster ids"));
}
