//! `epiraft lock` runs one command at a time, even if the lock holder or its member fails.

use std::fs;
use std::process::Command;

use protocol::Mode;
use rustix::process::Signal;

use crate::harness::{Cluster, Process, fails, finish, succeeds, until};

/// The exit code of `epiraft lock` when it has lost the lock.
const LOST: i32 = 75;
/// A script that runs until it reads a line. It also ends when the test ends, because that closes its input.
const HOLD: &str = "echo holding; read line";

fn lock(cluster: &Cluster, ttl: u32, script: &str) -> Command {
    let mut command = cluster.command(&format!("lock door --ttl {ttl} -- sh -c"));
    command.arg(script);
    command
}

fn start(cluster: &Cluster, name: &str, ttl: u32, script: &str) -> Process {
    Process::start(&mut lock(cluster, ttl, script), &cluster.path(name))
}

async fn holder(cluster: &Cluster, ttl: u32, script: &str) -> Process {
    let mut holder = start(cluster, "holder", ttl, script);
    holder.prints("holding").await;
    holder
}

async fn queue(cluster: &Cluster) -> Vec<String> {
    succeeds(&mut cluster.command("get door/ --prefix --keys-only")).await.lines().map(String::from).collect()
}

async fn until_queued(cluster: &Cluster, length: usize) {
    until(&format!("{length} are in the queue"), async || queue(cluster).await.len() == length).await;
}

/// Whether the process whose id a script has written to `file` still runs.
fn runs(cluster: &Cluster, file: &str) -> bool {
    let pid = fs::read_to_string(cluster.path(file)).unwrap();
    fs::read_to_string(format!("/proc/{}/stat", pid.trim())).is_ok_and(|stat| !stat.contains(") Z "))
}

#[tokio::test]
async fn holders_take_turns_with_rising_revisions_and_pass_on_their_exit_codes() {
    let cluster = &Cluster::of(1, Mode::default()).start().await;
    let show = "echo $EPIRAFT_LOCK_KEY $EPIRAFT_LOCK_REVISION";
    let mut first = holder(cluster, 600, &format!("{show}; {HOLD}; touch done; exit 7")).await;
    assert_eq!(first.output(), format!("{} 2\nholding\n", queue(cluster).await[0]));
    let mut second = start(cluster, "second", 600, &format!("test -e done && {show}"));
    until_queued(cluster, 2).await;

    let mut impatient = start(cluster, "impatient", 600, "echo ran");
    until_queued(cluster, 3).await;
    impatient.signal(Signal::TERM);
    assert_eq!((impatient.ended().await.code(), impatient.output()), (Some(143), String::new()));
    assert_eq!(queue(cluster).await.len(), 2);

    first.write_line("go");
    assert_eq!([first.ended().await.code(), second.ended().await.code()], [Some(7), Some(0)]);
    assert!(second.output().ends_with(" 3\n"), "{}", second.output());
    fails(&mut cluster.command("lock door -- ./absent --help"), 127, "cannot run ./absent").await;
    assert_eq!(succeeds(&mut cluster.command("lease list")).await, "");
}

#[tokio::test]
async fn signals_reach_the_command_and_a_killed_one_leaves_nothing_running() {
    let cluster = &Cluster::of(1, Mode::default()).start().await;
    let script = "trap 'echo poked' USR1; sleep 100 & echo $! > child; echo holding; wait; wait";
    let mut holder = holder(cluster, 600, script).await;
    holder.signal(Signal::USR1);
    holder.prints("poked").await;
    holder.signal(Signal::TERM);
    assert_eq!(holder.ended().await.code(), Some(143));
    assert!(!runs(cluster, "child") && queue(cluster).await.is_empty());
}

#[tokio::test]
async fn the_command_dies_with_a_holder_that_is_killed() {
    let cluster = &Cluster::of(1, Mode::default()).start().await;
    let mut holder = holder(cluster, 2, "echo $$ > command; echo holding; exec sleep 100").await;
    holder.signal(Signal::KILL);
    succeeds(&mut lock(cluster, 10, "true")).await;
    assert!(!runs(cluster, "command"));
}

#[tokio::test]
async fn a_deleted_key_stops_the_command_and_its_orphans() {
    let cluster = &Cluster::of(1, Mode::default()).start().await;
    let mut holder = holder(cluster, 600, &format!("(sleep 100 & echo $! > orphan); {HOLD}")).await;
    succeeds(&mut cluster.command("del door/ --prefix")).await;
    assert_eq!(holder.ended().await.code(), Some(LOST));
    assert!(holder.output().contains("the lock was lost") && !runs(cluster, "orphan"), "{}", holder.output());
}

#[tokio::test]
async fn a_holder_that_is_cut_off_has_killed_its_command_before_the_next_one_starts() {
    let mut cluster = Cluster::of(3, Mode::default()).option("--priority=n0=never").start_voting().await;
    let mut stubborn = lock(&cluster, 5, &format!("trap '' TERM; echo $$ > command; {HOLD}"));
    let mut holder = Process::start(stubborn.env("EPIRAFT_ENDPOINTS", cluster.endpoint(0)), &cluster.path("holder"));
    holder.prints("holding").await;
    cluster.signal(&[0], Signal::STOP);
    let mut next = lock(&cluster, 10, "test ! -e /proc/$(cat command)");
    assert_eq!(finish(next.env("EPIRAFT_ENDPOINTS", cluster.endpoint(1)), "").await, (Some(0), String::new()));
    assert_eq!(holder.ended().await.code(), Some(LOST));
    assert!(holder.output().contains("could not be confirmed"), "{}", holder.output());
}

#[tokio::test]
async fn a_holder_and_a_waiter_outlive_their_member() {
    let mut cluster = Cluster::of(3, Mode::default()).option("--priority=n0=never").start_voting().await;
    let mut holder = holder(&cluster, 5, HOLD).await;
    let mut waiter = start(&cluster, "waiter", 5, "echo ran");
    until_queued(&cluster, 2).await;
    cluster.kill(&[0]).await;
    succeeds(&mut cluster.command("put timer set --ttl 6")).await;
    until("more than a TTL has passed", async || cluster.read(1, "timer").await.is_none()).await;
    assert_eq!((holder.status(), waiter.output()), (None, String::new()));
    holder.write_line("go");
    assert!(holder.ended().await.success() && waiter.ended().await.success());
    assert_eq!(waiter.output(), "ran\n");
}
