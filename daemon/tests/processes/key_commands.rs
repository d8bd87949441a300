//! The client commands for keys, leases and compaction, and their JSON output.

use protocol::Mode;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Cluster, Process, fails, succeeds, until};

async fn run(cluster: &Cluster, line: &str) -> String {
    succeeds(&mut cluster.command(line)).await
}

fn lines_of_json(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).expect(text)).collect()
}

#[tokio::test]
async fn json_is_a_line_for_each_answer_or_event() {
    let cluster = &Cluster::of(1, Mode::default()).start().await;
    let answer = async |line| <[Value; 1]>::try_from(lines_of_json(&run(cluster, line).await)).unwrap()[0].take();
    assert_eq!(answer("put a tea --json").await["header"]["revision"], "2");
    run(cluster, "put ab milk").await;
    let found = answer("get a --prefix --limit=1 --json").await;
    assert_eq!(
        [&found["kvs"][0]["value"], &found["count"], &found["more"]],
        [&json!("dGVh"), &json!("2"), &json!(true)]
    );
    assert_eq!(answer("del a --prefix --json").await["deleted"], "2");

    let watch = Process::start(&mut cluster.command("watch a --prefix --rev=3 --json"), &cluster.path("watch.log"));
    until("it prints three events", async || watch.output().matches('\n').count() == 3).await;
    let events = lines_of_json(&watch.output());
    let events: Value = events.iter().map(|event| json!([event["type"], event["kv"]["key"]])).collect();
    assert_eq!(events, json!([[null, "YWI="], ["DELETE", "YQ=="], ["DELETE", "YWI="]]));
}

#[tokio::test]
async fn compact_drops_the_history_before_a_revision() {
    let cluster = &Cluster::of(1, Mode::default()).start().await;
    for line in ["put key one", "put key two", "compact 3"] {
        run(cluster, line).await;
    }
    assert_eq!(run(cluster, "get key --rev=3").await, "key\ntwo\n");
    fails(&mut cluster.command("get key --rev=2"), 1, "has been compacted").await;
    fails(&mut cluster.command("compact 9"), 1, "future revision").await;
}

#[tokio::test]
async fn a_lease_is_granted_inspected_and_revoked_and_a_key_with_a_ttl_expires() {
    let cluster = &Cluster::of(1, Mode::default()).start().await;
    let granted = run(cluster, "lease grant 5m").await;
    let lease = granted.trim();
    assert_eq!(run(cluster, "lease list").await, granted);
    run(cluster, &format!("put held tea --lease {lease}")).await;
    assert!(run(cluster, &format!("lease timetolive --keys {lease}")).await.ends_with("left of 300s.\nheld\n"));
    assert!(run(cluster, &format!("lease keep-alive --once {lease}")).await.ends_with("for 300s.\n"));
    run(cluster, &format!("lease revoke {lease}")).await;
    assert_eq!(run(cluster, "get held").await, "");
    for verb in ["timetolive", "keep-alive"] {
        fails(&mut cluster.command(&format!("lease {verb} {lease}")), 1, "has ended").await;
    }
    fails(&mut cluster.command("lease revoke xyz"), 2, "hexadecimal").await;
    fails(&mut cluster.command("put brief tea --ttl 0"), 2, "whole number of seconds").await;

    assert_eq!(run(cluster, "put brief tea --ttl 1").await, "OK\n");
    until("the key expires", async || run(cluster, "get brief").await.is_empty()).await;
}

#[tokio::test]
async fn keep_alive_switches_away_from_a_member_that_hangs() {
    let mut cluster = Cluster::of(3, Mode::default()).option("--priority=n0=never").start_voting().await;
    let lease = run(&cluster, "lease grant 3").await;
    let mut command = cluster.command(&format!("lease keep-alive {}", lease.trim()));
    let mut keeper = Process::start(&mut command, &cluster.path("keeper.log"));
    keeper.prints("Renewed").await;
    cluster.signal(&[0], Signal::STOP);
    // Six renewals take longer than one TTL, so they must have gone through another member.
    keeper.prints(&format!("Renewed the lease {} for 3s.\n", lease.trim()).repeat(6)).await;
}
