//! `epiraft dev` and the client commands that it suggests.

use std::fs;
use std::net::TcpListener;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{CLIENT_PORT, Dev, Subnet, fails, finish, succeeds, until};

/// Returns whether a process exists and is not a zombie. An orphan that has exited stays a zombie until it is reaped.
fn is_running(id: i32) -> bool {
    fs::read_to_string(format!("/proc/{id}/stat")).is_ok_and(|status| !status.contains(") Z "))
}

#[tokio::test]
async fn dev_serves_once_it_prints_ready_and_cleans_up_on_ctrl_c() {
    let mut dev = Dev::start(Subnet::fresh().host(0), &[]).await;
    assert_eq!(succeeds(&mut dev.epiraft(&["put", "greeting", "hello"])).await, "OK\n");
    assert_eq!(succeeds(&mut dev.epiraft(&["get", "greeting"])).await, "greeting\nhello\n");
    assert!(succeeds(&mut dev.epiraft(&["status"])).await.contains("n1"));
    assert_eq!(succeeds(&mut dev.epiraft(&["del", "greet", "--prefix"])).await, "1\n");
    assert_eq!(succeeds(&mut dev.epiraft(&["get", "greeting"])).await, "");

    let members = dev.members();
    assert_eq!(members.iter().filter(|id| is_running(**id)).count(), 3);
    dev.process.signal(Signal::INT);
    assert!(dev.process.ended().await.success());
    assert!(!members.into_iter().any(is_running));
    assert_eq!(fs::read_dir(dev.temporary.path()).unwrap().count(), 0);
    fails(&mut dev.epiraft(&["get", "greeting"]), 1, "cannot connect").await;
}

#[tokio::test]
async fn dev_survives_a_dead_member_and_no_member_survives_dev() {
    let mut dev = Dev::start(Subnet::fresh().host(0), &["--nodes", "4"]).await;
    let members = dev.members();
    kill_process(Pid::from_raw(members[3]).unwrap(), Signal::KILL).unwrap();
    until("the loss is reported", async || dev.process.output().contains("n4 ended")).await;
    assert!(members[..3].iter().copied().all(is_running));
    dev.process.signal(Signal::KILL);
    until("every member has ended", async || !members.iter().copied().any(is_running)).await;
}

#[tokio::test]
async fn a_cluster_in_a_folder_is_resumed_even_in_another_mode() {
    let (host, folder) = (Subnet::fresh().host(0), tempfile::tempdir().unwrap());
    let path = folder.path().to_str().unwrap();
    let mut first = Dev::start(host, &["--nodes", "1", "--dir", path]).await;
    succeeds(&mut first.epiraft(&["put", "key", "kept"])).await;
    first.process.signal(Signal::TERM);
    assert!(first.process.ended().await.success());

    fails(Dev::command(host).args(["--nodes", "3", "--dir", path]), 1, "holds a cluster of 1").await;
    let mut second = Dev::start(host, &["--mode", "RAFT", "--dir", path]).await;
    assert_eq!(succeeds(&mut second.epiraft(&["get", "key"])).await, "key\nkept\n");
    assert!(succeeds(&mut second.epiraft(&["status"])).await.contains("raft"));
    second.process.signal(Signal::TERM);
    assert!(second.process.ended().await.success());
}

#[tokio::test]
async fn a_busy_port_is_named_before_anything_starts() {
    let host = Subnet::fresh().host(0);
    let _squatter = TcpListener::bind((host, CLIENT_PORT + 10)).unwrap();
    fails(&mut Dev::command(host), 1, &format!("cannot listen on {host}:{}", CLIENT_PORT + 10)).await;
}

#[tokio::test]
async fn a_cluster_is_resumed_with_the_members_that_it_has_now() {
    let (subnet, folder) = (Subnet::fresh(), tempfile::tempdir().unwrap());
    let path = folder.path().to_str().unwrap();
    let mut first = Dev::start(subnet.host(0), &["--dir", path]).await;
    until("n3 is removed", async || finish(&mut first.epiraft(&["member", "remove", "n3"]), "").await.0 == Some(0))
        .await;
    succeeds(&mut first.epiraft(&["member", "add", &format!("n4={}", subnet.host(1)), "--out", path])).await;
    first.process.signal(Signal::TERM);
    first.process.ended().await;

    let second = Dev::start(subnet.host(0), &["--dir", path]).await;
    let output = second.process.output();
    assert!(
        output.contains("n3 was removed") && output.contains("ready: 3 members") && output.contains("  n4 "),
        "{output}"
    );
}
