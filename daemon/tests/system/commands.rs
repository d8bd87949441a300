//! etcdctl's commands, against a cluster of three.

use protocol::Mode;
use rustix::process::Signal;
use serde_json::Value;

use crate::differential::start_etcd;
use crate::etcdctl;
use crate::harness::{Cluster, Process, epiraft, fails, finish, succeeds, until};

fn command(cluster: &Cluster, member: usize, line: &str) -> std::process::Command {
    let mut command = etcdctl(&format!("http://{}", cluster.endpoint(member)));
    command.current_dir(cluster.path("")).args(line.split(' '));
    command
}

async fn run(cluster: &Cluster, member: usize, line: &str) -> String {
    succeeds(&mut command(cluster, member, line)).await
}

async fn json(cluster: &Cluster, line: &str) -> Value {
    serde_json::from_str(&run(cluster, 0, &format!("{line} --write-out=json")).await).unwrap()
}

fn background(cluster: &Cluster, member: usize, line: &str) -> Process {
    Process::start(&mut command(cluster, member, line), &cluster.path(&format!("{member} {line}.log")))
}

async fn prints(process: &Process, text: &str) {
    until(&format!("etcdctl prints {text:?}"), async || process.output().contains(text)).await;
}

#[tokio::test]
async fn txn_watch_lease_and_compaction() {
    let cluster = &Cluster::of(3, Mode::Tree).start().await;
    let watch = background(cluster, 2, "watch --prefix k --rev=2");
    assert_eq!(run(cluster, 0, "put key one").await, "OK\n");
    for expected in ["SUCCESS\n\nOK\n", "FAILURE\n\nkey\ntwo\n"] {
        let txn = "value(\"key\") = \"one\"\n\nput key two\n\nget key\n\n";
        assert_eq!(finish(&mut command(cluster, 1, "txn"), txn).await, (Some(0), expected.to_owned()));
    }
    assert_eq!(run(cluster, 1, "del key").await, "1\n");

    let granted = run(cluster, 0, "lease grant 100").await;
    let lease = granted.split(' ').nth(1).unwrap();
    run(cluster, 1, &format!("put kept three --lease={lease}")).await;
    assert!(run(cluster, 2, &format!("lease keep-alive --once {lease}")).await.contains("TTL(100)"));
    assert!(run(cluster, 1, &format!("lease timetolive --keys {lease}")).await.contains("attached keys([kept])"));
    assert_eq!(run(cluster, 2, "lease list").await, format!("found 1 leases\n{lease}\n"));
    assert!(run(cluster, 0, &format!("lease revoke {lease}")).await.contains("revoked"));
    prints(&watch, "PUT\nkey\none\nPUT\nkey\ntwo\nDELETE\nkey\n\nPUT\nkept\nthree\nDELETE\nkept\n\n").await;

    assert_eq!(run(cluster, 0, "compaction 3").await, "compacted revision 3\n");
    assert_eq!(run(cluster, 1, "get key --rev=3").await, "key\ntwo\n");
    fails(&mut command(cluster, 1, "get key --rev=2"), 1, "required revision has been compacted").await;
}

#[tokio::test]
async fn lock_and_elect_admit_one_at_a_time() {
    let cluster = &Cluster::of(3, Mode::Tree).start().await;
    let observer = background(cluster, 2, "elect --listen office");
    for (name, lines) in [("door", ["lock door"; 2]), ("office", ["elect office first", "elect office second"])] {
        let mut holder = background(cluster, 0, lines[0]);
        prints(&holder, &format!("{name}/")).await;
        let waiter = background(cluster, 1, lines[1]);
        until("both are in line", async || json(cluster, &format!("get --prefix {name}/")).await["count"] == 2).await;
        assert_eq!(waiter.output(), "");
        holder.signal(Signal::INT);
        prints(&waiter, &format!("{name}/")).await;
    }
    prints(&observer, "second\n").await;
}

#[tokio::test]
async fn member_endpoint_move_leader_alarm_and_snapshot() {
    let cluster = &Cluster::of(3, Mode::Tree).start().await;
    cluster.until_meshed().await;
    run(cluster, 0, "put key value").await;
    cluster.until_serving().await;
    let members = run(cluster, 0, "member list").await;
    let id = |member| {
        let line = members.lines().find(|line| line.contains(&format!("http://{}", cluster.endpoint(member))));
        line.expect(&members).split(',').next().unwrap()
    };
    assert_eq!(run(cluster, 0, "endpoint health --cluster").await.matches("is healthy").count(), 3);
    assert!(run(cluster, 1, "endpoint status").await.contains(id(1)));
    let hashes = json(cluster, "endpoint hashkv --cluster").await;
    let hashes = [0, 1, 2].map(|member| hashes[member]["HashKV"]["hash"].as_u64().unwrap());
    assert_eq!(hashes, [hashes[0]; 3]);

    let leader = cluster.leader().await;
    let [successor, other] = cluster.all_but(leader)[..] else { panic!("there are two followers") };
    cluster.until_voting(successor).await;
    assert!(run(cluster, leader, &format!("move-leader {}", id(successor))).await.contains("Leadership transferred"));
    assert_eq!(cluster.leader().await, successor);
    let statuses = run(cluster, 0, "endpoint status --cluster").await;
    let leading: Vec<_> = statuses.lines().filter(|line| line.contains(", true, ")).collect();
    assert!(statuses.lines().count() == 3 && leading.len() == 1 && leading[0].contains(id(successor)), "{statuses}");

    assert_eq!(run(cluster, 0, "alarm list").await, "");
    assert_eq!(run(cluster, 0, "alarm disarm").await, "");
    assert!(run(cluster, 0, "defrag").await.contains("Finished"));
    assert!(run(cluster, 0, "snapshot save backup").await.contains("Snapshot saved"));
    succeeds(epiraft().args(["snapshot", "inspect"]).arg(cluster.path("backup"))).await;
    let restored = Cluster::of(1, Mode::Tree).restored_from(&cluster.path("backup")).start().await;
    assert_eq!(run(&restored, 0, "get key").await, "key\nvalue\n");

    assert!(run(cluster, successor, &format!("member remove {}", id(other))).await.contains("removed from cluster"));
    assert_eq!(run(cluster, successor, "member list").await.lines().count(), 2);

    run(cluster, successor, &format!("member add n3 --peer-urls https://n3@{}:1", cluster.subnet.host(3))).await;
    let members = run(cluster, successor, "member list").await;
    let states: Vec<_> = members.lines().map(|line| line.split(", ").nth(1).unwrap()).collect();
    assert_eq!(states, ["started", "started", "unstarted"], "{members}");
}

#[tokio::test]
async fn make_mirror_copies_a_live_etcd() {
    let cluster = &Cluster::of(1, Mode::Tree).start().await;
    let (_etcd, source) = start_etcd(cluster).await;
    let at_source = async |line: &str| succeeds(etcdctl(&source).args(line.split(' '))).await;
    let mirrored = async || {
        let expected = at_source("get --prefix /").await;
        until("the copy is equal", async || run(cluster, 0, "get --prefix /").await == expected).await;
        expected
    };
    at_source("put /old one").await;
    at_source("put /doomed two").await;
    let mut mirror = etcdctl(&source);
    let _mirror = Process::start(mirror.args(["make-mirror", &cluster.endpoint(0)]), &cluster.path("mirror.log"));
    assert_eq!(mirrored().await, "/doomed\ntwo\n/old\none\n");
    at_source("put /new three").await;
    at_source("del /doomed").await;
    assert_eq!(mirrored().await, "/new\nthree\n/old\none\n");
}
