//! The second suite: tests that need root, or other people's programs. A missing one is a failure.

#[path = "../harness/mod.rs"]
mod harness;

mod auth;
mod catch_up;
mod cgroup;
mod clock;
mod commands;
mod company_ca;
mod deploy;
mod differential;
mod disk;
mod gigabyte;
mod go_client;
mod greedy_clients;
mod libraries;
mod long_link;
mod low_bandwidth;
mod memory_cap;
mod migration;
mod monitoring;
mod namespace;
mod network;
mod patroni;
mod slow_members;
mod tls;
mod upgrade;

use std::fs;
use std::process::Command;

use harness::{BINARY, Cluster, Dev, Subnet, finish, succeeds, until};
use protocol::Mode;

/// Builds a command for an external program. Its environment holds only `PATH`, so that no proxy or endpoint setting
/// can redirect it.
fn tool(name: &str) -> Command {
    let mut command = Command::new(name);
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command
}

fn etcdctl(endpoint: &str) -> Command {
    let mut command = tool("etcdctl");
    command.env("ETCDCTL_API", "3").args(["--endpoints", endpoint]);
    command
}

fn terms(cluster: &Cluster) -> Vec<f64> {
    cluster.all().map(|member| cluster.metric(member, "epiraft_term").unwrap()).collect()
}

fn curl(url: &str) -> Command {
    let mut command = tool("curl");
    command.args(["--disable", "--silent", "--show-error", "--fail-with-body", url]);
    command
}

#[tokio::test]
async fn etcdctl_and_curl_read_each_others_writes() {
    let dev = Dev::start(Subnet::fresh().host(0), &[]).await;
    let url = |path| format!("http://{}{path}", dev.client);
    assert_eq!(succeeds(etcdctl(&dev.client).args(["put", "greeting", "hello"])).await, "OK\n");
    let found = succeeds(curl(&url("/v3/kv/range")).args(["-d", r#"{"key": "Z3JlZXRpbmc="}"#])).await;
    assert!(found.contains(r#""value":"aGVsbG8=""#) && found.contains(r#""mod_revision":"2""#), "{found}");

    succeeds(curl(&url("/v3/kv/put")).args(["-d", r#"{"key": "Z3JlZW4=", "value": "dGVh"}"#])).await;
    assert_eq!(succeeds(etcdctl(&dev.client).args(["get", "--prefix", "gree"])).await, "green\ntea\ngreeting\nhello\n");
    assert_eq!(succeeds(etcdctl(&dev.client).args(["del", "--prefix", "gree"])).await, "2\n");
    assert_eq!(succeeds(etcdctl(&dev.client).args(["get", "--rev=3", "green"])).await, "green\ntea\n");

    assert!(succeeds(etcdctl(&dev.client).args(["endpoint", "health"])).await.contains("is healthy"));
    assert!(succeeds(&mut curl(&url("/health"))).await.contains(r#""health":"true""#));
    assert!(succeeds(&mut curl(&url("/version"))).await.contains("etcdserver"));
}

#[tokio::test]
async fn etcdctl_and_curl_accept_the_certificates_that_init_writes() {
    let mut cluster = Cluster::of(1, Mode::default()).with("tls", "insecure_clients = false").init().await;
    cluster.start(0);
    let mut client = cluster.client_with(0, &cluster.client_tls()).await;
    until("it serves", async || client.get("key").await.is_ok()).await;

    let url = format!("https://{}", cluster.endpoint(0));
    let certified = |mut command: Command| {
        command.current_dir(cluster.path(""));
        command.args(["--cacert", "ca.pem", "--cert", "client.pem", "--key", "client-key.pem"]);
        command
    };
    assert_eq!(succeeds(certified(etcdctl(&url)).args(["put", "key", "tea"])).await, "OK\n");
    assert!(succeeds(certified(etcdctl(&url)).args(["endpoint", "status", "--cluster"])).await.contains(&url));
    let found = succeeds(certified(curl(&format!("{url}/v3/kv/range"))).args(["-d", r#"{"key": "a2V5"}"#])).await;
    assert!(found.contains(r#""value":"dGVh""#), "{found}");
}

#[tokio::test]
async fn promtool_finds_no_fault_in_the_metrics() {
    let dev = Dev::start(Subnet::fresh().host(0), &[]).await;
    succeeds(&mut dev.epiraft(&["put", "key", "value"])).await;
    let page = succeeds(&mut curl(&format!("http://{}/metrics", dev.metrics))).await;
    for name in ["process_cpu_seconds_total", "epiraft_is_leader", "epiraft_commit_latency_seconds_bucket"] {
        assert!(page.lines().any(|line| line.starts_with(name)), "{name} is missing");
    }
    assert_eq!(finish(tool("promtool").args(["check", "metrics"]), &page).await, (Some(0), String::new()));
}

/// Some labelled series have no values on a healthy member, so its `/metrics` omits them. This test fills them in.
#[tokio::test]
async fn promtool_finds_no_fault_in_the_series_that_appear_late() {
    let metrics = metrics::Metrics::new();
    metrics.request_refusals.with_label_values(&["invalid"]).inc();
    metrics.member_lag.with_label_values(&["n1"]).set(1);
    metrics.peer_round_trip.with_label_values(&["n1"]).set(0.1);
    let page = metrics.render();
    assert_eq!(finish(tool("promtool").args(["check", "metrics"]), &page).await, (Some(0), String::new()));
}

#[tokio::test]
async fn systemd_finds_no_fault_in_the_unit() {
    let unit = include_str!("../../../systemd/epiraft.service");
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("epiraft.service");
    // `systemd-analyze verify` requires the program to exist, and it is not installed here.
    fs::write(&path, unit.replace("/usr/bin/epiraft", BINARY)).unwrap();
    // A misspelt key causes only a warning, so any mention of this unit counts as a failure.
    let report = succeeds(tool("systemd-analyze").arg("verify").arg(path)).await;
    assert!(!report.contains("epiraft"), "{report}");
}
